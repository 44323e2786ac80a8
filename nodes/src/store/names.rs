//! The files of a store, and the type of record that each log holds.

use std::marker::PhantomData;

use amp::types::{
    Block, ConsensusMessage, Decision, Evidence, PayloadRecord, ProposerRecord, ShareRecord,
    WalEntry,
};

use super::starts::Start;

/// Names a log, and the type of its records.
pub struct Name<T>(pub &'static str, PhantomData<fn() -> T>);

impl<T> Name<T> {
    pub const fn new(file: &'static str) -> Self {
        Self(file, PhantomData)
    }
}

/// What consensus heard, and did, at recent heights.
pub const WAL: Name<WalEntry> = Name::new("wal.log");
/// Every proposal and vote that the validator signed.
pub const SIGNED: Name<ConsensusMessage> = Name::new("signed.log");
/// Every decided value with its commit, from height 1.
pub const DECISIONS: Name<Decision> = Name::new("decisions.log");
pub const PAYLOADS: Name<PayloadRecord> = Name::new("payloads.log");
/// The finalized log.
pub const BLOCKS: Name<Block> = Name::new("blocks.log");
pub const EVIDENCE: Name<Evidence> = Name::new("evidence.log");
/// The shares that the validator released, and those with which it opened each batch. Only a chain
/// that takes sealed transactions has it.
pub const SHARES: Name<ShareRecord> = Name::new("shares.log");
/// All that a proposer needs in order to resume.
pub const PROPOSER: Name<ProposerRecord> = Name::new("proposer.log");
/// The settings of each start, and where the other logs stood.
pub const STARTS: Name<Start> = Name::new("starts.log");
/// The indexes, which each start rebuilds.
pub const PAYLOAD_INDEX: &str = "payloads.redb";
pub const BLOCK_INDEX: &str = "blocks.redb";
