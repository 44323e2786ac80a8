//! What the driver does for a validator alone: it hands out jobs, and takes their results.

use actix::prelude::*;
use amp::{crypto::Signed, effect::Job, epochs::ChangeError, types::Change};
use tokio::sync::{broadcast, mpsc};

use super::{
    clock::Clock,
    driver::{DrivenRole, Driver},
    shutdown::ShutdownReason,
    workers::{Check, Finalize, Finalizer, Install, Open, Opener, PayloadChecker, SnapshotWriter},
};
use crate::{
    identity::Identity,
    limits,
    node::{ConsensusView, Executor, Finalized, JobResult, ValidatorRole},
};

pub struct Workers {
    checker: Addr<PayloadChecker>,
    /// A chain that takes no sealed transactions has no work for one.
    opener: Option<Addr<Opener>>,
    pub finalizer: Addr<Finalizer>,
    /// Tells the clients of `/events` of each block.
    pub finalized: broadcast::Sender<Finalized>,
}

impl Workers {
    /// Starts each on a thread of its own.
    pub fn start(
        identity: Identity,
        executor: Executor,
        clock: Clock,
        driver: Recipient<JobResult>,
        shutdown: mpsc::Sender<ShutdownReason>,
    ) -> Self {
        let opener = identity.verifier.genesis().sealing.as_ref().map(|_| {
            let opener = Opener { identity: identity.clone(), driver: driver.clone() };
            Opener::start_in_arbiter(&Arbiter::new().handle(), |_| opener)
        });
        let writer = identity.verifier.genesis().snapshot_interval.map(|_| {
            let writer =
                SnapshotWriter { clock, driver: driver.clone(), shutdown: shutdown.clone() };
            SnapshotWriter::start_in_arbiter(&Arbiter::new().handle(), |_| writer)
        });
        let checker = PayloadChecker { identity, driver: driver.clone() };
        let finalizer = Finalizer { executor, writer, clock, driver, shutdown };
        Self {
            checker: PayloadChecker::start_in_arbiter(&Arbiter::new().handle(), |_| checker),
            opener,
            finalizer: Finalizer::start_in_arbiter(&Arbiter::new().handle(), |_| finalizer),
            finalized: broadcast::channel(limits::EVENT_BACKLOG).0,
        }
    }
}

impl DrivenRole for ValidatorRole {
    type Workers = Workers;

    fn delegate(workers: &Workers, job: Job) {
        match job {
            Job::Check(payload) => workers.checker.do_send(Check(payload)),
            Job::Open(job) => {
                if let Some(opener) = &workers.opener {
                    opener.do_send(Open(job));
                }
            }
            Job::Finalize(ordered) => workers.finalizer.do_send(Finalize(ordered)),
            Job::Install(fetched) => workers.finalizer.do_send(Install(fetched)),
        }
    }
}

impl Handler<JobResult> for Driver<ValidatorRole> {
    type Result = ();

    fn handle(&mut self, result: JobResult, context: &mut Context<Self>) {
        if let JobResult::Finalized(finalized) = result {
            // Nobody need be listening.
            let _ = self.workers.finalized.send(finalized);
        }
        let outcome = self.node.handle_result(result, self.clock.now());
        self.act(outcome, context);
    }
}

pub struct GetConsensus;

impl Message for GetConsensus {
    type Result = ConsensusView;
}

impl Handler<GetConsensus> for Driver<ValidatorRole> {
    type Result = MessageResult<GetConsensus>;

    fn handle(&mut self, _: GetConsensus, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.node.consensus_view(self.clock.now()))
    }
}

/// The operator's change of the validator set.
pub struct OpenChange(pub Signed<Change>);

impl Message for OpenChange {
    type Result = Result<(), ChangeError>;
}

impl Handler<OpenChange> for Driver<ValidatorRole> {
    type Result = Result<(), ChangeError>;

    fn handle(
        &mut self,
        OpenChange(change): OpenChange,
        context: &mut Context<Self>,
    ) -> Self::Result {
        let outcome = match self.node.open_change(change, self.clock.now()) {
            Ok(answer) => Ok(answer?),
            Err(error) => Err(error),
        };
        self.act(outcome, context);
        Ok(())
    }
}
