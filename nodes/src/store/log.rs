//! A versioned, checksummed, append-only log of one type of record.
//!
//! ```text
//! file   = "amp-log\n"  version:u32  record*
//! record = length:u32  microseconds:u64  crc(body):u32  crc(these 16 bytes):u32  body
//! ```
//!
//! The version is the chain's format. Numbers are little-endian, and a body is Borsh.
//!
//! A power loss can cut short what was not synced,
//! or leave sectors of zeros in it; the log ends at the first record that it touched. Any other
//! damage is an error, because a record that was synced may stand for a signature that is out in
//! the world.

mod error;
mod format;
mod frames;
mod synced;
mod zeros;

use std::{marker::PhantomData, sync::Arc};

use amp::{codec, effect::Time, types::Format};
use borsh::{BorshDeserialize, BorshSerialize};
pub use error::StoreError;
use format::MAGIC;
pub use format::{Entry, START, frame};
use frames::{Found, Frame, Frames};
use synced::Hole;

use super::{disk::Disk, names::Name};

const BAD_HEADER: &str = "the record's header fails its checksum";
const BAD_BODY: &str = "the record fails its checksum";

pub struct Log<T> {
    /// Whether a hole in one log was synced can depend on the others.
    disk: Arc<Disk>,
    name: &'static str,
    frames: Frames,
    records: PhantomData<fn() -> T>,
}

impl<T: BorshSerialize + BorshDeserialize> Log<T> {
    /// Opens the log for reading, and changes nothing.
    pub fn open(disk: &Disk, name: &Name<T>) -> Result<Self, StoreError> {
        let file =
            disk.open(name.0).map_err(|cause| StoreError::Io { path: disk.path(name.0), cause })?;
        let frames = Frames(file);
        let log = Self { disk: Arc::new(disk.clone()), name: name.0, frames, records: PhantomData };
        let start = log.start()?;
        if frames::is_zero(&start) {
            let is_harmless = log.length() <= START || log.hole(START, None).can_be_rebuilt();
            return if is_harmless { Ok(log) } else { Err(log.damaged(0, "its start is zeros")) };
        }
        let (magic, version) = start.split_at(start.len().min(MAGIC.len()));
        if !MAGIC.starts_with(magic) {
            return Err(log.damaged(0, "this is not an amp-testnet log"));
        }
        match version.try_into().map(u32::from_le_bytes) {
            Ok(found) if Format::new(found).is_none() => {
                Err(StoreError::Format { path: log.frames.0.path.clone(), found })
            }
            _ => Ok(log),
        }
    }

    fn start(&self) -> Result<Vec<u8>, StoreError> {
        self.frames.bytes(0..self.length().min(START))
    }

    /// Opens or creates the log for writing. Shows every record to `visit`, cuts off what
    /// a crash damaged, and syncs the rest, since the node is about to act on it.
    pub fn recover(
        disk: &Disk,
        name: &Name<T>,
        mut visit: impl FnMut(Entry<T>) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let log = Self::open(disk, name)?;
        let is_zeroed = frames::is_zero(&log.start()?);
        if log.length() < START || is_zeroed {
            log.repair(0, is_zeroed)?;
            let version = disk.log_format().number().to_le_bytes();
            log.append_framed(&[MAGIC.as_slice(), &version].concat())?;
        }
        let mut reader = log.reader();
        reader.try_for_each(|entry| visit(entry?))?;
        log.repair(reader.offset, reader.has_met_zeros)?;
        log.sync()?;
        Ok(log)
    }

    /// Cuts off whatever there is from `offset` on.
    fn repair(&self, offset: u64, zeroed: bool) -> Result<(), StoreError> {
        let bytes = self.length() - offset;
        if bytes > 0 {
            let file = self.frames.0.path.display();
            tracing::warn!(%file, offset, bytes, zeroed, "repaired a torn last record");
            self.truncate(offset)?;
            self.disk.count_repair(zeroed);
        }
        Ok(())
    }

