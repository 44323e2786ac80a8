//! What differs between the places where real nodes run.

use std::collections::BTreeMap;

use amp::{crypto::Hash, types::NodeName};
use async_trait::async_trait;
use nix::sys::signal::Signal;

use super::deployment::Deployment;
use crate::{
    failure::Failure,
    scripts::engine::{Exit, Launch},
    spec::load::{Samples, Target},
};

/// A node, or the source of the load, that is gone or out of reach for good.
pub struct Loss {
    /// The node whose logs went with it.
    pub node: Option<NodeName>,
    pub cause: String,
}

/// Runs the nodes' processes, and the load.
///
/// Wherever a node is, it answers at its address in `cluster.json`, and its home in the run
/// directory is locked while it runs. So all that reads a testnet works on any site.
#[async_trait(?Send)]
pub trait Site {
    /// Names what would keep the release of one of these nodes from running it.
    async fn check(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure>;

    /// Starts nodes from their homes in the run directory.
    async fn start(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure>;

    /// Whether this site has started the node, and not yet reported its end.
    fn runs(&self, name: NodeName) -> bool;

    /// The node's process, if that is on this machine.
    fn pid(&self, _name: NodeName) -> Option<u32> {
        None
    }

    /// The node's pod, if it is in one.
    fn pod(&self, _name: NodeName) -> Option<String> {
        None
    }

    /// It does nothing to a node that has ended.
    async fn signal(&mut self, name: NodeName, signal: Signal);

    /// The nodes that have ended since the last call.
    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure>;

    /// Is told who has answered a poll. Returns whether one of the others may have been silent only
    /// because it could not be reached, once it can be again or is lost.
    async fn was_cut_off(&mut self, _asked: &[NodeName], _answered: &[NodeName]) -> bool {
        false
    }

    /// How often the way to the nodes or to the load has been interrupted, once it is open again.
    async fn interruptions(&mut self) -> u64 {
        0
    }

    /// What has been lost since the last call.
    fn take_losses(&mut self) -> Vec<Loss> {
        Vec::new()
    }

    /// Takes the chain from a validator that is down.
    async fn wipe(&mut self, deployment: &Deployment, validator: NodeName) -> Result<(), Failure>;

    /// Once this returns, the run directory has all that the nodes had logged when it was called.
    async fn fetch_logs(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    fn set_load(&mut self, deployment: &Deployment, target: Target);

    /// The load's transactions that were timed since the last call, on the running clock.
    async fn take_samples(&mut self) -> Result<Samples, Failure>;

    /// The last transactions that each proposer has acknowledged. A crash can only take the end of
    /// its log, so if the log has these, it has all that were acknowledged before them.
    async fn acknowledged(&mut self) -> BTreeMap<NodeName, Vec<Hash>>;

    /// Takes those of a proposer that has ended.
    async fn take_acknowledged(&mut self, proposer: NodeName) -> Vec<Hash>;

    /// Kills the nodes that still run, and brings their logs into the run directory.
    async fn end_nodes(&mut self) -> Result<(), Failure>;

    /// Gives up all that the run has taken.
    async fn vacate(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}
