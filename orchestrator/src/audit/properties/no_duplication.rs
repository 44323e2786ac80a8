//! No payload is finalized twice, and no transaction runs twice.
//!
//! The converse is checked too: a transaction is passed over only for the reason that it gives.

use amp::crypto::PayloadId;
use amp_nodes::store::StoreError;

use crate::{
    audit::{
        Property, Violation,
        reader::{Level, Walk},
        report::Tally,
    },
    console::list,
};

pub struct NoDuplication;

impl Property for NoDuplication {
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let height = level.height;
        for version in &level.blocks {
            let block = &version.block;
            tally.checked += (block.payloads.len() + block.receipts.len()) as u64;
            let mut fail = |payload: Option<PayloadId>, cause: String| {
                let message = format!("at height {height}, {} {cause}", list(&version.nodes));
                tally.violated(Violation::new(height, &version.nodes, message).about(payload));
            };
            for (place, id) in block.payloads.iter().enumerate() {
                if let Some(first) = walk
                    .finalized_at(id)?
                    .or(block.payloads[..place].contains(id).then_some(height))
                {
                    fail(
                        Some(*id),
                        format!("finalized {} again; height {first} has it", walk.describe(id)),
                    );
                }
            }
            for wrong in &version.wrong_statuses {
                tally.violated(wrong.violation(version, walk));
            }
        }
        tally.excuse.get_or_insert_with(|| "every block was empty".into());
        Ok(())
    }
}
