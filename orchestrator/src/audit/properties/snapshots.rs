//! Correct validators make the same snapshot of each height, take no other from their peers, and
//! vouch for no other.
//!
//! That a snapshot holds the whole state comes under `execution`, which goes on from each one of
//! its own, and under `agreement`, since a validator's later blocks follow from its snapshot.

use std::collections::BTreeSet;

use amp::types::{ConsensusMessage, NodeName, SnapshotId};
use amp_nodes::store::StoreError;

use crate::audit::{
    index::{Table, fingerprint, key_of_height},
    property::{Property, PropertyKind},
    reader::{ChainReader, HeightRecords},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "snapshots",
    needs_fault_budget: true,
    create: || Box::<Snapshots>::default(),
};

#[derive(Default)]
struct Snapshots {
    reported: BTreeSet<(NodeName, SnapshotId)>,
}

/// Holds `id` against the first snapshot of its height that a correct validator made.
fn compare(
    (node, verb): (NodeName, &str),
    SnapshotId { height, digest }: SnapshotId,
    reader: &ChainReader,
    tally: &mut Tally,
) -> Result<bool, StoreError> {
    let made = reader.index.get(Table::Snapshot, &key_of_height(height))?;
    if made.is_some_and(|it| it != fingerprint(digest.as_bytes())) {
        let message = format!(
            "{node} {verb} the snapshot {} of height {height}, and a correct validator made another",
            digest.short()
        );
        tally.violated(Violation::new(height, &[node], message));
    }
    Ok(made.is_some())
}

impl Property for Snapshots {
    fn visit(
        &mut self,
        records: &HeightRecords,
        _: &ChainReader,
        _: &mut Tally,
    ) -> Result<(), StoreError> {
        for (node, message) in &records.signed {
            if let ConsensusMessage::Vote(ballot) = message {
                let report = ballot.extension.as_ref().and_then(|it| it.report.as_ref());
                self.reported.extend(report.and_then(|it| Some((*node, it.snapshot?))));
            }
        }
        Ok(())
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some(match reader.input.genesis.snapshot_interval {
            Some(_) if reader.has_forked() => "the chain forked before its first one".into(),
            Some(interval) => format!("the first is due at height {interval}"),
            None => "the chain takes no snapshots".into(),
        });
        let logged = reader.validators.iter().flat_map(|validator| {
            let while_correct =
                validator.snapshots.iter().filter(|it| it.id.height <= validator.until);
            while_correct.map(|it| (validator.name, it))
        });
        let logged = logged.filter(|(_, it)| it.id.height <= reader.chain.height);
        for (_, made) in logged.clone().filter(|(_, it)| !it.is_fetched) {
            let SnapshotId { height, digest } = made.id;
            reader.index.set_if_absent(
                Table::Snapshot,
                &key_of_height(height),
                fingerprint(digest.as_bytes()),
            )?;
        }
        for (node, it) in logged {
            let verb = if it.is_fetched { "fetched" } else { "made" };
            if compare((node, verb), it.id, reader, tally)? {
                tally.checked += u64::from(it.is_consumed);
            } else if it.is_consumed {
                let height = it.id.height;
                tally.not_judged(|| format!("the snapshot of height {height} that {node} fetched"));
            }
        }
        let mut reported = self.reported.iter();
        reported.try_for_each(|(node, id)| {
            compare((*node, "vouched for"), *id, reader, tally).map(drop)
        })
    }
}
