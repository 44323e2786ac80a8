//! The logs of one validator, up to the height at which it turned Byzantine, if it did.

use std::{collections::BTreeMap, iter::Peekable};

use amp::{
    crypto::PayloadId,
    effect::Time,
    limits,
    types::{
        Block, ConsensusMessage, Decision, Height, NodeName, PayloadRecord, ShareRecord,
        ValidatorId, WalEntry,
    },
};
use amp_nodes::store::{
    BLOCKS, DECISIONS, Disk, Log, Milestone, PAYLOADS, SHARES, SIGNED, SNAPSHOTS, StoreError, WAL,
    log::{Entry, Reader},
};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    height::{LateRecord, Messages},
    position::{Goal, LoggedSnapshot, Position},
    stream::Stream,
    wal_survey::WalSurvey,
};
use crate::audit::{
    checks::Checker,
    incarnations::{self, Incarnation, Incarnations},
    index::{ScratchIndex, Table, fingerprint, key_of_height},
    input::AuditInput,
};

/// After so many late records of one validator that are not the chain's, the rest add nothing.
const LATE_FLAWS: usize = 64;

pub struct ValidatorLogs<'a> {
    pub name: NodeName,
    pub id: ValidatorId,
    pub disk: &'a Disk,
    /// The last height at which it is correct.
    pub until: Height,
    pub incarnations: Incarnations,
    /// Where this pass begins, and where it ends unless it reads the logs to their end.
    pub from: Position,
    pub to: Option<Position>,
    pub snapshots: Vec<LoggedSnapshot>,
    /// The height that it had decided at each wipe.
    pub wipes: Vec<Height>,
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
    blocks: Stream<Block>,
    decisions: Stream<Decision>,
    signed: Peekable<Reader<ConsensusMessage>>,
    wal: Peekable<Reader<WalEntry>>,
}

pub type Records<T> = Box<dyn Iterator<Item = Result<Entry<T>, StoreError>>>;

impl<'a> ValidatorLogs<'a> {
    /// A running node may start its WAL over as we read, having recorded all that it signed.
    pub fn open(
        (name, disk): (NodeName, &'a Disk),
        input: &AuditInput,
        from: Position,
        (resumed, goal): (Height, Goal),
        is_live: bool,
    ) -> Result<Self, StoreError> {
        let until: Height = input.journal.correct_until(name);
        // Once it has turned, it prunes as it likes, and nothing more of it is read.
        let from = if until > resumed { from } else { Position::at_end(disk, &input.genesis)? };
        let (signed, wal) = (Log::open(disk, &SIGNED)?, Log::open(disk, &WAL)?);
        let WalSurvey { signed: in_wal, first_unread } =
            WalSurvey::of(disk, (resumed, from.decided), is_live)?;
        let wal = wal.reader_from(first_unread.unwrap_or(wal.length())).peekable();
        let payloads = Log::open(disk, &PAYLOADS)?;
        let shares =
            input.genesis.sealing.as_ref().map(|_| Log::open(disk, &SHARES)).transpose()?;
        signed.require_from(from.offsets.signed)?;
        payloads.require_from(from.offsets.payloads)?;
        shares.iter().try_for_each(|log| log.require_from(from.offsets.shares))?;
        let mut this = Self {
            name,
            id: ValidatorId(name.index),
            disk,
            until,
            to: goal.limit().map(|_| from.clone()),
            snapshots: Vec::new(),
            wipes: from.wipes.iter().map(|(height, _)| *height).collect(),
            finalized: from.finalized,
            finalized_time: Time::ZERO,
            corrupt: Vec::new(),
            signed_heights: BTreeMap::new(),
            has_forked: false,
            blocks: Stream::new(&Log::open(disk, &BLOCKS)?, from.offsets.blocks, |it| it.height)?,
            decisions: Stream::new(
                &Log::open(disk, &DECISIONS)?,
                from.offsets.decisions,
                Decision::height,
            )?,
            payloads,
            shares,
            incarnations: Incarnations::read(disk, &input.genesis)?,
            signed: signed.reader_from(from.offsets.signed).peekable(),
            wal,
            in_wal,
            in_wal_read: 0,
            from,
        };
        this.incarnations.1 = this.from.wipes.iter().map(|(_, offset)| *offset).collect();
        if input.genesis.snapshot_interval.is_some()
            || input.genesis.format.has_epochs() && Self::has_milestones(disk)
        {
            this.read_milestones(goal.limit().unwrap_or(Height::MAX))?;
        }
        Ok(this)
    }

    /// A chain without snapshots has that log only for its wipes.
    fn has_milestones(disk: &Disk) -> bool {
        disk.list().is_ok_and(|files| files.iter().any(|file| file == SNAPSHOTS.0))
    }

    fn read_milestones(&mut self, limit: Height) -> Result<(), StoreError> {
        let log = Log::open(self.disk, &SNAPSHOTS)?;
        log.require_from(self.from.offsets.snapshots)?;
        let (mut reader, mut is_consumed) = (log.reader_from(self.from.offsets.snapshots), true);
        while let Some(Entry { record, .. }) = reader.next().transpose()? {
            is_consumed = is_consumed
                && self.to.as_mut().is_none_or(|to| to.pass(record, reader.offset, limit));
            match record {
                Milestone::Decided { .. } => {}
                Milestone::Taken { id, .. } | Milestone::Fetched { id, .. } => {
                    let is_fetched = matches!(record, Milestone::Fetched { .. });
                    self.snapshots.push(LoggedSnapshot { id, is_fetched, is_consumed });
                }
                Milestone::Wiped { height, payloads } => {
                    self.wipes.push(height);
                    self.incarnations.1.push(payloads);
                }
            }
        }
        Ok(())
    }

    /// The highest height that it has finalized, or has fetched a snapshot of.
    pub fn reached(&self) -> Height {
        self.snapshots.iter().map(|it| it.id.height).fold(self.finalized, Height::max)
    }

    /// The payload records that this pass judges.
    pub fn payload_records(&self) -> Records<PayloadRecord> {
        Self::between(
            &self.payloads,
            self.from.offsets.payloads,
            self.to.as_ref().map(|it| it.offsets.payloads),
        )
    }

    pub fn signed_records(&self) -> Result<Records<ConsensusMessage>, StoreError> {
        let to: Option<u64> = self.to.as_ref().map(|it| it.offsets.signed);
        Ok(Self::between(&Log::open(self.disk, &SIGNED)?, self.from.offsets.signed, to))
    }

    fn between<T: BorshSerialize + BorshDeserialize + 'static>(
        log: &Log<T>,
        from: u64,
        to: Option<u64>,
    ) -> Records<T> {
        let is_before = move |entry: &Entry<T>| to.is_none_or(|to| entry.offset < to);
        Box::new(log.reader_from(from).take_while(move |it| it.as_ref().map_or(true, is_before)))
    }

