//! Each extension that a correct validator signed is what Algorithm 1 says: all that it had
//! pending, less what the voted value orders. Payloads age out when the setting says, or to give
//! way in a full quota, and only then. The clock that it reports is that of its own log.
//!
//! A validator's payload log and its signatures are merged by incarnation, and within an
//! incarnation by height and by its own clock. Without a record of its starts they cannot be, and
//! only this is checked: that it attested nothing which was ordered already, or which it never had
//! pending.

use std::{
    collections::{BTreeMap, BTreeSet},
    iter::Peekable,
};

use amp::{
    crypto::{PayloadId, PublicKey, ValueId},
    effect::Time,
    limits,
    types::{ConsensusMessage, Height, NodeName, PayloadRecord, ProposerId, Protocol, Round},
};
use amp_nodes::store::{Log, SIGNED, StoreError, log::Entry};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::audit::{
    chain::OrderKey,
    checks,
    incarnations::{self, Incarnation},
    index::{Table, key_at},
    pending::{Pending, SavedPending},
    property::{Property, PropertyKind, saves_itself},
    reader::{ChainReader, HeightRecords, Records, ValidatorLogs},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "attestation",
    needs_fault_budget: false,
    create: || Box::<Attestation>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Attestation {
    /// For each validator, what is pending, and the height and round of its last precommit.
    replays: BTreeMap<NodeName, (SavedPending, (Height, Round))>,
}

/// A precommit for a value, and when it was signed.
struct Precommit<'a> {
    height: Height,
    value: ValueId,
    ids: &'a [PayloadId],
    incarnation: Incarnation,
    time: Time,
}

/// A payload that an extension is wrong about, and how.
type Flaw = (PayloadId, &'static str, String);

/// One validator's history, read up to the signature that is being judged.
struct Replay<'a> {
    reader: &'a ChainReader<'a>,
    validator: &'a ValidatorLogs<'a>,
    place: usize,
    records: Peekable<Records<PayloadRecord>>,
    pending: Pending<'a>,
    /// The height and round of the last precommit.
    latest: (Height, Round),
}

impl Precommit<'_> {
    /// Whether the chain before this height, or the voted value, orders `slot`.
    fn follows(&self, slot: OrderKey, reader: &ChainReader) -> Result<bool, StoreError> {
        if reader.index.get(Table::Value, self.value.as_bytes())? == Some(self.height) {
            return slot.is_ordered_by(self.height, &reader.index);
        }
        Ok(slot.is_ordered_by(self.height - 1, &reader.index)?
            || reader.index.get(Table::OrderedBy, &slot.key_in(self.value))?.is_some())
    }

    /// Of `ids`, those that Algorithm 1 attests, ascending.
    fn select(
        &self,
        ids: Vec<PayloadId>,
        reader: &ChainReader,
    ) -> Result<Vec<PayloadId>, StoreError> {
        let mut rest: Vec<PayloadId> = Vec::new();
        for id in ids {
            if !self.follows(OrderKey::of(&id, &reader.input.genesis), reader)? {
                rest.push(id);
            }
        }
        if reader.input.genesis.fifo {
            rest.sort_by_key(|id| (id.fifo_place(), *id));
            let mut last: Option<(ProposerId, u32)> = None;
            for id in std::mem::take(&mut rest) {
                let place @ (proposer, sequence) = id.fifo_place();
                let is_in_turn = match sequence.checked_sub(1) {
                    _ if last == Some(place) => false,
                    Some(before) if last != Some((proposer, before)) => {
                        self.follows(OrderKey::of_sequence(proposer, before), reader)?
                    }
                    _ => true,
                };
                if is_in_turn {
                    last = Some(place);
                    rest.push(id);
                }
            }
            rest.sort();
        }
        rest.truncate(limits::EXTENSION_IDS);
        Ok(rest)
    }
}

