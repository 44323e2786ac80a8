//! The auditor. It trusts no node's conclusions: it reads the logs, checks every signature, and
//! derives sound ids and order with code of its own. It shares only types and codecs with the
//! protocol.
//!
//! It reads all logs side by side, one height in memory at a time. What it must remember about the
//! whole chain goes into a scratch index on disk. Each property is a file in [`properties`].
//!
//! On a chain that is pruned, the [`running`] audit reads the logs in passes before they go. Each
//! pass ends in a checkpoint, from which the next one, and at last the final audit, goes on.

mod assumptions;
mod chain;
mod checkpoint;
mod checks;
mod contents;
mod epochs;
mod incarnations;
mod index;
mod input;
mod journal_summary;
mod ledger;
mod memory;
mod pass;
mod pending;
mod properties;
mod property;
mod proposers;
mod reader;
mod report;
mod running;
mod sealing;
mod signatures;

use self::{pass::Pass, properties::PROPERTIES, reader::Goal};
use crate::failure::Failure;

pub use self::{
    checkpoint::Checkpoint,
    input::AuditInput,
    journal_summary::JournalSummary,
    report::{Audit, Violation},
    running::{AuditNews, AuditProgress, RunningAudit},
};

pub fn property_names() -> Vec<&'static str> {
    PROPERTIES.iter().map(|kind| kind.name).collect()
}

/// Whether the property of this name is guaranteed only within the fault budget.
pub fn needs_fault_budget(property: &str) -> bool {
    PROPERTIES.iter().any(|kind| kind.name == property && kind.needs_fault_budget)
}

/// A log that cannot be read makes the audit inconclusive, unless it has failed by then. All that
/// is still there is read again.
pub fn run(input: &AuditInput) -> Audit {
    let checkpoint = input.checkpoint.as_ref().filter(|_| !input.has_whole_logs());
    Pass::run(input, checkpoint, Goal::End).into_audit(input)
}

/// Audits on another thread, so that this one can still hear a signal.
pub async fn run_in_background(input: AuditInput) -> Result<Audit, Failure> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(run(&input)).is_ok());
    receiver.await.map_err(|_| Failure::no_verdict("the auditor failed"))
}
