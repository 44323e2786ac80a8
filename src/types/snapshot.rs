//! A snapshot: all that the chain after a height depends on, in bytes that are the same at every
//! correct validator.
//!
//! ```text
//! body = ChainState  what the finalizer holds
//! ```

use std::{collections::BTreeMap, sync::Arc};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Certificate, Change, Decision, Height, ProposerId, SnapshotId};
use crate::{
    crypto::{Hash, PayloadId, Signed, ValueId},
    limits::{SNAPSHOT_BYTES, SNAPSHOT_CHUNK_BYTES},
};

/// A snapshot that power above f has reported, in the certificate that height `at` decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vouched {
    pub id: SnapshotId,
    pub at: Height,
}

/// What lets each chunk of a body be checked by itself.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Manifest {
    pub height: Height,
    /// How much of the body is the [`ChainState`], which is all that a proposer needs.
    pub chain_bytes: u64,
    pub chunks: Vec<Hash>,
}

impl Manifest {
    pub fn of(height: Height, chain_bytes: usize, body: &[u8]) -> Self {
        let chunks = body.chunks(SNAPSHOT_CHUNK_BYTES).map(Self::hash_chunk).collect();
        Self { height, chain_bytes: chain_bytes as u64, chunks }
    }

    pub fn hash_chunk(chunk: &[u8]) -> Hash {
        Hash::from_bytes(blake3::hash(chunk).into())
    }

    pub fn id(&self) -> SnapshotId {
        SnapshotId { height: self.height, digest: Hash::of("amp/snapshot", self) }
    }

    pub fn is_within_limits(&self) -> bool {
        self.chunks.len() <= SNAPSHOT_BYTES / SNAPSHOT_CHUNK_BYTES
    }
}

/// A validator's latest snapshot that it can prove.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SnapshotOffer {
    pub manifest: Manifest,
    /// A commit of its height. Validators hold different ones, so the body has none.
    pub commit: Certificate,
    /// The decision that vouched for it.
    pub proof: Decision,
}

/// All that follows from the decided values, up to and including `height`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChainState {
    pub height: Height,
    pub value: ValueId,
    pub time_ms: Option<u64>,
    pub epochs: EpochHistory,
    /// Under FIFO, each proposer's next sequence number.
    pub turns: BTreeMap<ProposerId, u64>,
    /// The payloads that are ordered and have not expired.
    pub ordered: Vec<PayloadId>,
    pub vouched: Option<Vouched>,
}

/// The epochs after that of the genesis.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EpochHistory {
    /// Each with its first height.
    pub changes: Vec<(Height, Arc<Signed<Change>>)>,
    /// The height that ended the handoff to each, as far as those are over.
    pub handoffs: Vec<Height>,
}

/// What consensus contributes to a snapshot, and resumes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotBase {
    pub chain: ChainState,
    pub commit: Certificate,
}
