//! What a controller needs of whatever runs the nodes.
//!
//! Nodes are known here by name alone: no call takes a process id, an address or a path. Each call
//! that reaches a node is asynchronous and may fail, so the nodes may be anywhere.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use amp::{
    app::{Application, Json},
    crypto::{Hash, PayloadId, PublicKey, Signed},
    effect::Time,
    types::{Change, EpochNumber, Height, NodeName, Tuning},
};
use amp_nodes::{
    faults::{Crash, FaultStatus, Faults},
    http::views::TxView,
    node::{ConsensusView, Status, ValidatorsView},
    store::{Audited, DiskFault},
};
use async_trait::async_trait;
use futures_util::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};

use crate::{
    audit::{AuditInput, Checkpoint},
    failure::Failure,
    rundir::{RunDir, disk_use::DiskUse, journal::Entry},
    spec::{
        Apps,
        load::{Samples, Target},
        placement::Placement,
        release::Release,
        testnet::Testnet,
    },
};

/// An engine's entry in the list of those that `--engine` may name.
#[derive(Debug)]
pub struct EngineKind {
    pub name: &'static str,
    /// One line for `--help`.
    pub about: &'static str,
    /// Whether its time is not the wall clock's.
    pub has_virtual_clock: bool,
    pub prepare: Prepare,
    pub create: CreateEngine,
}

/// Checks, once for a command, that nodes can be run so. It fills in what was left to defaults that
/// could change while they run.
type Prepare = fn(&mut Placement) -> LocalBoxFuture<'_, Result<(), Failure>>;

/// Prepares a new chain, and starts no node yet. By the end of [`Engine::collect_logs`], the
/// directory holds the run's journal and logs, wherever the nodes kept them.
type CreateEngine = fn(&Testnet, &RunDir, &Apps, &Placement) -> Result<Box<dyn Engine>, Failure>;

impl PartialEq for EngineKind {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Serialize for EngineKind {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeCommand {
    Crash(Crash),
    Stop,
    Pause,
    Resume,
    Disk(DiskFault),
    /// It may prune what the running audit has read.
    Audited(Audited),
}

/// How a node is to start.
#[derive(Clone, Debug)]
pub struct Launch {
    pub name: NodeName,
    /// They are in force from the first moment.
    pub faults: Faults,
    pub release: Release,
}

/// How a node ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exit {
    /// Reads on from the node's name.
    pub cause: String,
    /// Whether something outside the node ended it, as opposed to a failure of its own.
    pub was_killed: bool,
}

/// A summary of a piece of evidence.
#[derive(Clone, Debug, Deserialize)]
pub struct Accusation {
    pub accused: NodeName,
    pub kind: String,
}

/// A proposer's answer to a transaction that is valid.
pub enum Submission {
    /// The hash of what was sent, and that of its content if it was sealed.
    Accepted { hash: Hash, content: Option<Hash> },
    /// It has not taken the transaction, for this reason, and may later.
    Busy(String),
}

pub struct FinalizedBlock {
    /// When the validator says that it finalized the block, on the scale of [`Engine::now`].
    pub time: Time,
    pub txs: Vec<TxView>,
    /// The proposer of each payload.
    pub proposers: BTreeMap<PayloadId, NodeName>,
}

#[async_trait(?Send)]
pub trait Engine {
    /// The clock of every wait. It leaves out time in which the orchestrator was stopped.
    fn now(&self) -> Time;

    /// The clock of the journal and of the nodes' logs, which leaves nothing out.
    fn log_time(&self) -> Time {
        self.now()
    }

    /// The application that the nodes run.
    fn app(&self) -> Arc<dyn Application>;

    /// Lets the cluster run.
    async fn run_for(&mut self, duration: Duration) -> Result<(), Failure>;

    /// Adds to the journal.
    fn record(&mut self, entry: Entry) -> Result<(), Failure>;

    /// The key of a node, which need not have run yet.
    async fn public_key(&mut self, name: NodeName) -> Result<PublicKey, Failure>;

