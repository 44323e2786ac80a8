//! The auditor. It trusts no node's conclusions: it reads the logs, checks every signature, and
//! derives sound ids and order with code of its own. It shares only types and codecs with the
//! protocol.
//!
//! It reads all logs side by side, one height in memory at a time. What it must remember about the
//! whole chain goes into a scratch index on disk. Each property is a file in [`properties`].

mod chain;
mod checks;
mod epochs;
mod incarnations;
mod index;
mod input;
mod journal_summary;
mod ledger;
mod pending;
mod properties;
mod property;
mod proposers;
mod reader;
mod report;
mod sealing;
mod signatures;

use amp_nodes::store::StoreError;

pub use self::{
    input::AuditInput,
    journal_summary::JournalSummary,
    report::{Audit, Violation},
};
use self::{properties::PROPERTIES, property::Property, reader::ChainReader, report::Tally};
use crate::failure::Failure;

pub fn property_names() -> Vec<&'static str> {
    PROPERTIES.iter().map(|kind| kind.name).collect()
}

/// Whether the property of this name is guaranteed only within the fault budget.
pub fn needs_fault_budget(property: &str) -> bool {
    PROPERTIES.iter().any(|kind| kind.name == property && kind.needs_fault_budget)
}

/// A log that cannot be read makes the audit inconclusive, unless it has failed by then.
pub fn run(input: &AuditInput) -> Audit {
    let mut properties: Vec<(Box<dyn Property>, Tally)> =
        PROPERTIES.iter().map(|kind| ((kind.create)(), Tally::default())).collect();
    let mut heights: u64 = 0;
    let mut visit_all = || -> Result<(), StoreError> {
        let mut reader = ChainReader::open(input)?;
        while let Some(records) = reader.next_height()? {
            properties
                .iter_mut()
                .try_for_each(|(property, tally)| property.visit(&records, &reader, tally))?;
            heights = if records.blocks.is_empty() { heights } else { records.height };
            reader.append_to_chain(records)?;
        }
        properties.iter_mut().try_for_each(|(property, tally)| property.finish(&reader, tally))
    };
    let unread = visit_all().err().map(|error| format!("a log cannot be read: {error}"));
    let tallies =
        property_names().into_iter().zip(properties).map(|(name, (_, tally))| (name, tally));
    Audit::new(tallies, heights, unread, &input.journal)
}

/// Audits on another thread, so that this one can still hear a signal.
pub async fn run_in_background(input: AuditInput) -> Result<Audit, Failure> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(run(&input)).is_ok());
    receiver.await.map_err(|_| Failure::no_verdict("the auditor failed"))
}
