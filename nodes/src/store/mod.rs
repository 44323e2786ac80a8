//! What a node keeps on disk: append-only logs, and indexes into them.

mod archive;
pub mod disk;
pub mod index;
pub mod log;
mod names;
mod payload_cache;
mod starts;
mod version;
mod wal;

pub use archive::Store;
pub use disk::{Disk, DiskFault};
pub use log::{Log, StoreError};
pub use names::{
    BLOCK_INDEX, BLOCKS, DECISIONS, EVIDENCE, Name, PAYLOAD_INDEX, PAYLOADS, PROPOSER, SHARES,
    SIGNED, STARTS, WAL,
};
pub use starts::Start;
pub use version::unknown_format;
pub use wal::Wal;
