//! What a node keeps on disk: append-only logs, and indexes into them.

mod archive;
pub mod disk;
mod handover;
pub mod index;
pub mod log;
mod starts;
mod wal;

use amp::types::{
    Block, ConsensusMessage, Decision, Evidence, PayloadRecord, ProposerRecord, WalEntry,
};
pub use archive::Store;
pub use disk::{Disk, DiskFault};
use log::Name;
pub use log::{Log, StoreError};
pub use starts::Start;
pub use wal::Wal;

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
/// All that a proposer needs in order to resume.
pub const PROPOSER: Name<ProposerRecord> = Name::new("proposer.log");
/// The settings of each start, and where the other logs stood.
pub const STARTS: Name<Start> = Name::new("starts.log");
/// The indexes, which each start rebuilds.
pub const PAYLOAD_INDEX: &str = "payloads.redb";
pub const BLOCK_INDEX: &str = "blocks.redb";
