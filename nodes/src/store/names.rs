//! The files of a store, and the type of record that each log holds.

use std::marker::PhantomData;

use amp::types::{
    Block, ConsensusMessage, Decision, Evidence, Height, PayloadRecord, ProposerRecord,
    ShareRecord, WalEntry,
};

use super::{disk::Disk, layout::Place, milestone::Milestone, starts::Start};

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
/// Each snapshot that the validator took or fetched, each wipe, and where the other logs stood.
pub const SNAPSHOTS: Name<Milestone> = Name::new("snapshots.log");
/// The decision that adopted each epoch. Like that log, only a chain with snapshots has it.
pub const EPOCHS: Name<Decision> = Name::new("epochs.log");
/// With a dot and a height after it, the file of a snapshot.
pub const SNAPSHOT: &str = "snapshot";

/// What the application's service keeps, in a format of its own.
pub const SERVICE_FILE: &str = "service.db";

/// The logs that a wipe takes. If it is cut short, no block may be left without its decision.
pub(super) const CHAIN_LOGS: [&str; 4] = [BLOCKS.0, PAYLOADS.0, DECISIONS.0, SHARES.0];

/// Whether a store may have written `file`.
pub fn is_store_file(file: &str) -> bool {
    let others = [WAL.0, SIGNED.0, EVIDENCE.0, PROPOSER.0, STARTS.0, SNAPSHOTS.0, EPOCHS.0];
    let is_numbered = |name: &str| file == name || number_of(name, file).is_some();
    let mut logs = CHAIN_LOGS.into_iter().chain(others);
    logs.any(|log| Place::parse(log, file).is_some())
        || [PAYLOAD_INDEX, BLOCK_INDEX].into_iter().any(is_numbered)
        || number_of(SNAPSHOT, file).is_some()
        || file == SERVICE_FILE
}

/// Whether some log on `disk` has lost its first segment.
pub fn is_pruned(disk: &Disk) -> bool {
    let files: Vec<String> = disk.list().unwrap_or_default();
    CHAIN_LOGS.into_iter().chain([SIGNED.0, PROPOSER.0, SNAPSHOTS.0]).any(|log| {
        let first = files.iter().filter_map(|file| Place::parse(log, file)).min();
        first.is_some_and(|place| place.base > 0)
    })
}

/// The height in a name such as `snapshot.300`.
pub(super) fn number_of(name: &str, file: &str) -> Option<Height> {
    let number: Height = file.strip_prefix(name)?.strip_prefix('.')?.parse().ok()?;
    (file == format!("{name}.{number}")).then_some(number)
}

/// The indexes, which each start rebuilds.
pub const PAYLOAD_INDEX: &str = "payloads.redb";
pub const BLOCK_INDEX: &str = "blocks.redb";
