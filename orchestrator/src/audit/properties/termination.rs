//! Once faults are within budget, every running correct validator finalizes what was decided.

use amp::crypto::PayloadId;
use amp_nodes::store::{BLOCKS, Log, StoreError};

use crate::audit::{
    Property, Violation,
    reader::{Walk, validator_logs::Witness},
    report::Tally,
};

pub struct Termination;

/// A payload of the block that `stuck` did not finalize, as some other validator has it.
fn first_unfinalized(stuck: &Witness, walk: &Walk) -> Result<Option<PayloadId>, StoreError> {
    let Some(ahead) = walk.witnesses.iter().find(|other| other.finalized > stuck.finalized) else {
        return Ok(None);
    };
    let entry =
        Log::open(ahead.disk, &BLOCKS)?.reader().nth(stuck.finalized as usize).transpose()?;
    Ok(entry.and_then(|entry| entry.record.payloads.first().copied()))
}

impl Property for Termination {
    fn finish(&mut self, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let dues = match walk.case.facts.dues() {
            Ok(dues) if !walk.has_forked() => dues,
            outcome => {
                tally.excuse = Some(outcome.err().unwrap_or("the chain has forked").into());
                return Ok(());
            }
        };
        for witness in
            walk.witnesses.iter().filter(|witness| dues.validators.contains(&witness.name))
        {
            tally.checked += 1;
            let (node, next, target) = (witness.name, witness.finalized + 1, dues.target);
            if next <= target {
                let payload = first_unfinalized(witness, walk)?;
                let holds = payload
                    .map(|id| format!(", which holds {}", walk.describe(&id)))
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
