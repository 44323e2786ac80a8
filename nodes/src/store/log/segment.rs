//! One file of a log.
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

use std::{marker::PhantomData, sync::Arc};

use amp::{
    codec,
    effect::Time,
    types::{Format, Height},
};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    error::StoreError,
    format::{Entry, MAGIC, START, frame},
    frames::{self, Found, Frame, Frames},
    synced::Hole,
    zeros,
};
use crate::store::disk::Disk;

const BAD_HEADER: &str = "the record's header fails its checksum";
const BAD_BODY: &str = "the record fails its checksum";

pub struct Segment<T> {
    /// Whether a hole in one log was synced can depend on the others.
    disk: Arc<Disk>,
    name: &'static str,
    /// It was begun once this height was decided.
    after: Height,
    pub(super) frames: Frames,
    records: PhantomData<fn() -> T>,
}

impl<T> Clone for Segment<T> {
    fn clone(&self) -> Self {
        Self { disk: self.disk.clone(), frames: self.frames.clone(), ..*self }
    }
}

impl<T: BorshSerialize + BorshDeserialize> Segment<T> {
    /// Opens `file`, which is part of the log `name`, for reading, and changes nothing.
    pub fn open(
        disk: &Disk,
        name: &'static str,
        (file, after): (&str, Height),
    ) -> Result<Self, StoreError> {
        let frames = Frames(disk.open(file).map_err(|cause| disk.error(file, cause))?);
        let log = Self { disk: Arc::new(disk.clone()), name, after, frames, records: PhantomData };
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

    /// Makes the file ready for writing. Shows every record to `visit`, cuts off what a crash
    /// damaged, and syncs the rest, since the node is about to act on it.
    pub fn recover(
        &self,
        mut visit: impl FnMut(Entry<T>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let (log, disk) = (self, &self.disk);
        let is_zeroed = frames::is_zero(&log.start()?);
        if log.length() < START || is_zeroed {
            log.repair(0, is_zeroed)?;
            let version = disk.log_format().number().to_le_bytes();
            log.append_framed(&[MAGIC.as_slice(), &version].concat())?;
        }
        let mut reader = log.reader();
        reader.try_for_each(|entry| visit(entry?))?;
        log.repair(reader.offset, reader.has_met_zeros)?;
        log.sync()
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

    pub fn reader(&self) -> SegmentReader<T> {
        SegmentReader {
            log: self.clone(),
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
        Hole {
            disk: &self.disk,
            name: self.name,
            after: self.after,
            frames: &self.frames,
            offset,
            previous,
        }
    }

    /// Returns the record's offset.
    pub fn append(&self, record: &T, time: Time) -> Result<u64, StoreError> {
        let mut bytes: Vec<u8> = Vec::with_capacity(codec::USUAL_BYTES);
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

/// Reads a file from the start, one record in memory at a time. It ends where recovery would cut
/// the log, and after the first error.
pub struct SegmentReader<T> {
    pub log: Segment<T>,
    /// Where the next record begins.
    pub offset: u64,
    previous: Option<u64>,
    has_met_zeros: bool,
    is_over: bool,
}

impl<T: BorshSerialize + BorshDeserialize> SegmentReader<T> {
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

impl<T: BorshSerialize + BorshDeserialize> Iterator for SegmentReader<T> {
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
