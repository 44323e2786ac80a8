//! Whether a hole in a log lies in a part that had been synced, where no power loss can make one.
//!
//! A log has no mark of a sync. But each is synced at known points, so what survives after the
//! hole, or what the validator went on to sign, can prove one. Zeros that run to the end of the
//! file are like a file that is cut short: nothing is held against them.

use amp::{
    codec,
    effect::Time,
    types::{ConsensusMessage, Decision, Height, ShareRecord, Step, WalEntry, WalEvent},
};
use borsh::BorshDeserialize;

use super::{
    error::StoreError,
    format::{Entry, HEAD_BYTES, START},
    frames::{Found, Frame, Frames},
};
use crate::store::{
    disk::Disk,
    layout,
    names::{BLOCKS, DECISIONS, Name, PAYLOADS, PROPOSER, SHARES, SIGNED, WAL},
};

/// Borsh's tags, which tell the kind of a record whose later sectors are lost.
const WAL_TAG_PLACE: usize = 8;
const WAL_SIGNED: u8 = 2;
const PROPOSER_ACCEPTED: u8 = 0;
const PROPOSER_CUT: u8 = 1;

/// The first record of a log that has a sector of zeros in place of its bytes.
pub struct Hole<'a> {
    pub disk: &'a Disk,
    pub name: &'static str,
    /// The height after which the segment was begun.
    pub after: Height,
    pub frames: &'a Frames,
    pub offset: u64,
    /// The offset of the record before.
    pub previous: Option<u64>,
}

impl Hole<'_> {
    pub fn was_synced(&self) -> Result<bool, StoreError> {
        match self.name {
            name if name == BLOCKS.0 => Ok(false),
            name if name == SHARES.0 => self.in_shares(),
            name if name == WAL.0 => self.in_wal(),
            name if name == SIGNED.0 => self.in_signed(),
            name if name == DECISIONS.0 => self.in_decisions(),
            name if name == PAYLOADS.0 => self.in_payloads(),
            name if name == PROPOSER.0 => self.in_proposer(),
            // Any other log is synced after each record.
            _ => Ok(self.first_after(|_| true)?.is_some()),
        }
    }

    /// The start of a log is synced before its first record is written. So a log with records and
    /// zeros for a start is damaged, and may start over only if all of it can be had again.
    pub fn can_be_rebuilt(&self) -> bool {
        let copied = || wal_signatures(self.disk).map(|it| framed_bytes(&it.record)).sum::<u64>();
        self.name == BLOCKS.0
            || (self.name == SIGNED.0 && START + copied() >= self.frames.0.length())
    }

    /// The WAL is written in batches. Each ends with its only signature, and is synced at once.
    fn in_wal(&self) -> Result<bool, StoreError> {
        let data_end = self.frames.data_end()?;
        for frame in self.frames.surviving(self.offset) {
            let frame = frame?;
            if self.byte(&frame, WAL_TAG_PLACE)? == Some(WAL_SIGNED) {
                return Ok(frame.end() < data_end || self.hides_signature_before(&frame));
            }
        }
        Ok(false)
    }

    /// Whether signed.log has a signature between the last one before the hole and that of `frame`.
    fn hides_signature_before(&self, frame: &Frame) -> bool {
        let Ok(WalEntry { event: WalEvent::Signed(after), .. }) = codec::decode(&frame.body) else {
            return false;
        };
        let Some(before) = wal_signatures(self.disk).last() else { return false };
        let signed = whole_records(self.disk, &SIGNED).map(|it| it.record);
        frame.is_whole()
            && signed.skip_while(|it| *it != before.record).skip(2).any(|it| it == after)
    }

    /// signed.log is synced before the WAL starts over, so its unsynced part is all in the WAL.
    fn in_signed(&self) -> Result<bool, StoreError> {
        let Some(after) = self.first_after(|_| true)? else { return Ok(false) };
        let mut copied: u64 = 0;
        for Entry { record, .. } in wal_signatures(self.disk) {
            if codec::encode(&record) == after.body {
                return Ok(copied < after.offset - self.offset);
            }
            copied += framed_bytes(&record);
        }
        Ok(true)
    }

    /// A validator that catches up appends many decisions, but syncs them before it signs again.
    fn in_decisions(&self) -> Result<bool, StoreError> {
        let before = self.before()?;
        let decided = before.as_ref().and_then(|it| codec::decode::<Decision>(&it.body).ok());
        let lost = decided.map_or(self.after, |it| it.height()).saturating_add(1);
        let Some(after) = self.first_after(|_| true)? else { return Ok(false) };
        // What it signed before a wipe proves nothing.
        let since = before.map_or(after.time, |it| it.time.min(after.time));
        Ok(signatures(self.disk).any(|it| it.record.height() > lost && it.time >= since))
    }

    /// Payloads are synced before each precommit. Times that go backwards prove nothing.
    fn in_payloads(&self) -> Result<bool, StoreError> {
        let before = self.before()?.map_or(Time::ZERO, |it| it.time);
        let Some(after) = self.first_after(|it| it.time > before)? else { return Ok(false) };
        let precommits = signatures(self.disk)
            .filter(|it| it.record.author().is_some_and(|(_, step)| step == Step::Precommit));
        let last = precommits.max_by_key(|it| (it.record.height(), it.record.round()));
        Ok(last.is_some_and(|it| it.time > after.time))
    }

    /// A height's openings are synced before its block is written.
    fn in_shares(&self) -> Result<bool, StoreError> {
        let height_of = |frame: &Frame| match codec::decode(&frame.body) {
            Ok(ShareRecord::Opened(it)) => Some(it.batch.height),
            _ => None,
        };
        let finalized = whole_records(self.disk, &BLOCKS).last().map_or(0, |it| it.record.height);
        Ok(self.first_after(|it| height_of(it).is_some_and(|it| it <= finalized))?.is_some())
    }

    /// A cut is synced at once, and so are accepted transactions, unless a cut comes next.
    fn in_proposer(&self) -> Result<bool, StoreError> {
        let data_end = self.frames.data_end()?;
        let mut accepted_end: Option<u64> = None;
        for frame in self.frames.surviving(self.offset) {
            let frame = frame?;
            let tag = self.byte(&frame, 0)?;
            let is_own_cut =
                |end: u64| end == frame.offset && tag.is_none_or(|it| it == PROPOSER_CUT);
            if accepted_end.is_some_and(|end| !is_own_cut(end))
                || (tag == Some(PROPOSER_CUT) && frame.end() < data_end)
            {
                return Ok(true);
            }
            if tag == Some(PROPOSER_ACCEPTED) {
                accepted_end = Some(frame.end());
            }
        }
        Ok(false)
    }

    fn before(&self) -> Result<Option<Frame>, StoreError> {
        Ok(match self.previous.map(|offset| self.frames.at(offset)).transpose()? {
            Some(Found::Frame(frame)) => Some(frame),
            _ => None,
        })
    }

    /// The first whole record after the hole that is wanted.
    fn first_after(&self, is_wanted: impl Fn(&Frame) -> bool) -> Result<Option<Frame>, StoreError> {
        let mut frames = self.frames.surviving(self.offset);
        frames.find(|it| it.as_ref().map_or(true, |it| it.is_whole() && is_wanted(it))).transpose()
    }

    /// A byte of a record's body, unless it may have been lost.
    fn byte(&self, frame: &Frame, place: usize) -> Result<Option<u8>, StoreError> {
        let offset = frame.body_offset() + place as u64;
        let is_lost = !frame.is_whole()
            && self.frames.zero_sectors(frame.offset..offset + 1)?.iter().any(|it| it.end > offset);
        Ok(frame.body.get(place).copied().filter(|_| !is_lost))
    }
}

