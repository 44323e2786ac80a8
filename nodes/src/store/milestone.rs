//! What a validator tells the auditor of its snapshots, and what the auditor tells it in return.

use amp::types::{Height, SnapshotId};
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

/// A place in each of a node's logs that is ever pruned.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
)]
#[serde(deny_unknown_fields)]
pub struct Offsets {
    pub decisions: u64,
    pub payloads: u64,
    pub blocks: u64,
    pub shares: u64,
    pub signed: u64,
    pub snapshots: u64,
    pub proposer: u64,
}

impl Offsets {
    /// For a node whose logs the auditor does not read.
    pub const ALL: Self = Self {
        decisions: u64::MAX,
        payloads: u64::MAX,
        blocks: u64::MAX,
        shares: u64::MAX,
        signed: u64::MAX,
        snapshots: u64::MAX,
        proposer: u64::MAX,
    };
}

/// A record of `snapshots.log`. Each is written once all that it names is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Milestone {
    /// A height that has a snapshot is decided. The logs before these offsets are about that height
    /// and earlier ones.
    Decided { height: Height, decisions: u64, payloads: u64, shares: u64, signed: u64 },
    /// The validator has made this snapshot, after the blocks that end at this offset.
    Taken { id: SnapshotId, blocks: u64 },
    /// It has this one from its peers, and goes on from there.
    Fetched { id: SnapshotId, blocks: u64 },
    /// It has lost its chain, of which it had decided `height`. Its payloads ended at this offset.
    Wiped { height: Height, payloads: u64 },
}

/// How far the auditor has no more need of a node's logs. Nothing else may be pruned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Audited {
    pub height: u64,
    pub offsets: Offsets,
}
