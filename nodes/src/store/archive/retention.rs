//! The snapshots of a store, and how its logs are cut into segments and pruned.
//!
//! A segment of `payloads.log` holds every payload that is pending or ordered during its heights.
//! One that came earlier is stored again, so a segment can go without a look at what is in it.

use std::{collections::BTreeMap, sync::atomic::Ordering};

use amp::{
    crypto::PayloadId,
    effect::Time,
    types::{Certificate, Height, Manifest, PayloadRecord},
};

use super::{PAYLOAD_OFFSET, Store};
use crate::store::{
    log::{Place, StoreError},
    milestone::{Audited, Milestone},
    snapshot_file::SnapshotFile,
};

/// The last unbroken run of heights in a log. It has none if `last` is below `first`.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub first: Height,
    pub last: Height,
}

impl Span {
    /// `lasts` has the last height in each segment that is not empty.
    pub(super) fn of(places: &[Place], lasts: &BTreeMap<Height, Height>) -> Self {
        places.iter().fold(Self { first: 1, last: 0 }, |span, Place { after, .. }| Self {
            first: if *after == span.last { span.first } else { after + 1 },
            last: lasts.get(after).copied().unwrap_or(*after),
        })
    }

    fn goes_on_from(self, height: Height) -> bool {
        self.first <= height.saturating_add(1) && height <= self.last
    }
}

impl Store {
    /// Whether, when they were opened, the logs had all that comes after `height`.
    pub fn goes_on_from(&self, height: Height) -> bool {
        let (decisions, blocks) = self.spans;
        // A snapshot from peers is stored before the decisions move on to it.
        let is_just_fetched = height > decisions.last && blocks.first == height + 1;
        blocks.goes_on_from(height)
            && (decisions.goes_on_from(height) || is_just_fetched)
            && self.payloads.place_of(0).after <= height
    }

    /// Returns the last height that was in `decisions.log` when it was opened.
    pub fn recovered_height(&self) -> Height {
        self.spans.0.last
    }

    pub fn oldest_height(&self) -> Height {
        self.oldest.load(Ordering::Acquire)
    }

    pub(super) fn forget_through(&self, height: Height) {
        self.oldest.fetch_max(height.saturating_add(1), Ordering::AcqRel);
    }

    pub fn append_milestone(&self, milestone: Milestone, now: Time) -> Result<(), StoreError> {
        let Some(log) = self.milestones.as_ref().map(|it| it.lock()) else { return Ok(()) };
        log.append(&milestone, now).and_then(|_| log.sync())
    }

    /// Syncs what consensus writes.
    fn sync_chain(&self) -> Result<(), StoreError> {
        self.payloads.sync()?;
        self.decisions.sync()?;
        self.sync_shares()
    }

    /// Begins new segments of the logs that consensus writes.
    pub fn roll(&self, height: Height) -> Result<(), StoreError> {
        self.payloads.roll(height)?;
        self.shares.iter().try_for_each(|log| log.roll(height))?;
        self.milestones.iter().try_for_each(|log| log.lock().roll(height))?;
        self.decisions.roll(height)
    }

    /// Tells the auditor that all up to `height` is durable. So is `signed.log`, up to `signed`.
    pub fn mark(&self, height: Height, signed: u64, now: Time) -> Result<(), StoreError> {
        self.sync_chain()?;
        let (decisions, payloads) = (self.decisions.length(), self.payloads.length());
        let shares = self.shares.as_ref().map_or(0, |log| log.length());
        self.append_milestone(
            Milestone::Decided { height, decisions, payloads, shares, signed },
            now,
        )
    }

    /// Stores a payload again if `height` needs it, and it is in an earlier segment than that.
    pub fn carry(
        &self,
        (id, pending_since): (PayloadId, Option<Height>),
        height: Height,
        now: Time,
    ) -> Result<(), StoreError> {
        let base = self.payloads.place_of(height).base;
        if base > 0
            && self.index.lock().get(&(PAYLOAD_OFFSET, *id.as_bytes()))?.is_some_and(|it| it < base)
            && let Some(payload) = self.read_payload(&id)?
        {
            self.append_payload(&PayloadRecord::Carried { payload, pending_since }, now)?;
        }
        Ok(())
    }

    /// Deletes the segments that are about heights up to `through`, and that have been audited.
    /// Returns how many there were.
    pub fn prune(&self, through: Height, audited: &Audited) -> Result<usize, StoreError> {
        let (through, offsets) = (through.min(audited.height), &audited.offsets);
        let mut count = self.blocks.prune(through, offsets.blocks)?;
        count += self.decisions.prune(through, offsets.decisions)?;
        if self.payloads.can_prune(through, offsets.payloads) {
            // What was carried out of the segment must outlast it.
            self.sync_chain()?;
            count += self.payloads.prune(through, offsets.payloads)?;
        }
        count += self.shares.as_ref().map_or(Ok(0), |log| log.prune(through, offsets.shares))?;
        let milestones = self.milestones.as_ref();
        count += milestones.map_or(Ok(0), |log| log.lock().prune(through, offsets.snapshots))?;
        if count > 0 {
            self.forget_pruned()?;
        }
        Ok(count)
    }

    pub(super) fn forget_pruned(&self) -> Result<(), StoreError> {
        let (blocks, shares) =
            (self.blocks.place_of(0), self.shares.as_ref().map(|it| it.place_of(0)));
        let others =
            [self.decisions.place_of(0), self.payloads.place_of(0)].into_iter().chain(shares);
        let others: Vec<Height> = others.map(|place| place.after).collect();
        others.iter().chain([&blocks.after]).for_each(|after| self.forget_through(*after));
        self.index.lock().keep_from(others.into_iter().min().unwrap_or(0))?;
        self.block_index.lock().keep_from(blocks.after)
    }

    /// Makes durable a snapshot of the validator's own, after all that it rests on.
    pub fn write_snapshot(
        &self,
        head: (Manifest, Certificate),
        body: &[u8],
        now: Time,
    ) -> Result<(), StoreError> {
        self.sync_chain()?;
        self.blocks.sync()?;
        self.hold_snapshot(SnapshotFile::write(&self.disk, head, body, now)?);
        Ok(())
    }

    /// Makes a snapshot from peers the start of the finalized log.
    pub fn install_snapshot(
        &self,
        head: (Manifest, Certificate),
        body: &[u8],
        now: Time,
    ) -> Result<(), StoreError> {
        let id = head.0.id();
        self.write_snapshot(head, body, now)?;
        self.append_milestone(Milestone::Fetched { id, blocks: self.blocks.length() }, now)?;
        self.blocks.roll(id.height)?;
        self.forget_through(id.height);
        Ok(())
    }

    pub fn hold_snapshot(&self, file: SnapshotFile) {
        self.snapshots.lock().insert(file.manifest.id(), file);
    }

    pub fn drop_snapshot(&self, height: Height) -> Result<(), StoreError> {
        self.snapshots.lock().retain(|id, _| id.height != height);
        SnapshotFile::remove(&self.disk, height)
    }
}
