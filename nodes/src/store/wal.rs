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
        let signed = Log::recover(disk, &SIGNED, |entry| {
            let (height, message) = (entry.record.height(), entry.record);
            if let Some(place) = unrecorded.iter().position(|(other, _)| *other == message) {
                unrecorded.remove(place);
            } else if height > decided {
                // The WAL has lost this one. It binds the validator all the same.
                restore(WalEntry { height, event: WalEvent::Signed(message) });
            }
            Ok(())
        })?;
        for (message, time) in unrecorded {
            signed.append(&message, time)?;
        }
        Ok(Self { entries, signed, unwritten: Vec::new(), unwritten_signed: Vec::new(), highest })
    }

    pub fn append(&mut self, entry: &WalEntry, now: Time) {
        self.highest = self.highest.max(entry.height);
        log::frame(entry, now, &mut self.unwritten);
        if let WalEvent::Signed(message) = &entry.event {
            log::frame(message, now, &mut self.unwritten_signed);
        }
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.entries.append_framed(&std::mem::take(&mut self.unwritten))?;
        self.entries.sync()?;
        self.signed.append_framed(&std::mem::take(&mut self.unwritten_signed)).map(drop)
    }

    /// Lets go of what no restart will need, now that `decided` is durable.
    pub fn release(&mut self, decided: Height) -> Result<(), StoreError> {
        if self.highest <= decided && self.unwritten_signed.is_empty() {
            self.unwritten.clear();
            if self.entries.length() >= limits::WAL_BYTES {
                self.signed.sync()?;
                self.entries.truncate(log::START)?;
            }
        }
        Ok(())
    }
}
