//! Takes a validator's chain from it, and leaves its key and its record of what it signed.
//!
//! The logs are set aside, not deleted. The node never reads them again, but they may hold a fork
//! that the auditor has not seen yet. They go when the node next prunes.

use amp::{effect::Time, types::Height};

use super::{
    disk::Disk,
    log::{self, Log, StoreError},
    milestone::Milestone,
    names::{CHAIN_LOGS, DECISIONS, PAYLOADS, SNAPSHOTS},
    snapshot_file::SnapshotFile,
};

/// The validator must not be running. Its records may be damaged.
pub fn wipe(disk: &Disk, now: Time) -> Result<(), StoreError> {
    let decisions = Log::open(disk, &DECISIONS)?;
    let last = decisions.place_of(Height::MAX);
    let heights =
        decisions.reader_from(last.base).map_while(Result::ok).map(|it| it.record.height());
    let wiped = Milestone::Wiped {
        height: heights.last().unwrap_or(last.after),
        payloads: Log::open(disk, &PAYLOADS)?.length(),
    };
    let milestones = Log::recover(disk, &SNAPSHOTS, |_| Ok(()))?;
    milestones.append(&wiped, now)?;
    milestones.sync()?;
    SnapshotFile::heights(disk)?.into_iter().try_for_each(|it| SnapshotFile::remove(disk, it))?;
    CHAIN_LOGS.into_iter().try_for_each(|name| log::set_aside(disk, name))
}
