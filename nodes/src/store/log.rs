//! A versioned, checksummed, append-only log of one type of record.
//!
//! It is a row of files, or segments, so that it can be pruned from its start. An offset keeps its
//! meaning whatever is pruned. Only the last segment is written to, and the others are synced whole.

mod error;
mod format;
mod frames;
mod segment;
mod synced;
mod zeros;

use std::{collections::VecDeque, io::ErrorKind};

use super::layout;
pub use super::layout::Place;
use amp::{effect::Time, types::Height};
use borsh::{BorshDeserialize, BorshSerialize};
pub use error::StoreError;
pub(super) use format::HEAD_BYTES;
pub use format::{Entry, START, frame};
use parking_lot::RwLock;
pub(super) use segment::Segment;
use segment::SegmentReader;

use super::{disk::Disk, names::Name};
use crate::limits;

pub struct Log<T> {
    disk: Disk,
    name: &'static str,
    /// There is always one.
    segments: RwLock<Vec<(Place, Segment<T>)>>,
}

fn end_of<T: BorshSerialize + BorshDeserialize>((place, segment): &(Place, Segment<T>)) -> u64 {
    place.base + segment.length()
}

impl<T: BorshSerialize + BorshDeserialize> Log<T> {
    /// Opens the log for reading, and changes nothing. What was wiped is left out, unless the disk
    /// is one that shows it.
    pub fn open(disk: &Disk, name: &Name<T>) -> Result<Self, StoreError> {
        let name: &'static str = name.0;
        let all: Vec<Place> = layout::places(disk, name).map_err(|it| disk.error(name, it))?;
        let mut segments: Vec<(Place, Segment<T>)> = Vec::new();
        for place in all.iter().filter(|it| !it.is_wiped || disk.shows_wiped()) {
            match Segment::open(disk, name, (&place.file(name), place.after)) {
                // Its node has just pruned it.
                Err(StoreError::Io { cause, .. }) if cause.kind() == ErrorKind::NotFound => {}
                opened => segments.push((place.clone(), opened?)),
            }
        }
        if segments.is_empty() {
            let wiped_end = |it: &Place| Ok(it.base + disk.length_of(&it.file(name))?.max(1));
            let end = all.last().map_or(Ok(0), wiped_end).map_err(|it| disk.error(name, it))?;
            let place = Place::following(end, 0);
            segments.push((place.clone(), Segment::open(disk, name, (&place.file(name), 0))?));
        }
        Ok(Self { disk: disk.clone(), name, segments: RwLock::new(segments) })
    }

    /// Opens or creates the log for writing. Shows every record to `visit`, cuts off what
    /// a crash damaged, and syncs the rest, since the node is about to act on it.
    pub fn recover(
        disk: &Disk,
        name: &Name<T>,
        mut visit: impl FnMut(Entry<T>) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        Self::recover_by_segment(disk, name, |_, entry| visit(entry))
    }

    /// Like [`Log::recover`], but `visit` is also told the height after which each record's segment
    /// was begun.
    pub fn recover_by_segment(
        disk: &Disk,
        name: &Name<T>,
        mut visit: impl FnMut(Height, Entry<T>) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let log = Self::open(disk, name)?;
        let mut reader = log.reader();
        let last = reader.rest.pop_back().map_or_else(|| log.last(), |it| (it.0, it.1.log));
        reader.is_all_closed = true;
        while let Some(entry) = reader.next().transpose()? {
            visit(log.segment_at(entry.offset).0.after, entry)?;
        }
        let (Place { base, after, .. }, segment) = last;
        segment.recover(|entry| visit(after, Entry { offset: base + entry.offset, ..entry }))?;
        Ok(log)
    }

    fn last(&self) -> (Place, Segment<T>) {
        self.segment_at(u64::MAX)
    }

    fn segment_at(&self, offset: u64) -> (Place, Segment<T>) {
        let segments = self.segments.read();
        segments[segments.partition_point(|it| it.0.base <= offset).saturating_sub(1)].clone()
    }

    pub fn reader(&self) -> Reader<T> {
        self.reader_from(0)
    }

    /// Begins at an offset that a reader gave, or with the oldest record that is kept after it.
    pub fn reader_from(&self, offset: u64) -> Reader<T> {
        let (first, segments) = (self.segment_at(offset).0.base, self.segments.read());
        let open = |(place, segment): &(Place, Segment<T>)| {
            let mut reader = segment.reader();
            reader.offset = offset.saturating_sub(place.base).max(START);
            (place.clone(), reader)
        };
        let rest = segments.iter().filter(|it| it.0.base >= first).map(open).collect();
        Reader { rest, offset: offset.max(first + START), is_all_closed: false }
    }

    /// The record at an offset that `append` or a reader gave, unless it is pruned.
    pub fn read(&self, offset: u64) -> Result<Option<Entry<T>>, StoreError> {
        let (place, segment) = self.segment_at(offset);
        let entry = offset.checked_sub(place.base).map(|it| segment.read(it)).transpose()?;
        Ok(entry.map(|entry| Entry { offset, ..entry }))
    }

    /// Returns the record's offset.
    pub fn append(&self, record: &T, time: Time) -> Result<u64, StoreError> {
        let (place, segment) = self.last();
        Ok(place.base + segment.append(record, time)?)
    }

    pub fn append_framed(&self, bytes: &[u8]) -> Result<u64, StoreError> {
        let (place, segment) = self.last();
        Ok(place.base + segment.append_framed(bytes)?)
    }

    /// See [`File::write_ahead`](super::disk::File::write_ahead).
    pub fn write_ahead(&self, offset: u64) {
        let (place, segment) = self.last();
        segment.frames.0.write_ahead(offset.saturating_sub(place.base));
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.last().1.sync()
    }

