//! A node of either role, so that one map can hold them all.

use std::convert::Infallible;

use amp::{
    effect::{Job, Time},
    proposer::Full,
    types::{Height, Role, Transaction},
};
use amp_nodes::{
    faults::{Crash, Faults},
    identity::Identity,
    node::{
        Action, Event, Executor, JobResult, ProposerNode, Setup, Status, UnwrittenSnapshot,
        ValidatorNode,
    },
    store::{Audited, StoreError},
};

pub type Actions = Vec<Action<Job>>;

pub enum AnyNode {
    Validator(Box<ValidatorNode>, Box<Executor>),
    Proposer(Box<ProposerNode>),
}

fn widen(actions: Vec<Action<Infallible>>) -> Actions {
    actions.into_iter().map(Action::widen).collect()
}

impl AnyNode {
    pub fn open(identity: Identity, setup: &Setup, now: Time) -> Result<Self, StoreError> {
        Ok(match identity.name.role {
            Role::Validator => {
                let (node, executor) = ValidatorNode::open(identity, setup, now)?;
                Self::Validator(Box::new(node), Box::new(executor))
            }
            Role::Proposer => Self::Proposer(Box::new(ProposerNode::open(identity, setup, now)?)),
        })
    }

    pub fn handle(&mut self, event: Event, now: Time) -> Result<Actions, StoreError> {
        match self {
            Self::Validator(node, _) => node.handle(event, now),
            Self::Proposer(node) => node.handle(event, now).map(widen),
        }
    }

    /// Does a job that this node has delegated, and gives it the result. The queue addresses a
    /// task to a name, so the types cannot show that the node is the validator which asked.
    pub fn work(
        &mut self,
        now: Time,
        job: impl FnOnce(&mut Executor) -> Result<JobResult, StoreError>,
    ) -> Result<Actions, StoreError> {
        let Self::Validator(node, executor) = self else { panic!("only a validator has jobs") };
        node.handle_result(job(executor)?, now)
    }

    pub fn take_snapshot(&mut self) -> Option<UnwrittenSnapshot> {
        let Self::Validator(_, executor) = self else { return None };
        executor.take_snapshot()
    }

    pub fn write_snapshot(
        &mut self,
        snapshot: UnwrittenSnapshot,
        now: Time,
    ) -> Result<Actions, StoreError> {
        let Self::Validator(node, _) = self else { panic!("only a validator has snapshots") };
        snapshot
            .write(now)?
            .map_or(Ok(Vec::new()), |id| node.handle_result(JobResult::Snapshot(id), now))
    }

    /// A validator has no room for transactions.
    pub fn submit(
        &mut self,
        transactions: Vec<Transaction>,
        now: Time,
    ) -> Result<Result<Actions, Full>, StoreError> {
        match self {
            Self::Validator(..) => Ok(Err(Full)),
            Self::Proposer(node) => Ok(node.submit(transactions, now)?.map(widen)),
        }
    }

    pub fn set_faults(&mut self, faults: &Faults, now: Time) -> Result<Actions, StoreError> {
        match self {
            Self::Validator(node, _) => node.set_faults(faults, now),
            Self::Proposer(node) => node.set_faults(faults, now).map(widen),
        }
    }

    pub fn arm(&mut self, crash: Crash) {
        match self {
            Self::Validator(node, _) => node.arm(crash),
            Self::Proposer(node) => node.arm(crash),
        }
    }

    pub fn set_audited(&mut self, audited: Audited) {
        match self {
            Self::Validator(node, _) => node.set_audited(audited),
            Self::Proposer(node) => node.set_audited(audited),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self {
            Self::Validator(node, _) => node.deadline(),
            Self::Proposer(node) => node.deadline(),
        }
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Validator(node, _) => node.status(),
            Self::Proposer(node) => node.status(),
        }
    }

    pub fn decided(&self) -> Option<Height> {
        match self {
            Self::Validator(node, _) => node.decided(),
            Self::Proposer(node) => node.decided(),
        }
    }

    pub fn as_validator(&self) -> Option<(&ValidatorNode, &Executor)> {
        match self {
            Self::Validator(node, executor) => Some((node, executor)),
            Self::Proposer(_) => None,
        }
    }
}
