//! The engine that runs each node in a pod of its own. The orchestrator stays on the user's machine.
//!
//! ```text
//!  this machine                              │ API server │  a pod
//!  client ─▶ StandIn ─┐                      │            │  ┌─▶ the node's HTTP
//!  controller ─▶ Pods ┼─▶ Pod ─▶ kubectl exec ───────────▶ agent ─▶ starts, signals and wipes it
//!  run directory ◀─ Mirror                   │            │  └─▶ its home
//! ```

pub mod agent;
mod condition;
mod files;
mod fleet;
mod kubectl;
mod layout;
mod manifest;
mod mirror;
mod pod;
mod remains;
mod remote_load;
mod site;
mod stand_in;
mod wire;

pub use remains::clear_left_behind;

use self::{kubectl::Kubectl, site::Pods};
use super::live::{Deployment, LiveEngine};
use crate::{
    failure::Failure,
    scripts::engine::EngineKind,
    spec::{Apps, placement::Placement},
};

pub const KIND: EngineKind = EngineKind {
    name: "kubernetes",
    about: "Each node has a pod, in the cluster that kubectl leads to",
    has_virtual_clock: false,
    prepare: |placement| Box::pin(prepare(placement)),
    create: |testnet, dir, apps, placement| {
        let deployment = Deployment::prepare(dir, false, |_| Ok(testnet.clone()))?;
        Ok(Box::new(open(deployment, apps, placement, false)?))
    },
};

/// What the page of limits must state.
#[cfg(test)]
pub const LIMITS: [(&str, usize); 5] = [
    ("Connections passed on", stand_in::CONNECTIONS),
    ("Bytes on their way to or from", wire::tether::WINDOW_BYTES),
    ("A message to or from", wire::MESSAGE_BYTES),
    ("Seconds that a pod may be out", pod::RESUME_TIME.as_secs() as usize),
    ("Seconds for pods to start", fleet::START_TIME.as_secs() as usize),
];

async fn prepare(placement: &mut Placement) -> Result<(), Failure> {
    placement.namespace = Kubectl(placement.namespace.clone()).resolve().await?;
    Kubectl(placement.namespace.clone()).check_rights().await
}

fn open(
    deployment: Deployment,
    apps: &Apps,
    placement: &Placement,
    is_watched: bool,
) -> Result<LiveEngine, Failure> {
    let site = Pods::new(&deployment, placement, is_watched)?;
    LiveEngine::new(deployment, apps, placement, Box::new(site))
}

/// The logs are copied all the time, for `logs` and the dashboard.
pub fn open_watched(
    deployment: Deployment,
    apps: &Apps,
    placement: &Placement,
) -> Result<LiveEngine, Failure> {
    open(deployment, apps, placement, true)
}