fn framed_bytes(message: &ConsensusMessage) -> u64 {
    (HEAD_BYTES + codec::encode(message).len()) as u64
}

/// The records of another log, up to its first fault, which is for its own reader to judge.
fn whole_records<T: BorshDeserialize>(
    disk: &Disk,
    name: &Name<T>,
) -> impl Iterator<Item = Entry<T>> + use<T> {
    let places =
        layout::places(disk, name.0).unwrap_or_default().into_iter().filter(|it| !it.is_wiped);
    let files: Vec<Frames> =
        places.filter_map(|it| disk.open(&it.file(name.0)).ok().map(Frames)).collect();
    files.into_iter().flat_map(whole_records_in)
}

fn whole_records_in<T: BorshDeserialize>(frames: Frames) -> impl Iterator<Item = Entry<T>> {
    let mut next: u64 = START;
    std::iter::from_fn(move || match frames.at(next).ok()? {
        Found::Frame(frame) if frame.is_whole() => {
            next = frame.end();
            let record = codec::decode(&frame.body).ok()?;
            Some(Entry { offset: frame.offset, time: frame.time, record })
        }
        _ => None,
    })
}

fn wal_signatures(disk: &Disk) -> impl Iterator<Item = Entry<ConsensusMessage>> {
    whole_records(disk, &WAL).filter_map(|Entry { offset, time, record }| match record.event {
        WalEvent::Signed(record) => Some(Entry { offset, time, record }),
        _ => None,
    })
}

fn signatures(disk: &Disk) -> impl Iterator<Item = Entry<ConsensusMessage>> {
    whole_records(disk, &SIGNED).chain(wal_signatures(disk))
}