impl Replay<'_> {
    /// Applies the payload records that may have been written before `next` was signed, or all.
    fn advance(&mut self, next: Option<&Precommit>, tally: &mut Tally) -> Result<(), StoreError> {
        let (validator, reader) = (self.validator, self.reader);
        let is_before = |entry: &Entry<PayloadRecord>, next: &Precommit| {
            let (incarnation, decided) =
                (validator.incarnations.of_payload_record(entry.offset), next.height - 1);
            match entry.record {
                _ if incarnation != next.incarnation => incarnation < next.incarnation,
                PayloadRecord::Held(_) | PayloadRecord::Carried { .. } => true,
                PayloadRecord::Aged { height, .. } => height <= decided,
                PayloadRecord::Pending { height, .. } => {
                    (height, entry.time) <= (decided, next.time)
                }
            }
        };
        while let Some(entry) = self.records.next_if(|entry| match (entry, next) {
            (Ok(entry), Some(next)) => is_before(entry, next),
            _ => true,
        }) {
            let Entry { offset, time, record } = entry?;
            match record {
                PayloadRecord::Held(_) | PayloadRecord::Carried { .. } => {}
                PayloadRecord::Pending { header, height } => {
                    self.pending.insert(header, height, (offset, time), reader)?;
                }
                PayloadRecord::Aged { ids, height } => {
                    let incarnation = validator.incarnations.of_payload_record(offset);
                    let mut counts: BTreeMap<PublicKey, u64> = BTreeMap::new();
                    for (_, waiting) in self.pending.after(height) {
                        *counts.entry(waiting.header.key).or_default() += 1;
                    }
                    for id in ids {
                        let aged = self.pending.remove(&id);
                        let own = aged
                            .as_ref()
                            .map_or(0, |it| counts.get(&it.header.key).map_or(0, |it| *it));
                        let since = aged.map(|it| it.since);
                        let flaw = validator.ageing_flaw(
                            incarnation,
                            (&id, since, own),
                            height,
                            &reader.checker,
                        );
                        if let Some(why) =
                            flaw.filter(|_| height <= validator.until.min(reader.chain.height))
                            && reader.can_judge(validator.name, height, tally)
                        {
                            let (node, payload) = (validator.name, reader.describe(&id));
                            let message = format!(
                                "at height {height}, {node} aged out {payload}, though {why}"
                            );
                            tally.violated(Violation::new(height, &[node], message).about(id));
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// Checks only what must hold no matter when the precommit was signed.
    fn untimed_flaw(&self, precommit: &Precommit) -> Result<Option<Flaw>, StoreError> {
        for id in precommit.ids {
            let key = key_at(self.place, id);
            let why = if self.reader.index.get(Table::Pending, &key)?.is_none() {
                "it never had it pending"
            } else if self.reader.index.get(Table::Held, &key)?.is_none() {
                "it does not hold it"
            } else if precommit
                .follows(OrderKey::of(id, &self.reader.input.genesis), self.reader)?
            {
                "it is ordered by then"
            } else {
                continue;
            };
            return Ok(Some((*id, "attests", why.into())));
        }
        Ok(None)
    }

    fn exact_flaw(&self, precommit: &Precommit) -> Result<Option<Flaw>, StoreError> {
        let (reader, decided) = (self.reader, precommit.height - 1);
        let due_before = |offset: u64| {
            let written = self.pending.after(decided).filter(|(_, it)| it.offset < offset);
            precommit.select(written.map(|(id, _)| *id).collect(), reader)
        };
        let due: Vec<PayloadId> = due_before(u64::MAX)?;
        if due == precommit.ids {
            return Ok(self.overage_flaw(precommit));
        }
        // A record with the signature's own timestamp may have been written just after it.
        let moment = (precommit.incarnation, decided, precommit.time.as_micros());
        for (_, tied) in self.pending.after(decided) {
            if (tied.incarnation, tied.since, tied.micros) == moment
                && due_before(tied.offset)? == precommit.ids
            {
                return Ok(self.overage_flaw(precommit));
            }
        }
        let extra = precommit.ids.iter().find(|id| due.binary_search(id).is_err());
        let extra = extra.map(|id| (*id, "attests", "it was not pending, or not in turn".into()));
        let missing = due.iter().find(|id| precommit.ids.binary_search(id).is_err());
        Ok(extra.or(missing.map(|id| (*id, "leaves out", "it was pending".into()))))
    }

    /// Payloads age when a height is decided, so this applies from an incarnation's first decision
    /// on.
    fn overage_flaw(&self, precommit: &Precommit) -> Option<Flaw> {
        let decided = precommit.height - 1;
        let start = self
            .validator
            .incarnations
            .start(precommit.incarnation)
            .filter(|it| it.decided < decided)?;
        let most = incarnations::ageing(start, &self.reader.input.genesis)?;
        let (id, old) = self.pending.after(decided).find(|(id, it)| {
            decided.saturating_sub(it.since) > most && precommit.ids.binary_search(id).is_ok()
        })?;
        let why = format!("it has been pending since height {}, and ageing is {most}", old.since);
        Some((*id, "attests", why))
    }

    /// Whether the next start may have cut off records that were written before `incarnation`
    /// ended. The journal knows of power losses, in which that is no excuse, but not of a damaged
    /// disk.
    fn may_lack_records(&mut self, incarnation: Incarnation) -> bool {
        let incarnations = &self.validator.incarnations;
        let next = self.records.peek().and_then(|entry| entry.as_ref().ok());
        !incarnations.after(incarnation).is_empty()
            && !self.reader.input.journal.lost_power.contains(&self.validator.name)
            && next.is_none_or(|entry| incarnations.of_payload_record(entry.offset) != incarnation)
    }

    fn judge(
        &mut self,
        message: &ConsensusMessage,
        (incarnation, time): (Incarnation, Time),
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let (reader, node, height) = (self.reader, self.validator.name, message.height());
        let ConsensusMessage::Vote(ballot) = message else { return Ok(()) };
        let (Some(value), Some(extension)) = (ballot.vote.value, &ballot.extension) else {
            return Ok(());
        };
        if !(1..=self.validator.until.min(reader.chain.height + 1)).contains(&height) {
            return Ok(());
        }
        self.latest = (height, message.round());
        let precommit = Precommit { height, value, ids: &extension.ids, incarnation, time };
        if incarnation.is_some() {
            self.advance(Some(&precommit), tally)?;
            self.pending.enter(incarnation);
        }
        let flaw: Option<Flaw> = if !reader.can_judge(node, height, tally) {
            None
        } else if reader.input.genesis.protocol == Protocol::Tendermint {
            tally.checked += 1;
            precommit.ids.first().map(|id| (*id, "attests", "the baseline attests nothing".into()))
        } else if incarnation.is_none() {
            tally.not_judged(|| format!("{node} has no starts.log for height {height}"));
            self.untimed_flaw(&precommit)?
        } else {
            let mut flaw = self.untimed_flaw(&precommit)?;
            // What a value orders is unknown if it is in no log any more.
            if reader.index.get(Table::Value, value.as_bytes())?.is_some() && flaw.is_none() {
                tally.checked += 1;
                flaw = self.exact_flaw(&precommit)?;
            }
            let is_on_record = |id: &PayloadId| {
                self.pending.after(0).any(|(other, _)| other == id) || !precommit.ids.contains(id)
            };
            let is_certain = flaw.as_ref().is_some_and(|(id, ..)| is_on_record(id));
            flaw.filter(|_| is_certain || !self.may_lack_records(incarnation))
        };
        let clock_ms = extension.report.as_ref().map(|it| u128::from(it.clock_ms));
        if let Some(error) = clock_ms.map(|it| it.abs_diff(time.as_millis())).filter(|it| *it > 0)
            && !reader.input.journal.skewed_since.contains_key(&node)
            && reader.checker.message(message).is_ok()
        {
            let what = checks::describe(message);
            let message = format!("{what} reports a clock that is {error} ms from its log's");
            tally.violated(Violation::new(height, &[node], message));
        }
        // A forged record is reported under `acceptance`.
        if let Some((id, verb, why)) = flaw.filter(|_| reader.checker.message(message).is_ok()) {
            let (what, payload) = (checks::describe(message), reader.describe(&id));
            let message = format!("{what} {verb} {payload}, though {why}");
            tally.violated(Violation::new(height, &[node], message).about(id));
        }
        Ok(())
    }

    fn run(&mut self, tally: &mut Tally) -> Result<(), StoreError> {
        let validator = self.validator;
        for entry in validator.signed_records()? {
            let Entry { offset, time, record } = entry?;
            self.judge(&record, (validator.incarnations.of_signed_record(offset), time), tally)?;
        }
        // A start copies what is only in the WAL, so whatever is still only there belongs to the
        // last incarnation.
        let mut signed =
            Log::open(validator.disk, &SIGNED)?.reader_from(validator.from.offsets.signed);
        signed.by_ref().take_while(|_| !self.reader.is_live).for_each(drop);
        let incarnation = validator.incarnations.of_signed_record(signed.offset);
        if validator.incarnations.after(incarnation).is_empty() && !self.reader.is_live {
            for (message, time) in &validator.in_wal {
                if (message.height(), message.round()) > self.latest {
                    self.judge(message, (incarnation, *time), tally)?;
                }
            }
        }
        self.advance(None, tally)
    }
}

impl Property for Attestation {
    saves_itself!();
    /// Notes what each value that was voted for, and not decided, would have ordered.
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        _: &mut Tally,
    ) -> Result<(), StoreError> {
        let decided = records.decided().map(|value| value.id());
        let voted = records.signed.iter().filter_map(|(_, message)| match message {
            ConsensusMessage::Vote(it) if it.extension.is_some() => it.vote.value,
            _ => None,
        });
        let others: BTreeSet<ValueId> = voted.filter(|it| Some(*it) != decided).collect();
        if others.is_empty() || !reader.follows_chain(records) {
            return Ok(());
        }
        for (id, value) in records.values().into_iter().filter(|(id, _)| others.contains(id)) {
            reader.index.set_if_absent(Table::Value, id.as_bytes(), 0)?;
            for payload in reader.chain.next_sequences.clone().order(value, &reader.checker) {
                reader.index.set(
                    Table::OrderedBy,
                    &OrderKey::of(&payload, &reader.input.genesis).key_in(id),
                    1,
                )?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some("no correct validator signed an extension".into());
        if reader.chain.is_split {
            tally.not_judged(|| format!("after the fork at height {}", reader.chain.height + 1));
        }
        for (place, validator) in reader.validators.iter().enumerate() {
            let (pending, latest) = self.replays.remove(&validator.name).unwrap_or_default();
            let pending = Pending::resume(&validator.incarnations, pending, reader)?;
            let records = validator.payload_records().peekable();
            let mut replay = Replay { reader, validator, place, records, pending, latest };
            validator.ignore_error_if_faulty(replay.run(tally))?;
            if let Some(to) = &validator.to {
                self.replays
                    .insert(validator.name, (replay.pending.save(to.decided), replay.latest));
            }
        }
        Ok(())
    }
}
