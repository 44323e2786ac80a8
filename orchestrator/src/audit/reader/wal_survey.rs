//! A first reading of a validator's WAL. Each pass makes one, so it decodes no more than it must.

use std::io::{self, Read, Write};

use amp::{
    codec,
    effect::Time,
    types::{ConsensusMessage, Height, WalEvent},
};
use amp_nodes::store::{Disk, Log, Name, StoreError, WAL, log::Entry};
use borsh::{BorshDeserialize, BorshSerialize};

/// A [`WalEntry`](amp::types::WalEntry) whose event is still encoded.
struct Skimmed {
    height: Height,
    event: Vec<u8>,
}

impl BorshSerialize for Skimmed {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        self.height.serialize(out).and_then(|()| out.write_all(&self.event))
    }
}

impl BorshDeserialize for Skimmed {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (height, mut event) = (Height::deserialize_reader(input)?, Vec::new());
        input.read_to_end(&mut event).map(|_| Self { height, event })
    }
}

#[derive(Default)]
pub struct WalSurvey {
    /// The validator's own messages, by height.
    pub signed: Vec<(ConsensusMessage, Time)>,
    /// Where the first entry is that no earlier pass has read.
    pub first_unread: Option<u64>,
}

impl WalSurvey {
    /// Earlier passes have read the entries up to the height `resumed`, and the validator's own
    /// messages up to `decided`. Each is 0 if there was no such pass.
    pub fn of(
        disk: &Disk,
        (resumed, decided): (Height, Height),
        is_live: bool,
    ) -> Result<Self, StoreError> {
        let (wal, mut this) = (Log::open(disk, &Name::<Skimmed>::new(WAL.0))?, Self::default());
        let is_past = |height: Height, read: Height| read == 0 || height > read;
        let mut visit = |Entry { offset, time, record }: Entry<Skimmed>| {
            if is_past(record.height, resumed) {
                this.first_unread.get_or_insert(offset);
            }
            if is_past(record.height, decided.min(resumed))
                && let WalEvent::Signed(message) =
                    codec::decode(&record.event).map_err(|cause| wal.damaged(offset, cause))?
                && is_past(message.height(), decided)
            {
                this.signed.push((message, time));
            }
            Ok(())
        };
        match wal.reader().try_for_each(|entry| visit(entry?)) {
            Err(error) if !is_live => return Err(error),
            _ => this.signed.sort_by_key(|(message, _)| message.height()),
        }
        Ok(this)
    }
}