    /// Where the next pass begins. A milestone is only the validator's word, so that is never past
    /// a record that has not been read.
    pub fn take_position(&mut self) -> Position {
        let mut to = self.to.take().unwrap_or_default();
        if self.is_always_correct() {
            let signed = self.signed.peek().map(|entry| entry.as_ref().map_or(0, |it| it.offset));
            to.offsets.signed = to.offsets.signed.min(signed.unwrap_or(u64::MAX));
            to.offsets.decisions = to.offsets.decisions.min(self.decisions.offset());
            to.offsets.blocks = to.offsets.blocks.min(self.blocks.offset());
        }
        Position { finalized: to.finalized.max(self.finalized), ..to }
    }

    pub fn has_more(&mut self) -> bool {
        self.decisions.next_height().or(self.blocks.next_height()).is_some()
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

    /// Holds against the chain's what comes before the records of `height`. Of those that match, it
    /// returns only the last, so that a whole chain of them takes no memory.
    pub fn take_late(
        &mut self,
        height: Height,
        checker: &Checker,
        index: &ScratchIndex,
    ) -> Result<Vec<LateRecord>, StoreError> {
        let (node, mut late) = (self.name, Vec::<LateRecord>::new());
        let mut compare = |table: Table, height: Height, what: &'static str, own: Option<u64>| {
            let is_chains = index.get(table, &key_of_height(height))?.map(|it| Some(it) == own);
            late.pop_if(|last| last.is_chains == is_chains && is_chains != Some(false));
            late.extend((late.len() < LATE_FLAWS).then_some(LateRecord {
                node,
                height,
                what,
                is_chains,
            }));
            Ok::<(), StoreError>(())
        };
        while let Some((at, Decision { value, commit })) = self.decisions.take_before(height)? {
            let is_proved = checker.certificate(&commit, at, Some(value.id())).is_ok();
            compare(
                Table::Decided,
                at,
                "decision",
                is_proved.then(|| fingerprint(value.id().as_bytes())),
            )?;
        }
        while let Some((at, block)) = self.blocks.take_before(height)? {
            self.finalized = self.finalized.max(at);
            compare(Table::Block, at, "block", Some(fingerprint(block.hash().as_bytes())))?;
        }
        Ok(late)
    }

    pub fn take_height(
        &mut self,
        height: Height,
    ) -> Result<(Option<Decision>, Option<Block>), StoreError> {
        let (decision, block) = (self.decisions.take(height)?, self.blocks.take(height)?);
        if let Some(block) = &block {
            (self.finalized, self.finalized_time) = (height, block.time);
        }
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
        (id, since, own): (&PayloadId, Option<Height>, u64),
        height: Height,
        checker: &Checker,
    ) -> Option<String> {
        if checker.has_expired(id, height) {
            return None;
        }
        let input: &AuditInput = checker.input;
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
}
