//! A versioned, checksummed, append-only log of one type of record.
//!
//! ```text
//! file   = "amp-log\n"  version:u32  record*
//! record = length:u32  microseconds:u64  crc(body):u32  crc(these 16 bytes):u32  body
//! ```
//!
//! Numbers are little-endian, and a body is Borsh. A crash can leave the last record short, or a
//! run of zeros in or after it; that is cut off. Any other damage is an error, because a record that
//! was synced may stand for a signature that is out in the world.

use std::{io, marker::PhantomData, path::PathBuf, sync::Arc};

use amp::{codec, effect::Time};
use borsh::{BorshDeserialize, BorshSerialize};

use super::disk::{Disk, File, SECTOR};

pub const FORMAT: u32 = 1;
const MAGIC: &[u8; 8] = b"amp-log\n";
/// Where the first record begins.
pub const START: u64 = 12;
const HEAD_BYTES: usize = 20;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: damaged at offset {offset}: {cause}", path.display())]
    Damaged { path: PathBuf, offset: u64, cause: String },
    #[error("{}: {}", path.display(), crate::home::unknown_format((*found).into(), FORMAT))]
    Format { path: PathBuf, found: u32 },
}

/// Names a log, and the type of its records.
pub struct Name<T>(pub &'static str, PhantomData<fn() -> T>);

impl<T> Name<T> {
    pub const fn new(file: &'static str) -> Self {
        Self(file, PhantomData)
    }
}

pub struct Entry<T> {
    pub offset: u64,
    /// When it was written, since the Unix epoch.
    pub time: Time,
    pub record: T,
}

pub struct Log<T> {
    file: Arc<File>,
    records: PhantomData<fn() -> T>,
}

/// Appends the framed form of `record` to `bytes`.
pub fn frame<T: BorshSerialize>(record: &T, time: Time, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend([0; HEAD_BYTES]);
    codec::encode_into(record, bytes);
    let (head, body) = bytes[start..].split_at_mut(HEAD_BYTES);
    let fields = (body.len() as u32, time.as_micros() as u64, crc32fast::hash(body));
    codec::encode_into(&fields, &mut &mut head[..16]);
    let check = crc32fast::hash(&head[..16]);
    head[16..].copy_from_slice(&check.to_le_bytes());
}

impl<T: BorshSerialize + BorshDeserialize> Log<T> {
    /// Opens the log for reading, and changes nothing.
    pub fn open(disk: &Disk, name: &Name<T>) -> Result<Self, StoreError> {
        let file =
            disk.open(name.0).map_err(|cause| StoreError::Io { path: disk.path(name.0), cause })?;
        let log = Self { file, records: PhantomData };
        let mut start = [0; START as usize];
        let present = &mut start[..log.length().min(START) as usize];
        log.io(log.file.read_at(0, present))?;
        if !MAGIC.starts_with(&present[..present.len().min(MAGIC.len())]) {
            return Err(log.damaged(0, "this is not an amp-testnet log"));
        }
        let found = u32::from_le_bytes([start[8], start[9], start[10], start[11]]);
        if log.length() >= START && found != FORMAT {
            return Err(StoreError::Format { path: log.file.path.clone(), found });
        }
        Ok(log)
    }

    /// Opens or creates the log for writing. Shows every record to `visit`, cuts off a torn
    /// tail, and syncs the rest, since the node is about to act on it.
    pub fn recover(
        disk: &Disk,
        name: &Name<T>,
        mut visit: impl FnMut(Entry<T>) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let log = Self::open(disk, name)?;
        if log.length() < START {
            if log.length() > 0 {
                log.truncate(0)?;
            }
            log.append_framed(&[MAGIC.as_slice(), &FORMAT.to_le_bytes()].concat())?;
        }
        let mut reader = log.reader();
        reader.try_for_each(|entry| visit(entry?))?;
        let (offset, bytes) = (reader.offset, log.length() - reader.offset);
        if bytes > 0 {
            tracing::warn!(file = %log.file.path.display(), offset, bytes, "repaired a torn last record");
            log.truncate(offset)?;
        }
        log.sync()?;
        Ok(log)
    }

    pub fn reader(&self) -> Reader<T> {
        Reader {
            log: Self { file: self.file.clone(), records: PhantomData },
            offset: START,
            is_over: false,
        }
    }

    /// The record at an offset that `append` or a reader gave.
    pub fn read(&self, offset: u64) -> Result<Entry<T>, StoreError> {
        let entry = self.read_whole(offset)?.map(|(entry, _)| entry);
        entry.ok_or_else(|| self.damaged(offset, "the record is cut short"))
    }

    /// The record at `offset` and the offset of the next, or `None` at the end or at a torn tail.
    fn read_whole(&self, offset: u64) -> Result<Option<(Entry<T>, u64)>, StoreError> {
        let body_offset = offset + HEAD_BYTES as u64;
        let Some(rest) = self.length().checked_sub(body_offset) else { return Ok(None) };
        let mut head = [0; HEAD_BYTES];
        self.io(self.file.read_at(offset, &mut head))?;
        let (length, micros, body_check, head_check): (u32, u64, u32, u32) =
            codec::decode(&head).map_err(|cause| self.damaged(offset, cause))?;
        if crc32fast::hash(&head[..16]) != head_check {
            let damage = self.damaged(offset, "the record's header fails its checksum");
            return if self.is_zero_from(offset)? { Ok(None) } else { Err(damage) };
        }
        if u64::from(length) > rest {
            return Ok(None);
        }
        let mut body: Vec<u8> = vec![0; length as usize];
        self.io(self.file.read_at(body_offset, &mut body))?;
        if crc32fast::hash(&body) != body_check {
            // A power loss can leave a file long enough, and its last sectors unwritten.
            let last_sector = (body_offset + u64::from(length)).saturating_sub(1) / SECTOR * SECTOR;
            if last_sector >= body_offset && self.is_zero_from(last_sector)? {
                return Ok(None);
            }
            return Err(self.damaged(offset, "the record fails its checksum"));
        }
        let record = codec::decode(&body).map_err(|cause| self.damaged(offset, cause))?;
        let entry = Entry { offset, time: Time::from_micros(micros), record };
        Ok(Some((entry, body_offset + u64::from(length))))
    }

    fn is_zero_from(&self, offset: u64) -> Result<bool, StoreError> {
        let (mut chunk, end) = ([0; 4096], self.length());
        for at in (offset..end).step_by(chunk.len()) {
            let chunk = &mut chunk[..(end - at).min(4096) as usize];
            self.io(self.file.read_at(at, chunk))?;
            if chunk.iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the record's offset.
    pub fn append(&self, record: &T, time: Time) -> Result<u64, StoreError> {
        let mut bytes: Vec<u8> = Vec::new();
        frame(record, time, &mut bytes);
        self.append_framed(&bytes)
    }

    pub fn append_framed(&self, bytes: &[u8]) -> Result<u64, StoreError> {
        self.io(self.file.append(bytes))
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.io(self.file.sync())
    }

    pub fn truncate(&self, offset: u64) -> Result<(), StoreError> {
        self.io(self.file.truncate(offset))
    }

    pub fn length(&self) -> u64 {
        self.file.length()
    }

    pub fn damaged(&self, offset: u64, cause: impl ToString) -> StoreError {
        StoreError::Damaged { path: self.file.path.clone(), offset, cause: cause.to_string() }
    }

    fn io<V>(&self, result: io::Result<V>) -> Result<V, StoreError> {
        result.map_err(|cause| StoreError::Io { path: self.file.path.clone(), cause })
    }
}

/// Reads a log from the start, one record in memory at a time. It ends at a torn tail, and after
/// the first error.
pub struct Reader<T> {
    log: Log<T>,
    /// Where the next record begins.
    pub offset: u64,
    is_over: bool,
}

impl<T: BorshSerialize + BorshDeserialize> Iterator for Reader<T> {
    type Item = Result<Entry<T>, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.is_over {
            return None;
        }
        let read = self.log.read_whole(self.offset).transpose();
        self.is_over = !matches!(read, Some(Ok(_)));
        Some(read?.map(|(entry, next)| {
            self.offset = next;
            entry
        }))
    }
}

#[cfg(test)]
mod tests;
