//! What the orchestrator was told of each epoch, and what proposers took on proof, is what the
//! chain decided. So the old set was never let go early, and the last change came to its end.

use amp::types::{EpochNumber, Height, NodeName, ProposerRecord};
use amp_nodes::store::{StoreError, log::Entry};

use crate::{
    audit::{
        reader::{ChainReader, ProposerLog},
        report::{Tally, Violation},
    },
    rundir::journal::{EpochEvent, EpochStage},
    spec::powers::PowerTable,
};

/// How a validator's account of an epoch differs from the chain's. The logs may end before it.
fn difference(event: &EpochEvent, reader: &ChainReader) -> Option<String> {
    let EpochEvent { stage, height, set, .. } = event;
    let is_on_record = *height <= reader.chain.height;
    let Some(epoch) = reader.checker.epochs.all.get(event.epoch as usize) else {
        return is_on_record.then(|| "was adopted, and no decision adopts it".into());
    };
    match (stage, epoch.handoff) {
        _ if *set != PowerTable::from(&epoch.set) => {
            Some(format!("has {set}, and it has {}", PowerTable::from(&epoch.set)))
        }
        (EpochStage::HandedOver, due) if is_on_record && due != Some(*height) => {
            let due = due.map_or("it never did".into(), |due| format!("it did at height {due}"));
            Some(format!("ended its handoff at height {height}, and {due}"))
        }
        (EpochStage::Adopted | EpochStage::Voting, _) if *height != epoch.from_height => {
            Some(format!("begins at height {height}, and it does at {}", epoch.from_height))
        }
        _ => None,
    }
}

pub fn check_journal(reader: &ChainReader, tally: &mut Tally) {
    let (journal, epochs) = (&reader.input.journal, &reader.checker.epochs);
    for event in &journal.epochs {
        tally.checked += u64::from(reader.is_last_pass());
        if let Some(difference) = difference(event, reader) {
            let message =
                format!("a correct validator said that epoch {} {difference}", event.epoch);
            tally.violated(Violation::new(event.height, &[], message));
        }
    }
    let Some(due) = journal.obligations().ok().and_then(|it| it.epoch) else { return };
    tally.checked += 1;
    let (height, flaw) = match epochs.all.get(due as usize) {
        None => (None, "was never adopted"),
        Some(epoch) if epoch.handoff.is_none() => {
            (Some(epoch.from_height), "never ended its handoff")
        }
        Some(_) => return,
    };
    let message = format!("epoch {due} {flaw}, though every link was healed");
    tally.violated(Violation::new(height, &[], message));
}

/// The first thing that is wrong in a proposer's log, and the height that it is about.
fn proposer_flaw(
    log: &ProposerLog,
    reader: &ChainReader,
    tally: &mut Tally,
) -> Result<Option<(Height, String)>, StoreError> {
    let mut known: EpochNumber = 0;
    for entry in log.records() {
        let next = reader.checker.epochs.all.get(known as usize + 1).and_then(|it| it.adoption);
        let Entry { offset, record, .. } = entry?;
        match record {
            ProposerRecord::Carried(state) if offset == log.from => {
                known = state.epochs.changes.len() as EpochNumber
            }
            ProposerRecord::Carried(state) if state.epochs.changes.len() != known as usize => {
                return Ok(Some((
                    state.height,
                    format!("summed up its log without epoch {known}"),
                )));
            }
            ProposerRecord::Adopted(value) => {
                (tally.checked, known) = (tally.checked + 1, known + 1);
                let height = value.parent().map_or(0, |(height, _)| height.saturating_add(1));
                let is_on_record = next.is_some() || height <= reader.chain.height;
                if is_on_record && next != Some((height, value.id())) {
                    return Ok(Some((
                        height,
                        format!("took epoch {known} from a value that did not adopt it"),
                    )));
                }
            }
            ProposerRecord::Cut { height, .. }
            | ProposerRecord::Ordered { height, .. }
            | ProposerRecord::Renewed { height, .. } => {
                if let Some((adopted, _)) = next.filter(|(adopted, _)| *adopted <= height) {
                    let missed = format!("epoch {}, which height {adopted} adopted", known + 1);
                    return Ok(Some((
                        height,
                        format!("had followed the chain past {missed}, without it"),
                    )));
                }
            }
            ProposerRecord::Accepted(_) | ProposerRecord::Carried(_) => {}
        }
    }
    Ok(None)
}

pub fn check_proposers(reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
    // Beyond the budget, a quorum can show a proposer a chain that no correct validator has.
    if !reader.input.genesis.format.has_epochs() || !reader.is_within_budget(Height::MAX) {
        return Ok(());
    }
    for log @ ProposerLog { name: node, .. } in &reader.proposers {
        if let Some((height, flaw)) = proposer_flaw(log, reader, tally)? {
            let nodes: [NodeName; 1] = [*node];
            tally.violated(Violation::new(
                height,
                &nodes,
                format!("at height {height}, {node} {flaw}"),
            ));
        }
    }
    Ok(())
}
