//! How far one validator's logs have been read for good, and what the next pass needs of that part.
//!
//! A position moves only to the validator's milestones, before which no power loss can change
//! anything. What a pass has read past them, the next reads again.

use std::collections::BTreeMap;

use amp::{
    crypto::PayloadId,
    types::{Genesis, Height, SnapshotId},
};
use amp_nodes::store::{
    BLOCKS, DECISIONS, Disk, Log, Milestone, Offsets, PAYLOADS, SHARES, SIGNED, SNAPSHOTS,
    StoreError,
};
use borsh::{BorshDeserialize, BorshSerialize};

/// Where a pass ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// With the logs, and it gives the verdict.
    End,
    /// With the logs of nodes that run, and it only looks for a violation.
    Tip,
    /// With this height, which has a snapshot and is at least two behind the chain.
    Checkpoint(Height),
}

impl Goal {
    pub fn limit(self) -> Option<Height> {
        if let Self::Checkpoint(height) = self { Some(height) } else { None }
    }
}

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct Position {
    pub offsets: Offsets,
    /// The height that it had decided there.
    pub decided: Height,
    /// The highest height that it has finalized, by a block or by a snapshot.
    pub finalized: Height,
    /// The height that it had decided at each wipe, and where its payloads ended.
    pub wipes: Vec<(Height, u64)>,
    /// The payloads that it had stored, and that were neither ordered nor expired.
    pub stored: BTreeMap<PayloadId, Stored>,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Stored {
    pub offset: u64,
    pub is_intact: bool,
    /// What [`Table::Pending`](crate::audit::index::Table::Pending) has for it.
    pub pending: Option<u64>,
}

/// A snapshot that a validator has logged as its own, or as fetched.
pub struct LoggedSnapshot {
    pub id: SnapshotId,
    pub is_fetched: bool,
    /// Whether this pass is the last to read that record.
    pub is_consumed: bool,
}

impl Position {
    /// Past all that the validator has logged.
    pub fn at_end(disk: &Disk, genesis: &Genesis) -> Result<Self, StoreError> {
        let shares = genesis.sealing.as_ref().map(|_| Log::open(disk, &SHARES)).transpose()?;
        let offsets = Offsets {
            decisions: Log::open(disk, &DECISIONS)?.length(),
            payloads: Log::open(disk, &PAYLOADS)?.length(),
            blocks: Log::open(disk, &BLOCKS)?.length(),
            shares: shares.map_or(0, |log| log.length()),
            signed: Log::open(disk, &SIGNED)?.length(),
            snapshots: Log::open(disk, &SNAPSHOTS)?.length(),
            proposer: 0,
        };
        Ok(Self { offsets, decided: Height::MAX, ..Self::default() })
    }
    /// Moves past `milestone`, whose record ends at `end`, unless the logs before it may be about
    /// heights after `limit`. Returns whether it has.
    pub fn pass(&mut self, milestone: Milestone, end: u64, limit: Height) -> bool {
        match milestone {
            Milestone::Decided { height, decisions, payloads, shares, signed }
                if height <= limit =>
            {
                self.offsets = Offsets { decisions, payloads, shares, signed, ..self.offsets };
                self.decided = height;
            }
            Milestone::Taken { id, blocks } | Milestone::Fetched { id, blocks }
                if id.height <= limit =>
            {
                self.offsets.blocks = blocks;
                self.finalized = self.finalized.max(id.height);
            }
            // It may have signed at the height after.
            Milestone::Wiped { height, payloads } if height < limit => {
                self.wipes.push((height, payloads))
            }
            _ => return false,
        }
        self.offsets.snapshots = end;
        true
    }
}
