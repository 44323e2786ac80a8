//! No payload is finalized twice, and no transaction runs twice.
//!
//! The converse is checked too: a transaction is passed over only for the reason that it gives.

use amp::crypto::PayloadId;
use amp_nodes::store::StoreError;

use crate::{
    audit::{
        property::{Property, PropertyKind},
        reader::{ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "no-duplication",
    needs_fault_budget: true,
    create: || Box::new(NoDuplication),
};

struct NoDuplication;

impl Property for NoDuplication {
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let height = records.height;
        for version in &records.blocks {
            let block = &version.block;
            tally.checked += (block.payloads.len() + block.receipts.len()) as u64;
            let mut fail = |payload: Option<PayloadId>, cause: String| {
                let message = format!("at height {height}, {} {cause}", list(&version.nodes));
                tally.violated(Violation::new(height, &version.nodes, message).about(payload));
            };
            for (place, id) in block.payloads.iter().enumerate() {
                if let Some(first) = reader
                    .finalized_at(id)?
                    .or(block.payloads[..place].contains(id).then_some(height))
                {
                    fail(
                        Some(*id),
                        format!("finalized {} again; height {first} has it", reader.describe(id)),
                    );
                }
            }
            for wrong in &version.wrong_statuses {
                tally.violated(wrong.violation(version, |id| reader.describe(id)));
            }
        }
        tally.no_cases_reason.get_or_insert_with(|| "every block was empty".into());
        Ok(())
    }
}
