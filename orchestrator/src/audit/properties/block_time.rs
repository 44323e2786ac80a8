//! A block's time never goes back, lies within the correct clocks, and is the median, by power, of
//! the clocks in its certificate.
//!
//! A clock is correct if its validator is, and no step has set it wrong. That such a validator
//! reports the time of its own log comes under `attestation`. A clock that was set wrong is correct
//! again wherever it does agree with that log.

use std::collections::BTreeSet;

use amp::types::{Certificate, Height, NodeName};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    audit::{
        property::{Property, PropertyKind, saves_itself},
        reader::{ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "block-time",
    needs_fault_budget: false,
    create: || Box::<BlockTime>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct BlockTime {
    previous_ms: Option<u64>,
    /// When validators signed at the height before, which is that of the certificate.
    signed_ms: BTreeSet<(NodeName, u128)>,
}

/// The earliest clock that is not before those of more than half of the certificate's power.
fn median(certificate: &Certificate, reader: &ChainReader) -> Option<u64> {
    let epoch = reader.checker.epochs.at(certificate.height);
    let power_until = |limit: u64| {
        epoch.power(certificate.reports().filter(|(_, it)| it.clock_ms <= limit).map(|it| it.0))
    };
    let mut clocks: Vec<u64> = certificate.reports().map(|(_, it)| it.clock_ms).collect();
    clocks.sort_unstable();
    let all: u64 = power_until(u64::MAX);
    clocks.get(clocks.partition_point(|clock| 2 * power_until(*clock) <= all)).copied()
}

impl BlockTime {
    /// Whether `clock_ms`, which `node` reported at `height`, is a correct clock's.
    fn is_right(
        &self,
        node: NodeName,
        clock_ms: u64,
        height: Height,
        reader: &ChainReader,
    ) -> bool {
        let journal = &reader.input.journal;
        // A validator may sign for a height long after others have decided it, so it is trusted only
        // until the certificate that has its vote is decided.
        journal.right_clock_until(node) > height
            || journal.correct_until(node) > height
                && self.signed_ms.contains(&(node, clock_ms.into()))
    }

    /// The earliest and the latest correct clock in `certificate`, unless the others have more than f.
    fn correct_clocks(
        &self,
        certificate: &Certificate,
        reader: &ChainReader,
    ) -> Option<(u64, u64)> {
        let height = certificate.height;
        let (right, wrong): (Vec<_>, Vec<_>) = certificate
            .reports()
            .partition(|(by, it)| self.is_right((*by).into(), it.clock_ms, height, reader));
        let (epoch, clocks) =
            (reader.checker.epochs.at(height), right.iter().map(|it| it.1.clock_ms));
        let is_few = epoch.power(wrong.into_iter().map(|(by, _)| by)) <= epoch.f();
        clocks.clone().min().zip(clocks.max()).filter(|_| is_few)
    }

    fn flaw(
        &self,
        (time, previous): (u64, u64),
        certificate: Option<&Certificate>,
        height: Height,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Option<String> {
        if time < previous {
            return Some(format!("is {} ms before that of the block before", previous - time));
        }
        match certificate.map(|it| self.correct_clocks(it, reader)) {
        Some(Some((first, _))) if time < first => {
            return Some(format!("is {} ms before every correct clock", first - time));
        }
        Some(Some((_, last))) if time > last.max(previous) => {
            return Some(format!("is {} ms after every correct clock", time - last));
        }
        Some(None) => tally.not_judged(|| {
            format!(
                "whether the correct clocks bound the heights where more than f were wrong, the first of which is {height}"
            )
        }),
        _ => {}
    }
        let due =
            certificate.and_then(|it| median(it, reader)).map_or(previous, |it| it.max(previous));
        (time != due).then(|| format!("is {time}, and the median of the clocks makes it {due}"))
    }
}

impl Property for BlockTime {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let (height, previous) =
            (records.height, self.previous_ms.or(reader.input.genesis.time_ms));
        tally.no_cases_reason.get_or_insert_with(|| "blocks of format 1 have no time".into());
        for version in &records.blocks {
            let cause = match (version.block.stamp, previous, records.decision_of(version)) {
                (Some(stamp), Some(previous), Some(decision)) => {
                    tally.checked += 1;
                    let certificate = decision.value.last_commit();
                    self.flaw((stamp.time_ms, previous), certificate, height, reader, tally)
                }
                (Some(_), None, _) => Some("is there, though format 1 has none".into()),
                (None, Some(_), _) => Some("is missing".into()),
                (None, None, _) | (Some(_), Some(_), None) => None,
            };
            if let Some(cause) = cause {
                let nodes = list(&version.nodes);
                let message =
                    format!("the time of the block of {nodes} at height {height} {cause}");
                tally.violated(Violation::new(height, &version.nodes, message));
            }
        }
        let chains = records.blocks.first().and_then(|version| version.block.stamp);
        self.previous_ms = chains.map(|it| it.time_ms).or(previous).filter(|_| previous.is_some());
        self.signed_ms.clone_from(&records.signed_ms);
        Ok(())
    }
}
