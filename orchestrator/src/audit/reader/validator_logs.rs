//! The logs of one validator, up to the height at which it turned Byzantine, if it did.

use std::{collections::BTreeMap, iter::Peekable};

use amp::{
    crypto::PayloadId,
    effect::Time,
    limits,
    types::{
        Block, ConsensusMessage, Decision, Height, NodeName, Payload, PayloadRecord, ShareRecord,
        ValidatorId, WalEntry, WalEvent,
    },
};
use amp_nodes::store::{
    BLOCKS, DECISIONS, Disk, Log, PAYLOADS, SHARES, SIGNED, StoreError, WAL,
    log::{Entry, Reader},
};

use crate::audit::{
    incarnations::{self, Incarnation, Incarnations},
    index::{ScratchIndex, Table, key_at, key_of},
    input::AuditInput,
};

/// A [`Table::Copy`] has the validator's place above this many bits of offset.
pub const OFFSET_BITS: u32 = 56;

pub struct ValidatorLogs<'a> {
    pub name: NodeName,
    pub id: ValidatorId,
    pub disk: &'a Disk,
    /// The last height at which it is correct.
    pub until: Height,
    pub incarnations: Incarnations,
    /// The last block that has been read, and when the validator wrote it.
    pub finalized: Height,
    pub finalized_time: Time,
    /// The payloads of its own whose bytes do not match their header.
    pub corrupt: Vec<PayloadId>,
    /// The highest height at which it signed in each incarnation.
    pub signed_heights: BTreeMap<Incarnation, Height>,
    /// Whether it left the chain that the others are on. Its later heights are not read.
    pub has_forked: bool,
    pub payloads: Log<PayloadRecord>,
    /// Only a chain that takes sealed transactions has it.
    pub shares: Option<Log<ShareRecord>>,
    /// Signed messages in the WAL. After a power loss, the last of them are nowhere else.
    pub in_wal: Vec<(ConsensusMessage, Time)>,
    in_wal_read: usize,
    blocks: Reader<Block>,
    decisions: Reader<Decision>,
    signed: Peekable<Reader<ConsensusMessage>>,
    wal: Peekable<Reader<WalEntry>>,
}

/// A validator's messages, up to some height.
#[derive(Default)]
pub struct Messages {
    pub signed: Vec<ConsensusMessage>,
    /// When it logged each of those, in milliseconds.
    pub signed_ms: Vec<u128>,
    pub wal: Vec<WalEntry>,
}

impl<'a> ValidatorLogs<'a> {
    /// A running node may start its WAL over as we read, having recorded all that it signed.
    pub fn open(
        name: NodeName,
        disk: &'a Disk,
        input: &AuditInput,
        is_live: bool,
    ) -> Result<Self, StoreError> {
        let (signed, wal) = (Log::open(disk, &SIGNED)?, Log::open(disk, &WAL)?);
        let mut in_wal: Vec<(ConsensusMessage, Time)> = Vec::new();
        for entry in wal.reader() {
            match entry {
                Err(_) if is_live => break,
                Err(error) => return Err(error),
                Ok(Entry {
                    time, record: WalEntry { event: WalEvent::Signed(it), .. }, ..
                }) => {
                    in_wal.push((it, time));
                }
                Ok(_) => {}
            }
        }
        in_wal.sort_by_key(|(message, _)| message.height());
        Ok(Self {
            name,
            id: ValidatorId(name.index),
            disk,
            until: input.journal.correct_until(name),
            finalized: 0,
            finalized_time: Time::ZERO,
            corrupt: Vec::new(),
            signed_heights: BTreeMap::new(),
            has_forked: false,
            blocks: Log::open(disk, &BLOCKS)?.reader(),
            decisions: Log::open(disk, &DECISIONS)?.reader(),
            payloads: Log::open(disk, &PAYLOADS)?,
            shares: input.genesis.sealing.as_ref().map(|_| Log::open(disk, &SHARES)).transpose()?,
            incarnations: Incarnations::read(disk, &input.genesis)?,
            signed: signed.reader().peekable(),
            wal: wal.reader().peekable(),
            in_wal,
            in_wal_read: 0,
        })
    }

    pub fn is_always_correct(&self) -> bool {
        self.until == Height::MAX
    }

    /// A Byzantine node's logs need not be readable, so only a correct node's errors count.
    pub fn ignore_error_if_faulty(
        &self,
        outcome: Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        if self.is_always_correct() { outcome } else { Ok(()) }
    }