    pub fn truncate(&self, offset: u64) -> Result<(), StoreError> {
        let (place, segment) = self.segment_at(offset);
        while let Some((later, _)) = self.segments.write().pop_if(|it| it.0.base > place.base) {
            self.remove(&later)?;
            self.disk.sync_names().map_err(|cause| self.disk.error(self.name, cause))?;
        }
        segment.truncate(offset.saturating_sub(place.base).max(START))
    }

    /// The offset at which the next record goes.
    pub fn length(&self) -> u64 {
        end_of(&self.last())
    }

    pub fn damaged(&self, offset: u64, cause: impl ToString) -> StoreError {
        let (place, segment) = self.segment_at(offset);
        segment.damaged(offset.saturating_sub(place.base), cause)
    }

    /// Its segments, in order.
    pub fn places(&self) -> Vec<Place> {
        self.segments.read().iter().map(|(place, _)| place.clone()).collect()
    }

    /// Fails unless the log still has everything from `offset` on.
    pub fn require_from(&self, offset: u64) -> Result<(), StoreError> {
        let (first, segments) = (self.segment_at(offset).0.base, self.segments.read().clone());
        let mut end: u64 = first.min(offset);
        for segment @ (place, _) in segments.iter().filter(|it| it.0.base >= first) {
            if place.base > end.next_multiple_of(layout::ALIGNMENT) {
                return Err(StoreError::Missing {
                    path: self.disk.path(self.name),
                    before: place.after,
                });
            }
            end = end_of(segment).max(place.base + 1);
        }
        match offset <= end {
            true => Ok(()),
            false => {
                Err(self.damaged(offset, "the log ends before the part that was audited does"))
            }
        }
    }

    /// The segment that holds what was written on the way to `height`.
    pub fn place_of(&self, height: Height) -> Place {
        let segments = self.segments.read();
        segments.iter().rfind(|it| it.0.after < height).unwrap_or(&segments[0]).0.clone()
    }

    /// Whether a log that keeps `retain` heights should begin a segment after `height`.
    pub fn is_due_to_roll(&self, height: Height, retain: Height) -> bool {
        height >= self.last().0.after + retain / 4 && self.segments.read().len() < limits::SEGMENTS
    }

    /// Begins a new segment. All that is in the log so far is about `after`, or earlier heights.
    pub fn roll(&self, after: Height) -> Result<(), StoreError> {
        let last = self.last();
        if after > last.0.after {
            last.1.sync()?;
            let place = Place::following(end_of(&last), after);
            let segment = Segment::open(&self.disk, self.name, (&place.file(self.name), after))?;
            segment.recover(|_| Ok(()))?;
            self.segments.write().push((place, segment));
        }
        Ok(())
    }

    /// Whether the first segment is about heights up to `through`, and ends by the offset `audited`.
    pub fn can_prune(&self, through: Height, audited: u64) -> bool {
        self.segments.read().get(1).is_some_and(|it| it.0.after <= through && it.0.base <= audited)
    }

    /// Deletes such segments, and what was wiped before them. Returns how many there were.
    pub fn prune(&self, through: Height, audited: u64) -> Result<usize, StoreError> {
        let mut count: usize = 0;
        while self.can_prune(through, audited) {
            let all = layout::places(&self.disk, self.name);
            let all = all.map_err(|cause| self.disk.error(self.name, cause))?;
            all.iter().filter(|it| it.is_wiped).try_for_each(|it| self.remove(it))?;
            let (place, _) = self.segments.write().remove(0);
            self.remove(&place)?;
            count += 1;
        }
        Ok(count)
    }

    fn remove(&self, place: &Place) -> Result<(), StoreError> {
        let file = place.file(self.name);
        self.disk.remove(&file).map_err(|cause| self.disk.error(&file, cause))
    }
}

/// Takes a log from its node, which starts a new one where that ends.
pub(super) fn set_aside(disk: &Disk, name: &'static str) -> Result<(), StoreError> {
    let places = layout::places(disk, name).map_err(|cause| disk.error(name, cause))?;
    for place in places.into_iter().filter(|it| !it.is_wiped) {
        let (from, to) = (place.file(name), Place { is_wiped: true, ..place }.file(name));
        let synced = disk.open(&from).and_then(|file| file.sync());
        synced.and_then(|()| disk.rename(&from, &to)).map_err(|cause| disk.error(&from, cause))?;
    }
    Ok(())
}

/// Reads a log, one record in memory at a time. It ends where recovery would cut the log, and after
/// the first error.
pub struct Reader<T> {
    rest: VecDeque<(Place, SegmentReader<T>)>,
    /// Where the last record that was read ends.
    pub offset: u64,
    /// Whether a segment comes after those in `rest`.
    is_all_closed: bool,
}

impl<T: BorshSerialize + BorshDeserialize> Iterator for Reader<T> {
    type Item = Result<Entry<T>, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let is_closed = self.rest.len() > 1 || self.is_all_closed;
            let (place, reader) = self.rest.front_mut()?;
            let error = match reader.next() {
                Some(Ok(entry)) => {
                    self.offset = place.base + reader.offset;
                    return Some(Ok(Entry { offset: place.base + entry.offset, ..entry }));
                }
                Some(Err(error)) => error,
                None if is_closed && !place.is_wiped && reader.offset < reader.log.length() => {
                    reader.log.damaged(reader.offset, "the segment was synced, and is not whole")
                }
                None => {
                    self.rest.pop_front();
                    continue;
                }
            };
            self.rest.clear();
            return Some(Err(error));
        }
    }
}

#[cfg(test)]
mod power_tests;
#[cfg(test)]
mod tests;
