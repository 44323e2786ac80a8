//! The jobs that a validator does away from consensus.

use std::sync::Arc;

use actix::prelude::*;
use amp::{
    app::Json,
    effect::{Fetched, Ordered},
    sealing::OpeningJob,
    types::Payload,
};
use tokio::sync::mpsc;

use super::{clock::Clock, shutdown::ShutdownReason};
use crate::{
    identity::Identity,
    node::{Executor, JobResult, UnwrittenSnapshot},
    store::StoreError,
};

impl Message for JobResult {
    type Result = ();
}

/// Runs the application's validPayload.
pub struct PayloadChecker {
    pub identity: Identity,
    pub driver: Recipient<JobResult>,
}

impl Actor for PayloadChecker {
    type Context = Context<Self>;
}

pub struct Check(pub Payload);

impl Message for Check {
    type Result = ();
}

impl Handler<Check> for PayloadChecker {
    type Result = ();

    fn handle(&mut self, Check(payload): Check, _: &mut Context<Self>) {
        self.driver
            .do_send(JobResult::Checked { is_valid: self.identity.is_valid(&payload), payload });
    }
}

/// Makes, verifies and combines the shares of sealed transactions.
pub struct Opener {
    pub identity: Identity,
    pub driver: Recipient<JobResult>,
}

impl Actor for Opener {
    type Context = Context<Self>;
}

pub struct Open(pub OpeningJob);

impl Message for Open {
    type Result = ();
}

impl Handler<Open> for Opener {
    type Result = ();

    fn handle(&mut self, Open(job): Open, _: &mut Context<Self>) {
        self.driver.do_send(JobResult::Opening(self.identity.open(job)));
    }
}

/// Encodes, hashes and writes snapshots, so that no height waits for one.
pub struct SnapshotWriter {
    pub clock: Clock,
    pub driver: Recipient<JobResult>,
    pub shutdown: mpsc::Sender<ShutdownReason>,
}

impl Actor for SnapshotWriter {
    type Context = Context<Self>;
}

impl Message for UnwrittenSnapshot {
    type Result = ();
}

impl Handler<UnwrittenSnapshot> for SnapshotWriter {
    type Result = ();

    fn handle(&mut self, snapshot: UnwrittenSnapshot, _: &mut Context<Self>) {
        match snapshot.write(self.clock.now()) {
            Ok(id) => id.into_iter().for_each(|id| self.driver.do_send(JobResult::Snapshot(id))),
            Err(error) => ShutdownReason::Failed(error).announce(&self.shutdown),
        }
    }
}

/// Sorts and executes decided heights, and owns the application's state.
pub struct Finalizer {
    pub executor: Executor,
    /// A chain that takes no snapshots has no work for one.
    pub writer: Option<Addr<SnapshotWriter>>,
    pub clock: Clock,
    pub driver: Recipient<JobResult>,
    pub shutdown: mpsc::Sender<ShutdownReason>,
}

impl Actor for Finalizer {
    type Context = Context<Self>;
}

pub struct Finalize(pub Ordered);

impl Message for Finalize {
    type Result = ();
}

impl Handler<Finalize> for Finalizer {
    type Result = ();

    fn handle(&mut self, Finalize(ordered): Finalize, context: &mut Context<Self>) {
        match self.executor.finalize(ordered, self.clock.now()) {
            Ok(finalized) => {
                tracing::debug!(height = finalized.height, hash = %finalized.hash, "finalized");
                self.driver.do_send(JobResult::Finalized(finalized));
                if let Some((writer, snapshot)) =
                    self.writer.as_ref().zip(self.executor.take_snapshot())
                {
                    writer.do_send(snapshot);
                }
            }
            Err(error) => self.fail(error, context),
        }
    }
}

impl Finalizer {
    fn fail(&self, error: StoreError, context: &mut Context<Self>) {
        ShutdownReason::Failed(error).announce(&self.shutdown);
        // A later height must not be written after this one is lost.
        context.terminate();
    }
}

pub struct Install(pub Arc<Fetched>);

impl Message for Install {
    type Result = ();
}

impl Handler<Install> for Finalizer {
    type Result = ();

    fn handle(&mut self, Install(fetched): Install, context: &mut Context<Self>) {
        match self.executor.install(&fetched, self.clock.now()) {
            Ok(finalized) => {
                tracing::info!(height = finalized.height, "went on from a snapshot of the peers'");
                self.driver.do_send(JobResult::Installed(finalized));
            }
            Err(error) => self.fail(error, context),
        }
    }
}

/// Asks for an account.
pub struct Account(pub String);

impl Message for Account {
    type Result = Option<Json>;
}

impl Handler<Account> for Finalizer {
    type Result = Option<Json>;

    fn handle(&mut self, Account(name): Account, _: &mut Context<Self>) -> Self::Result {
        self.executor.account(&name)
    }
}
