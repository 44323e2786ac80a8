//! Reads a log's records as bytes, whole or damaged, and finds the next one after a hole.

use std::{io, ops::Range, sync::Arc};

use amp::{codec, effect::Time};

use super::{error::StoreError, format::HEAD_BYTES};
use crate::store::disk::{File, SECTOR};

const CHUNK_BYTES: u64 = 16 * 1024;

#[derive(Clone)]
pub struct Frames(pub Arc<File>);

/// A record whose header passes its checksum.
pub struct Frame {
    pub offset: u64,
    pub time: Time,
    pub body: Vec<u8>,
    /// The body's checksum XOR the one in the header.
    pub mismatch: u32,
}

pub enum Found {
    Frame(Frame),
    BadHeader([u8; HEAD_BYTES]),
    /// The file ends here, or before the record does.
    End,
}

impl Frame {
    pub fn body_offset(&self) -> u64 {
        self.offset + HEAD_BYTES as u64
    }

    pub fn end(&self) -> u64 {
        self.body_offset() + self.body.len() as u64
    }

    pub fn is_whole(&self) -> bool {
        self.mismatch == 0
    }
}

pub fn is_header(head: &[u8]) -> bool {
    crc32fast::hash(&head[..16]).to_le_bytes() == head[16..]
}

impl Frames {
    pub fn at(&self, offset: u64) -> Result<Found, StoreError> {
        let body_offset = offset + HEAD_BYTES as u64;
        let Some(rest) = self.0.length().checked_sub(body_offset) else { return Ok(Found::End) };
        let mut head = [0; HEAD_BYTES];
        self.io(self.0.read_at(offset, &mut head))?;
        if !is_header(&head) {
            return Ok(Found::BadHeader(head));
        }
        let (length, micros, body_check): (u32, u64, u32) =
            codec::decode(&head[..16]).map_err(|cause| self.damaged(offset, cause))?;
        if u64::from(length) > rest {
            return Ok(Found::End);
        }
        let body = self.bytes(body_offset..body_offset + u64::from(length))?;
        let mismatch = crc32fast::hash(&body) ^ body_check;
        Ok(Found::Frame(Frame { offset, time: Time::from_micros(micros), body, mismatch }))
    }

    /// Every record from `offset` on that still has its header.
    pub fn surviving(&self, mut offset: u64) -> impl Iterator<Item = Result<Frame, StoreError>> {
        let mut next = move || loop {
            match self.at(offset)? {
                Found::Frame(frame) => {
                    offset = frame.end();
                    return Ok(Some(frame));
                }
                Found::BadHeader(_) => offset = self.next_header(offset + 1)?,
                Found::End => return Ok(None),
            }
        };
        std::iter::from_fn(move || next().transpose())
    }

    /// The offset of the first valid header from `offset` on, or else the file's length.
    fn next_header(&self, offset: u64) -> Result<u64, StoreError> {
        let end = self.0.length();
        for start in (offset..end).step_by(CHUNK_BYTES as usize) {
            let chunk = self.bytes(start..end.min(start + CHUNK_BYTES + HEAD_BYTES as u64))?;
            let is_found = |head: &[u8]| head[..4] != [0; 4] && is_header(head);
            if let Some(place) = chunk.windows(HEAD_BYTES).position(is_found) {
                return Ok(start + place as u64);
            }
        }
        Ok(end)
    }

    /// The sectors of `record` that hold only zeros. The first counts from the start of the
    /// record, since all before that may have been synced.
    pub fn zero_sectors(&self, record: Range<u64>) -> Result<Vec<Range<u64>>, StoreError> {
        let end = record.end.next_multiple_of(SECTOR).min(self.0.length());
        let bytes = self.bytes(record.start..end)?;
        let sectors = (record.start / SECTOR..end.div_ceil(SECTOR))
            .map(|it| (it * SECTOR).max(record.start)..((it + 1) * SECTOR).min(end));
        let place = |offset: u64| (offset - record.start) as usize;
        Ok(sectors.filter(|it| is_zero(&bytes[place(it.start)..place(it.end)])).collect())
    }

    /// The file's length without the zeros at its end.
    pub fn data_end(&self) -> Result<u64, StoreError> {
        let mut end = self.0.length();
        while end > 0 {
            let start = end.saturating_sub(CHUNK_BYTES);
            if let Some(place) = self.bytes(start..end)?.iter().rposition(|byte| *byte != 0) {
                return Ok(start + place as u64 + 1);
            }
            end = start;
        }
        Ok(0)
    }

    pub fn bytes(&self, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        let mut bytes: Vec<u8> = vec![0; range.end.saturating_sub(range.start) as usize];
        self.io(self.0.read_at(range.start, &mut bytes)).map(|()| bytes)
    }

    pub fn damaged(&self, offset: u64, cause: impl ToString) -> StoreError {
        StoreError::Damaged { path: self.0.path.clone(), offset, cause: cause.to_string() }
    }

    pub fn io<V>(&self, result: io::Result<V>) -> Result<V, StoreError> {
        result.map_err(|cause| StoreError::Io { path: self.0.path.clone(), cause })
    }
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}