    /// Reads with `read`. If the node turned Byzantine, an error only ends the reading of its logs.
    pub fn read<T: Default>(
        &mut self,
        height: Height,
        read: impl FnOnce(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if height > self.until {
            return Ok(T::default());
        }
        read(self).or_else(|error| {
            self.ignore_error_if_faulty(Err(error))?;
            self.until = height - 1;
            Ok(T::default())
        })
    }

    pub fn next_height(&mut self) -> Result<(Option<Decision>, Option<Block>), StoreError> {
        let (decision, block) =
            (self.decisions.next().transpose()?, self.blocks.next().transpose()?);
        self.finalized_time = block.as_ref().map_or(self.finalized_time, |it| it.time);
        Ok((decision.map(|it| it.record), block.map(|it| it.record)))
    }

    pub fn messages_to(&mut self, height: Height, is_live: bool) -> Result<Messages, StoreError> {
        let (last, mut messages) = (height.min(self.until), Messages::default());
        while let Some(entry) =
            self.signed.next_if(|it| it.as_ref().map_or(true, |it| it.record.height() <= last))
        {
            let Entry { offset, time, record } = entry?;
            let highest =
                self.signed_heights.entry(self.incarnations.of_signed_record(offset)).or_default();
            *highest = record.height().max(*highest);
            messages.signed.push(record);
            messages.signed_ms.push(time.as_millis());
        }
        while let Some((message, time)) =
            self.in_wal.get(self.in_wal_read).filter(|(it, _)| it.height() <= last)
        {
            self.in_wal_read += 1;
            if !messages.signed.contains(message) {
                messages.signed.push(message.clone());
                messages.signed_ms.push(time.as_millis());
            }
        }
        while let Some(entry) =
            self.wal.next_if(|it| it.as_ref().map_or(true, |it| it.record.height <= last))
        {
            match entry {
                Err(_) if is_live => break,
                entry => messages.wal.push(entry?.record),
            }
        }
        Ok(messages)
    }

    /// Why a payload that was pending `since` must not age out at `height`, if it must not.
    /// Its proposer had at most `own` payloads pending.
    pub fn ageing_flaw(
        &self,
        incarnation: Incarnation,
        (since, own): (Option<Height>, u64),
        height: Height,
        input: &AuditInput,
    ) -> Option<String> {
        // An overdue payload may give way to an earlier one, if its proposer's quota is full.
        let is_overdue =
            since.is_some_and(|it| height.saturating_sub(it) > limits::HEIGHTS_TO_ORDER);
        let is_full = self
            .incarnations
            .start(incarnation)
            .is_some_and(|it| own >= incarnations::quota(it, &input.genesis));
        if is_overdue && is_full && !input.genesis.fifo {
            return None;
        }
        let least: Option<u64> = match self.incarnations.start(incarnation) {
            Some(start) => incarnations::ageing(start, &input.genesis),
            // The setting is known only for the last start, and may have been as low as 1 before.
            None => {
                (!input.genesis.fifo && (input.ageing > 0 || input.journal.starts > 1)).then_some(1)
            }
        };
        match (least, since) {
            (None, _) => Some("nothing ages under its settings".into()),
            (_, None) => Some("it was not pending".into()),
            (Some(least), Some(since)) => (height.saturating_sub(since) <= least).then(|| {
                format!("it had been pending only since height {since}, and ageing is {least}")
            }),
        }
    }

    pub fn index_openings(&self, place: usize, index: &ScratchIndex) -> Result<(), StoreError> {
        for entry in self.shares.iter().flat_map(Log::reader) {
            if let Entry { offset, record: ShareRecord::Opened(it), .. } = entry? {
                index.set(Table::Opening, &key_of(&(place as u64, it.batch)), offset)?;
            }
        }
        Ok(())
    }

    /// Notes what this validator, which is in `place`, stored, made pending and rightly aged out.
    /// Returns the payloads whose bytes are corrupt.
    pub fn index_payloads(
        &self,
        place: usize,
        input: &AuditInput,
        index: &ScratchIndex,
    ) -> Result<Vec<PayloadId>, StoreError> {
        let mut corrupt: Vec<PayloadId> = Vec::new();
        // What is ordered is not known yet, so this only bounds what one proposer has pending.
        // `attestation` holds each record to the exact count.
        let mut ever_pending: u64 = 0;
        for entry in self.payloads.reader() {
            let Entry { offset, record, .. } = entry?;
            match record {
                PayloadRecord::Held(payload) => {
                    let id = payload.id();
                    index.set_if_absent(Table::Held, &key_at(place, &id), offset)?;
                    if Payload::hash_body(&payload.body) == payload.header.body_hash {
                        let copy: u64 = (place as u64) << OFFSET_BITS | offset;
                        index.set_if_absent(Table::Copy, id.as_bytes(), copy)?;
                    } else {
                        corrupt.push(id);
                    }
                }
                PayloadRecord::Pending { header, height } => {
                    ever_pending += 1;
                    let key = key_at(place, &header.id());
                    if index.get(Table::Pending, &key)?.unwrap_or(0) == 0 {
                        index.set(Table::Pending, &key, height.saturating_add(1))?;
                    }
                }
                PayloadRecord::Aged { ids, height } => {
                    let incarnation = self.incarnations.of_payload_record(offset);
                    for id in ids {
                        let key = key_at(place, &id);
                        let since =
                            index.get(Table::Pending, &key)?.and_then(|it| it.checked_sub(1));
                        index.set(Table::Pending, &key, 0)?;
                        if self
                            .ageing_flaw(incarnation, (since, ever_pending), height, input)
                            .is_some()
                        {
                            continue;
                        }
                        index.set(Table::Aged, &key_of(&(id, height)), 1)?;
                        // A crash can keep this record and lose the decision that led to it. The
                        // validator then votes at that height again, without the payload.
                        if self.incarnations.floor(incarnation) < height {
                            index.set(Table::Aged, &key_of(&(id, height - 1)), 1)?;
                        }
                    }
                }
            }
        }
        Ok(corrupt)
    }
}
