//! What a validator of a format 2 chain says of itself in each vote extension.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    position::{EpochNumber, Height},
    validators::Change,
};
use crate::crypto::{Hash, Signed};

/// Peers hold each other's answers to a weight, so this is part of the format.
const MEMBER_WEIGHT: usize = 48;

/// Names a snapshot, and is bound to its bytes.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    serde::Serialize,
)]
pub struct SnapshotId {
    pub height: Height,
    pub digest: Hash,
}

#[derive(
    Clone,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    serde::Serialize,
)]
pub struct Report {
    /// Its clock, in milliseconds since the Unix epoch. Block times come from these.
    pub clock_ms: u64,
    /// The last height that it has finalized. A handoff ends on these.
    pub finalized: Height,
    /// The latest epoch that is adopted if the voted value is decided. These tell a light client
    /// that it has missed one.
    pub latest_epoch: EpochNumber,
    /// The change that it attests. It is here whole, so that a decision needs nothing else in
    /// order to name the next set.
    pub change: Option<Arc<Signed<Change>>>,
    /// Its latest snapshot, until a decision has vouched for that or a later one.
    pub snapshot: Option<SnapshotId>,
}

impl Report {
    /// About how much memory it takes besides its own size.
    pub fn weight(&self) -> usize {
        self.change.as_ref().map_or(0, |it| {
            it.validators.members.len() * MEMBER_WEIGHT + size_of_val(it.key_shares())
        })
    }
}
