//! Takes a validator's chain from it, and leaves its key and its record of what it signed.
//!
//! The logs are set aside, not deleted. The node never reads them again, but they may hold a fork
//! that the auditor has not seen yet. They go when the node next prunes.

use amp::{effect::Time, types::Height};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    disk::Disk,
    layout,
    log::{self, Log, StoreError},
    milestone::Milestone,
    names::{CHAIN_LOGS, DECISIONS, Name, PAYLOADS, SHARES, SNAPSHOTS},
    snapshot_file::SnapshotFile,
};

/// Cuts off what a power loss damaged, as a start would. Once the validator has signed again, nobody
/// could tell that from damage to what was synced. Any other damage stays, for the auditor to report.
fn repair<T: BorshSerialize + BorshDeserialize>(
    disk: &Disk,
    name: &Name<T>,
) -> Result<(), StoreError> {
    let places = layout::places(disk, name.0).map_err(|cause| disk.error(name.0, cause))?;
    if places.iter().all(|it| it.is_wiped) {
        return Ok(());
    }
    match Log::recover(disk, name, |_| Ok(())) {
        Ok(_) | Err(StoreError::Damaged { .. }) => Ok(()),
        Err(other) => Err(other),
    }
}

/// The validator must not be running. Its records may be damaged.
pub fn wipe(disk: &Disk, now: Time) -> Result<(), StoreError> {
    repair(disk, &PAYLOADS).and(repair(disk, &SHARES)).and(repair(disk, &DECISIONS))?;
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
