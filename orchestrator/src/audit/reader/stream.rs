//! One validator's decisions, or its blocks, height by height.
//!
//! Within a segment, each record stands for the height after the one before, whatever it says. A
//! segment may begin anywhere: further on after a snapshot from peers, or at 1 after a wipe.

use std::iter::Peekable;

use amp::types::Height;
use amp_nodes::store::{
    Log, StoreError,
    log::{self, Entry, Reader},
};
use borsh::{BorshDeserialize, BorshSerialize};

pub struct Stream<T: BorshSerialize + BorshDeserialize> {
    records: Peekable<Reader<T>>,
    height_of: fn(&T) -> Height,
    /// The offsets of the records that may be of any height.
    beginnings: Vec<u64>,
    last: Height,
    end: u64,
}

impl<T: BorshSerialize + BorshDeserialize> Stream<T> {
    pub fn new(log: &Log<T>, from: u64, height_of: fn(&T) -> Height) -> Result<Self, StoreError> {
        log.require_from(from)?;
        let segments = log.places().into_iter().filter(|it| it.base > 0);
        let beginnings = segments.map(|it| it.base + log::START).chain((from > 0).then_some(from));
        let (records, end) = (log.reader_from(from).peekable(), log.length());
        Ok(Self { records, height_of, beginnings: beginnings.collect(), last: 0, end })
    }

    /// The height that the next record stands for. An error is due at once.
    pub fn next_height(&mut self) -> Option<Height> {
        Some(match self.records.peek()? {
            Ok(entry) if self.beginnings.contains(&entry.offset) => (self.height_of)(&entry.record),
            Ok(_) => self.last.saturating_add(1),
            Err(_) => 0,
        })
    }

    /// Takes the next record if it stands for an earlier height than `height`, and says which.
    pub fn take_before(&mut self, height: Height) -> Result<Option<(Height, T)>, StoreError> {
        let Some(next) = self.next_height().filter(|next| *next < height) else { return Ok(None) };
        Ok(self.take(next)?.map(|entry| (next, entry.record)))
    }

    pub fn take(&mut self, height: Height) -> Result<Option<Entry<T>>, StoreError> {
        if self.next_height() != Some(height) {
            return Ok(None);
        }
        self.last = height;
        self.records.next().transpose()
    }

    /// Where the first record that has not been taken begins.
    pub fn offset(&mut self) -> u64 {
        self.records.peek().map_or(self.end, |entry| entry.as_ref().map_or(0, |it| it.offset))
    }
}
