//! The validator set changes only as the operator signed, one change at a time, and the old set is
//! released only once the new one holds all that the old one ordered.
//!
//! This file judges blocks and validators' reports, and [`followers`] what others made of the
//! epochs. That each vote and certificate is of its height's set comes under the other properties.

mod followers;

use std::collections::BTreeMap;

use amp::{
    crypto::ValueId,
    effect::Time,
    types::{ConsensusMessage, Height, NodeName, Report},
};
use amp_nodes::store::StoreError;

use crate::{
    audit::{
        checks,
        property::{Property, PropertyKind},
        reader::{ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "handoff",
    needs_fault_budget: true,
    create: || Box::<Handoff>::default(),
};

#[derive(Default)]
struct Handoff {
    /// When each validator that has the latest epoch's first block finalized it.
    first_blocks: BTreeMap<NodeName, Time>,
}

/// Whether deciding `value` would adopt a change. It is unknown if the value is in no log.
fn adopts(value: ValueId, records: &HeightRecords, reader: &ChainReader) -> Option<bool> {
    let decided = records.decided().filter(|it| it.id() == value);
    let value = decided.or_else(|| records.values().remove(&value))?;
    Some(reader.checker.epochs.adopted_by(value).is_some())
}

/// What is wrong with what a precommit says of changes.
fn change_flaw(report: &Report, adopts: Option<bool>, reader: &ChainReader) -> Option<String> {
    let (epochs, said) = (&reader.checker.epochs, report.latest_epoch);
    if let Some(change) = &report.change {
        let why = epochs.flaw(change).or_else(|| match adopts {
            _ if epochs.latest().handoff.is_none() => Some("another is open"),
            Some(true) => Some("the value that it votes for adopts one"),
            _ => None,
        });
        if let Some(why) = why {
            return Some(format!("attests a change to epoch {}, though {why}", change.epoch));
        }
    }
    let latest = epochs.latest().number + u32::from(adopts?);
    (said != latest).then(|| format!("reports epoch {said} as the latest, and that is {latest}"))
}

impl Handoff {
    /// Whether `node` counts towards the open handoff, though it had not finalized the new set's
    /// first height. A restart may write a block again, so only a node that had none is judged.
    fn is_early(
        &self,
        node: NodeName,
        report: &Report,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> bool {
        let latest = reader.checker.epochs.latest();
        if latest.handoff.is_some() || report.finalized < latest.from_height || reader.is_live {
            return false;
        }
        let own = reader.validators.iter().find(|it| it.name == node);
        let has_fetched = own.is_some_and(|it| it.snapshots.iter().any(|it| it.is_fetched));
        if has_fetched || latest.from_height <= reader.resumed {
            return false;
        }
        let has_run_once = own.is_some_and(|it| it.incarnations.0.len() == 1);
        if !has_run_once || reader.input.journal.lost_power.contains(&node) {
            tally.not_judged(|| format!("whether {node}, which restarted or lost power, counted towards a handoff too early"));
            return false;
        }
        let has_right_clock = reader.input.journal.right_clock_until(node) == Height::MAX;
        let is_later = |time: &Time| has_right_clock && time.as_millis() > report.clock_ms.into();
        self.first_blocks.get(&node).is_none_or(is_later)
    }

    fn check_reports(&self, records: &HeightRecords, reader: &ChainReader, tally: &mut Tally) {
        let mut known: BTreeMap<ValueId, Option<bool>> = BTreeMap::new();
        let height = records.height;
        for (node, message) in records.signed.iter().filter(|(_, it)| it.height() == height) {
            let ConsensusMessage::Vote(ballot) = message else { continue };
            let report = ballot.extension.as_ref().and_then(|it| it.report.as_ref());
            let Some((value, report)) = ballot.vote.value.zip(report) else { continue };
            let is_open = reader.checker.epochs.latest().handoff.is_none();
            tally.checked += u64::from(is_open || report.change.is_some());
            let adopts = *known.entry(value).or_insert_with(|| adopts(value, records, reader));
            let flaw = if report.finalized >= height || self.is_early(*node, report, reader, tally)
            {
                Some(format!(
                    "reports height {} as finalized, and it was not yet",
                    report.finalized
                ))
            } else {
                change_flaw(report, adopts, reader)
            };
            if let Some(flaw) = flaw {
                let message = format!("{} {flaw}", checks::describe(message));
                tally.violated(Violation::new(height, &[*node], message));
            }
        }
    }
}

impl Property for Handoff {
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        if !reader.follows_chain(records) {
            return Ok(());
        }
        let (height, epochs) = (records.height, &reader.checker.epochs);
        if height == epochs.latest().from_height {
            let finalizers = reader.validators.iter().filter(|it| it.finalized == height);
            self.first_blocks = finalizers.map(|it| (it.name, it.finalized_time)).collect();
        }
        for version in &records.blocks {
            let due = epochs.at(height).number;
            if let Some(stamp) = version.block.stamp.filter(|it| it.epoch != due) {
                let (nodes, epoch) = (list(&version.nodes), stamp.epoch);
                let message = format!(
                    "{nodes} put height {height} in epoch {epoch}, and it is in epoch {due}"
                );
                tally.violated(Violation::new(height, &version.nodes, message));
            }
        }
        self.check_reports(records, reader, tally);
        Ok(())
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some("the validator set never changed".into());
        if reader.chain.is_split {
            tally.not_judged(|| format!("after the fork at height {}", reader.chain.height + 1));
            return Ok(());
        }
        followers::check_journal(reader, tally);
        followers::check_proposers(reader, tally)
    }
}
