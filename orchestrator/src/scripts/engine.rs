//! What a controller needs of whatever runs the nodes.

use std::time::Duration;

use amp::{
    crypto::PublicKey,
    effect::Time,
    types::{NodeName, Tuning},
};
use amp_nodes::{
    faults::{Crash, FaultStatus, Faults},
    node::Status,
    store::DiskFault,
};
use async_trait::async_trait;

use crate::{failure::Failure, rundir::journal::Entry, spec::load::Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeCommand {
    Crash(Crash),
    Stop,
    Pause,
    Resume,
    Disk(DiskFault),
}

/// How a node ended.
#[derive(Clone, Debug)]
pub struct Exit {
    /// Reads on from the node's name.
    pub cause: String,
    /// Whether something outside the node ended it, as opposed to a failure of its own.
    pub was_killed: bool,
}

/// A summary of a piece of evidence.
#[derive(Clone, Debug, serde::Deserialize)]
pub struct Accusation {
    pub accused: NodeName,
    pub kind: String,
}

#[async_trait(?Send)]
pub trait Engine {
    fn now(&self) -> Time;

    /// Lets the cluster run.
    async fn run_for(&mut self, duration: Duration) -> Result<(), Failure>;

    /// Adds to the journal.
    fn record(&mut self, entry: Entry) -> Result<(), Failure>;

    fn key(&mut self, name: NodeName) -> Result<PublicKey, Failure>;

    /// Starts nodes, each with its faults in force from the first moment. A twin or a guest that
    /// has never run gets an empty store.
    fn start(&mut self, nodes: &[(NodeName, Faults)], tuning: &Tuning) -> Result<(), Failure>;

    /// An order that ends the node shows in [`Engine::exits`] once it has.
    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure>;

    /// Replaces running nodes' faults. Each answers with the final counts of its old ones.
    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>>;

    /// The statuses of those of `names` that answer.
    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure>;

    /// The nodes that have ended since the last call.
    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure>;

    async fn accusations(&mut self, validator: NodeName) -> Vec<Accusation>;

    fn set_load(&mut self, target: Target);

    /// Ends every node.
    async fn shut_down(&mut self) -> Result<(), Failure>;
}
