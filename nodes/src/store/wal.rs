//! The write-ahead log, and the lasting record of all that a validator signed.
//!
//! Only the WAL is synced before a signature leaves. The record of signatures is synced before the
//! WAL starts over, and is topped up from the WAL after a crash, so between them nothing is lost.

use amp::{
    effect::Time,
    types::{ConsensusMessage, Height, WalEntry, WalEvent},
};

use super::{
    disk::Disk,
    log::{self, Log, StoreError},
    names::{SIGNED, WAL},
};
use crate::limits;

pub struct Wal {
    entries: Log<WalEntry>,
    signed: Log<ConsensusMessage>,
    /// Entries since the last sync. Nothing that was signed depends on them yet.
    unwritten: Vec<u8>,
    unwritten_signed: Vec<u8>,
    highest: Height,
    /// The highest height of any signature that was ever in the record.
    highest_signed: Height,
}

impl Wal {
    /// Gives `restore` every entry for a height above `decided`.
    pub fn recover(
        disk: &Disk,
        decided: Height,
        mut restore: impl FnMut(WalEntry),
    ) -> Result<Self, StoreError> {
        let (mut highest, mut unrecorded): (Height, Vec<(ConsensusMessage, Time)>) =
            (0, Vec::new());
        let entries = Log::recover(disk, &WAL, |entry| {
            highest = highest.max(entry.record.height);
            if let WalEvent::Signed(message) = &entry.record.event {
                unrecorded.push((message.clone(), entry.time));
            }
            if entry.record.height > decided {
                restore(entry.record);
            }
            Ok(())
        })?;
        let mut highest_signed: Height = 0;
        let signed = Log::recover(disk, &SIGNED, |entry| {
            let (height, message) = (entry.record.height(), entry.record);
            highest_signed = highest_signed.max(height);
            if let Some(place) = unrecorded.iter().position(|(other, _)| *other == message) {
                unrecorded.remove(place);
            } else if height > decided {
                // The WAL has lost this one. It binds the validator all the same.
                restore(WalEntry { height, event: WalEvent::Signed(message) });
            }
            Ok(())
        })?;
        // The WAL may go further back than the record, once that is pruned.
        let pruned: Height = signed.place_of(0).after;
        for (message, time) in unrecorded.into_iter().filter(|it| it.0.height() > pruned) {
            highest_signed = highest_signed.max(message.height());
            signed.append(&message, time)?;
        }
        let (unwritten, unwritten_signed) = (Vec::new(), Vec::new());
        Ok(Self { entries, signed, unwritten, unwritten_signed, highest, highest_signed })
    }

    /// The record of signatures.
    pub fn signed(&self) -> &Log<ConsensusMessage> {
        &self.signed
    }

    /// Begins a new segment of that record. After a wipe, it has signatures far past `decided`.
    pub fn roll(&self, decided: Height) -> Result<(), StoreError> {
        self.signed.roll(decided.max(self.highest_signed))
    }

    pub fn append(&mut self, entry: &WalEntry, now: Time) {
        self.highest = self.highest.max(entry.height);
        log::frame(entry, now, &mut self.unwritten);
        if let WalEvent::Signed(message) = &entry.event {
            self.highest_signed = self.highest_signed.max(entry.height);
            log::frame(message, now, &mut self.unwritten_signed);
        }
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.entries.append_framed(&self.unwritten)?;
        self.unwritten.clear();
        self.unwritten.shrink_to(limits::WAL_BUFFER_BYTES);
        self.entries.sync()?;
        self.signed.append_framed(&std::mem::take(&mut self.unwritten_signed)).map(drop)
    }

    /// Lets go of what no restart will need, now that `decided` is durable.
    /// On a chain that `is_idle` it does so at once: that costs no time there, and keeps it small.
    pub fn release(&mut self, decided: Height, is_idle: bool) -> Result<(), StoreError> {
        if self.highest <= decided && self.unwritten_signed.is_empty() {
            self.unwritten.clear();
            if self.entries.length() >= if is_idle { log::START + 1 } else { limits::WAL_BYTES } {
                self.signed.sync()?;
                self.entries.truncate(log::START)?;
            }
        }
        Ok(())
    }
}
