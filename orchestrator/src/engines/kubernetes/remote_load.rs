//! Steers the load, which one pod makes and posts straight to the proposers' pods. One generator
//! serves all proposers, as on any engine, since a workload may keep nonces across them.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use amp::{crypto::Hash, effect::Time, types::NodeName};
use tokio::{sync::watch, task::JoinSet};

use super::{pod::Pod, wire::Request};
use crate::{
    engines::{
        live::{Deployment, Urls},
        running_clock,
    },
    failure::Failure,
    spec::load::{Samples, Target},
};

/// The pod stops a load that it has not heard of for much longer.
const REMINDER_INTERVAL: Duration = Duration::from_secs(1);
const CLOCK_READINGS: usize = 5;

pub struct RemoteLoad {
    pod: Rc<Pod>,
    aim: watch::Sender<(Target, Urls)>,
    _steering: JoinSet<()>,
}

impl RemoteLoad {
    pub async fn start(pod: Rc<Pod>, deployment: &Deployment) -> Result<Self, Failure> {
        let (genesis, block_time) =
            (deployment.genesis.clone().into(), deployment.testnet.tuning.block_time);
        pod.call::<()>(&Request::StartLoad { genesis, block_time }).await?;
        let (aim, mut aims) = watch::channel((Target::IDLE, Urls::new()));
        let (mut steering, steered) = (JoinSet::new(), pod.clone());
        steering.spawn_local(async move {
            while steered.end().is_none() {
                let (target, urls) = aims.borrow_and_update().clone();
                let _ = steered.call::<()>(&Request::Aim(target, urls)).await;
                running_clock::timeout(REMINDER_INTERVAL, aims.changed()).await;
            }
        });
        Ok(Self { pod, aim, _steering: steering })
    }

    pub fn aim(&self, target: Target, urls: Urls) {
        let new = (target, urls);
        self.aim.send_if_modified(|old| std::mem::replace(old, new) != *old);
    }

    /// Waits until the pod has the latest aim, so that a step which follows finds it in force.
    async fn flush(&self) -> Result<(), Failure> {
        let (target, urls) = self.aim.borrow().clone();
        self.pod.call(&Request::Aim(target, urls)).await
    }

    /// Our clock and the pod's at one moment, to within half of the quickest of a few round trips.
    async fn clocks(&self) -> Result<(Time, Time), Failure> {
        let mut best: (Duration, (Time, Time)) = (Duration::MAX, Default::default());
        for _ in 0..CLOCK_READINGS {
            let (took, theirs) = self.pod.ping().await?;
            best = best.min((took, (running_clock::now().saturating_sub(took / 2), theirs)));
        }
        Ok(best.1)
    }

    pub async fn take_samples(&self) -> Result<Samples, Failure> {
        self.flush().await?;
        let mut samples: Samples = self.pod.call(&Request::TakeSamples).await?;
        let (ours, theirs) = self.clocks().await?;
        for sent in samples.sent.values_mut() {
            *sent = ours.saturating_sub(theirs.saturating_sub(*sent));
        }
        Ok(samples)
    }

    /// There are none if the pod is lost, which ends the run.
    pub async fn acknowledged(&self) -> BTreeMap<NodeName, Vec<Hash>> {
        self.pod.call(&Request::Acknowledged).await.unwrap_or_default()
    }

    pub async fn take_acknowledged(&self, proposer: NodeName) -> Vec<Hash> {
        self.pod.call(&Request::TakeAcknowledged(proposer)).await.unwrap_or_default()
    }
}
