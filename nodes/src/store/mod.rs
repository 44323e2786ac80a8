//! What a node keeps on disk: append-only logs, and indexes into them.

mod archive;
pub mod disk;
pub mod index;
mod layout;
pub mod log;
mod milestone;
mod names;
mod payload_cache;
mod snapshot_file;
mod starts;
mod version;
mod wal;
mod wipe;

pub use archive::Store;
pub use disk::{Disk, DiskFault};
pub use layout::files_of;
pub use log::{Log, StoreError};
pub use milestone::{Audited, Milestone, Offsets};
pub use names::{
    BLOCK_INDEX, BLOCKS, DECISIONS, EPOCHS, EVIDENCE, Name, PAYLOAD_INDEX, PAYLOADS, PROPOSER,
    SERVICE_FILE, SHARES, SIGNED, SNAPSHOTS, STARTS, WAL, is_pruned, is_store_file,
};
pub use snapshot_file::SnapshotFile;
pub use starts::Start;
pub use version::unknown_format;
pub use wal::Wal;
pub use wipe::wipe;
