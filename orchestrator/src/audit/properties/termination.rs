//! Once faults are within budget, every running correct validator finalizes what was decided.

use amp::{crypto::PayloadId, types::Block};
use amp_nodes::store::{BLOCKS, Log, StoreError, log::Entry};

use crate::audit::{
    property::{Property, PropertyKind},
    reader::{ChainReader, ValidatorLogs},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "termination",
    needs_fault_budget: true,
    create: || Box::new(Termination),
};

struct Termination;

/// A payload of the block that `stuck` did not finalize, as some other validator has it.
fn first_unfinalized(
    stuck: &ValidatorLogs,
    reader: &ChainReader,
) -> Result<Option<PayloadId>, StoreError> {
    let Some(ahead) = reader.validators.iter().find(|other| other.finalized > stuck.finalized)
    else {
        return Ok(None);
    };
    let is_next = |entry: &Entry<Block>| entry.record.height == stuck.reached() + 1;
    let entry = Log::open(ahead.disk, &BLOCKS)?
        .reader()
        .find(|it| it.as_ref().map_or(true, is_next))
        .transpose()?;
    Ok(entry.and_then(|entry| entry.record.payloads.first().copied()))
}

impl Property for Termination {
    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        let obligations = match reader.input.journal.obligations() {
            Ok(obligations) if !reader.has_forked() => obligations,
            outcome => {
                tally.no_cases_reason =
                    Some(outcome.err().unwrap_or("the chain has forked").into());
                return Ok(());
            }
        };
        for validator in reader
            .validators
            .iter()
            .filter(|validator| obligations.validators.contains(&validator.name))
        {
            tally.checked += 1;
            let (node, next, target) =
                (validator.name, validator.reached() + 1, obligations.target);
            if next <= target {
                let payload = first_unfinalized(validator, reader)?;
                let holds = payload
                    .map(|id| format!(", which holds {}", reader.describe(&id)))
                    .unwrap_or_default();
                let message = format!(
                    "{node} did not finalize height {next}{holds}\nwith every link healed, it owed all heights up to {target}"
                );
                tally.violated(Violation::new(next, &[node], message).about(payload));
            }
        }
        Ok(())
    }
}