    /// Names what would keep one of these nodes from starting, so that it is not stopped in vain.
    async fn check_can_start(&mut self, _nodes: &[Launch]) -> Result<(), Failure> {
        Ok(())
    }

    /// A node that has never run gets an empty store.
    async fn start(&mut self, nodes: &[Launch], tuning: &Tuning) -> Result<(), Failure>;

    /// A command that ends the node shows in [`Engine::exits`] once it has.
    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure>;

    /// Replaces running nodes' faults. Each answers with the final counts of its old ones.
    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>>;

    /// The statuses of those of `names` that answer.
    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure>;

    /// How often the way to the nodes or to the load has been interrupted, once it is open again.
    async fn interruptions(&mut self) -> Result<u64, Failure> {
        Ok(0)
    }

    /// The nodes that have ended since the last call.
    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure>;

    /// The evidence that a validator holds; none if it does not answer.
    async fn accusations(&mut self, validator: NodeName) -> Vec<Accusation>;

    /// What those of `validators` that answer are waiting for.
    async fn consensus(&mut self, validators: &[NodeName]) -> Vec<ConsensusView>;

    /// `None` if the validator has not adopted the epoch, or does not answer.
    async fn validators(
        &mut self,
        validator: NodeName,
        epoch: EpochNumber,
    ) -> Option<ValidatorsView>;

    /// Deals the sealing key to the new set too, if the chain has one.
    fn sign_as_operator(&self, change: Change) -> Result<Signed<Change>, Failure>;

    /// Gives each validator its change. Returns the reasons of those that find theirs invalid, and
    /// nothing for one that is silent, or at another epoch.
    async fn open_change(&mut self, offers: &[(NodeName, &Signed<Change>)]) -> Vec<String>;

    /// Gives a proposer what `POST /tx` takes as JSON. One that is invalid is [`Failure::Input`].
    /// If it is to be sealed, it is composed and sealed here, and no node sees it in the clear.
    async fn submit(
        &mut self,
        proposer: NodeName,
        body: &Json,
        seal: bool,
    ) -> Result<Submission, Failure>;

    /// The height in the validator's index of transactions; `None` if it has none, or is silent.
    async fn height_of(&mut self, validator: NodeName, transaction: Hash) -> Option<Height>;

    /// `None` if the validator has not finalized it, or does not answer.
    async fn block(&mut self, validator: NodeName, height: Height) -> Option<FinalizedBlock>;

    /// What `GET /accounts/{name}` gives. It fails if the validator does not answer.
    async fn account(&mut self, validator: NodeName, name: &str) -> Result<Option<Json>, Failure>;

    /// The load's transactions that were timed since the last call, by [`Engine::now`].
    async fn take_samples(&mut self) -> Result<Samples, Failure>;

    /// Replaces the load that the engine sends to the proposers.
    fn set_load(&mut self, target: Target);

    /// Takes the chain from a validator that is down, as [`amp_nodes::store::wipe`] does.
    async fn wipe(&mut self, validator: NodeName) -> Result<(), Failure>;

    /// The journal, and the logs of nodes that run. Each log is read as it is when it is opened.
    async fn running_logs(&mut self) -> Result<AuditInput, Failure>;

    /// Replaces the auditor's checkpoint. It is durable once this returns. The journal may then
    /// lose the steps before the height `quiet`, at which no fault was in force.
    fn store_checkpoint(&mut self, checkpoint: &Checkpoint, quiet: Height) -> Result<(), Failure>;

    /// Whether the logs stand still until the engine is next told to run.
    fn has_virtual_clock(&self) -> bool {
        false
    }

    /// `None` if the nodes write to no disk.
    fn disk_use(&self) -> Option<DiskUse> {
        None
    }

    /// Ends every node.
    async fn shut_down(&mut self) -> Result<(), Failure>;

    /// The journal and every node's logs, once the nodes have been shut down.
    async fn collect_logs(&mut self) -> Result<AuditInput, Failure>;
}