    pub fn reader(&self) -> Reader<T> {
        let (disk, frames) = (self.disk.clone(), self.frames.clone());
        Reader {
            log: Self { disk, name: self.name, frames, records: PhantomData },
            offset: START,
            previous: None,
            has_met_zeros: false,
            is_over: false,
        }
    }

    /// The record at an offset that `append` or a reader gave.
    pub fn read(&self, offset: u64) -> Result<Entry<T>, StoreError> {
        match self.frames.at(offset)? {
            Found::Frame(frame) if frame.is_whole() => self.decode(&frame),
            Found::Frame(_) => Err(self.damaged(offset, BAD_BODY)),
            Found::BadHeader(_) => Err(self.damaged(offset, BAD_HEADER)),
            Found::End => Err(self.damaged(offset, "the record is cut short")),
        }
    }

    fn decode(&self, Frame { offset, time, body, .. }: &Frame) -> Result<Entry<T>, StoreError> {
        let record = codec::decode(body).map_err(|cause| self.damaged(*offset, cause))?;
        Ok(Entry { offset: *offset, time: *time, record })
    }

    fn hole(&self, offset: u64, previous: Option<u64>) -> Hole<'_> {
        Hole { disk: &self.disk, name: self.name, frames: &self.frames, offset, previous }
    }

    /// Returns the record's offset.
    pub fn append(&self, record: &T, time: Time) -> Result<u64, StoreError> {
        let mut bytes: Vec<u8> = Vec::new();
        frame(record, time, &mut bytes);
        self.append_framed(&bytes)
    }

    pub fn append_framed(&self, bytes: &[u8]) -> Result<u64, StoreError> {
        self.frames.io(self.frames.0.append(bytes))
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.frames.io(self.frames.0.sync())
    }

    pub fn truncate(&self, offset: u64) -> Result<(), StoreError> {
        self.frames.io(self.frames.0.truncate(offset))
    }

    pub fn length(&self) -> u64 {
        self.frames.0.length()
    }

    pub fn damaged(&self, offset: u64, cause: impl ToString) -> StoreError {
        self.frames.damaged(offset, cause)
    }
}

/// Reads a log from the start, one record in memory at a time. It ends where recovery would cut
/// the log, and after the first error.
pub struct Reader<T> {
    log: Log<T>,
    /// Where the next record begins.
    pub offset: u64,
    previous: Option<u64>,
    has_met_zeros: bool,
    is_over: bool,
}

impl<T: BorshSerialize + BorshDeserialize> Reader<T> {
    fn read(&mut self) -> Result<Option<Entry<T>>, StoreError> {
        let (log, offset) = (&self.log, self.offset);
        if self.previous.is_none() && frames::is_zero(&log.start()?) {
            return Ok(None);
        }
        let (is_zeroed, cause) = match log.frames.at(offset)? {
            Found::End => return Ok(None),
            Found::Frame(frame) if frame.is_whole() => {
                let entry = log.decode(&frame)?;
                (self.previous, self.offset) = (Some(offset), frame.end());
                return Ok(Some(entry));
            }
            Found::Frame(frame) => (zeros::explain_body(&log.frames, log.name, &frame)?, BAD_BODY),
            Found::BadHeader(head) => {
                (zeros::explain_header(&log.frames, offset, head)?, BAD_HEADER)
            }
        };
        if !is_zeroed {
            return Err(log.damaged(offset, cause));
        }
        if log.hole(offset, self.previous).was_synced()? {
            return Err(log.damaged(offset, format!("{cause}, in a part that had been synced")));
        }
        self.has_met_zeros = true;
        Ok(None)
    }
}

impl<T: BorshSerialize + BorshDeserialize> Iterator for Reader<T> {
    type Item = Result<Entry<T>, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.is_over {
            return None;
        }
        let read = self.read().transpose();
        self.is_over = !matches!(read, Some(Ok(_)));
        read
    }
}

#[cfg(test)]
mod power_tests;
#[cfg(test)]
mod tests;
