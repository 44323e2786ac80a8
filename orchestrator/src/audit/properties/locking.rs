//! A correct validator's proposals and votes obey Tendermint's rules, across restarts too.
//!
//! Where its WAL still covers a height, each signature is judged by what it had heard by then.
//! Elsewhere it is judged by what it could have heard: all that correct validators signed, and
//! anything at all from the others.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{
        ConsensusMessage, Height, NodeName, Proposal, Round, Step, ValidatorId, Value, VoteKind,
        WalEvent,
    },
};
use amp_nodes::store::{Log, SIGNED, StoreError, log};

use crate::audit::{
    chain::OrderKey,
    checks,
    index::{Table, key_at},
    property::{Property, PropertyKind},
    reader::{ChainReader, HeightRecords},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind =
    PropertyKind { name: "locking", needs_fault_budget: false, create: || Box::new(Locking) };

struct Locking;

/// The round and the value of a validator's last precommit for a value.
type Lock = Option<(Round, ValueId)>;

/// The messages of one height that a validator had, or may have had.
#[derive(Default)]
struct KnownMessages {
    height: Height,
    prevotes: BTreeMap<(Round, ValueId), BTreeSet<ValidatorId>>,
    proposals: Vec<Proposal>,
    /// The validators that may have signed anything.
    unknown: BTreeSet<ValidatorId>,
}

impl KnownMessages {
    fn none_of(height: Height) -> Self {
        Self { height, ..Self::default() }
    }

    fn add(&mut self, message: &ConsensusMessage) {
        match message {
            ConsensusMessage::Proposal(it) => self.proposals.push(*it.proposal),
            ConsensusMessage::Vote(it) => {
                if let (VoteKind::Prevote, Some(value)) = (it.vote.kind, it.vote.value) {
                    self.prevotes
                        .entry((it.vote.round, value))
                        .or_default()
                        .insert(it.vote.validator);
                }
            }
            ConsensusMessage::Polka(it) => {
                let signers = it.signatures.iter().map(|(signer, _)| *signer);
                self.prevotes.entry((it.round, it.value)).or_default().extend(signers);
            }
        }
    }

    /// All that anyone can have heard at the height of `records`.
    fn possible(records: &HeightRecords, reader: &ChainReader) -> Result<Self, StoreError> {
        let (mut known, mut signers) = (Self::none_of(records.height), BTreeSet::<NodeName>::new());
        for (node, message) in records.signed.iter().filter(|(_, it)| it.height() == records.height)
        {
            known.add(message);
            signers.insert(*node);
        }
        known.unknown = reader.checker.epochs.at(records.height).set.ids().collect();
        for validator in reader.always_correct() {
            // A record of signatures that is lost or forged must not be held against the others.
            let is_lost = || -> Result<bool, StoreError> {
                let mut votes = records.decisions.iter().flat_map(|(_, it)| &it.commit.votes);
                Ok(votes.any(|vote| vote.validator == validator.id)
                    || Log::open(validator.disk, &SIGNED)?.length() <= log::START)
            };
            // A node that runs may sign more than we have read, until it has decided.
            let is_open =
                reader.is_live && records.decisions.iter().all(|it| it.0 != validator.name);
            let is_forged = records.forged.iter().any(|(node, ..)| *node == validator.name);
            if !(is_open
                || is_forged
                || validator.has_forked
                || !signers.contains(&validator.name) && is_lost()?)
            {
                known.unknown.remove(&validator.id);
            }
        }
        Ok(known)
    }

    fn has_polka(&self, round: Round, value: ValueId, reader: &ChainReader) -> bool {
        let voters = self.prevotes.get(&(round, value)).into_iter().flatten();
        let epoch = reader.checker.epochs.at(self.height);
        epoch.is_quorum(epoch.power(voters.chain(&self.unknown).copied()))
    }

    /// Lines 14 to 19 of the algorithm.
    fn check_proposal(
        &self,
        proposal: &Proposal,
        lock: Lock,
        reader: &ChainReader,
    ) -> Result<(), String> {
        match (proposal.valid_round, lock) {
            (valid, Some((locked, _))) if valid.is_none_or(|it| it < locked) => {
                Err(format!("ignores its lock of round {locked}"))
            }
            (Some(valid), _) if !self.has_polka(valid, proposal.value, reader) => {
                Err(format!("names round {valid}, which had no polka for the value"))
            }
            _ => Ok(()),
        }
    }

    /// Lines 22 to 43.
    fn check_vote(
        &self,
        (height, round, kind): (Height, Round, VoteKind),
        value: ValueId,
        lock: Lock,
        reader: &ChainReader,
    ) -> Result<(), String> {
        let proposals = self.proposals.iter().filter(|it| (it.round, it.value) == (round, value));
        let mut valid_rounds: Vec<Option<Round>> = proposals.map(|it| it.valid_round).collect();
        if self.unknown.contains(&reader.checker.epochs.at(height).assembler(height, round)) {
            let voted = self.prevotes.keys().map(|(round, _)| *round).chain(round.checked_sub(1));
            valid_rounds.extend(voted.filter(|it| *it < round).map(Some).chain([None]));
        }
        if valid_rounds.is_empty() {
            return Err("is for a value that the round's assembler had not proposed".into());
        }
        if kind == VoteKind::Precommit {
            let has_polka = self.has_polka(round, value, reader);
            return has_polka.then_some(()).ok_or("is for a value that had no polka".into());
        }
        valid_rounds.retain(|it| it.is_none_or(|valid| self.has_polka(valid, value, reader)));
        match (valid_rounds.into_iter().max(), lock) {
            (None, _) => Err("is for a value proposed again without a polka".into()),
            (Some(valid), Some((locked, other))) if other != value && valid < Some(locked) => {
                Err(format!("goes against its lock of round {locked}, with no polka since"))
            }
            _ => Ok(()),
        }
    }

    fn check(
        &self,
        message: &ConsensusMessage,
        lock: Lock,
        reader: &ChainReader,
    ) -> Result<(), String> {
        match message {
            ConsensusMessage::Proposal(it) => self.check_proposal(&it.proposal, lock, reader),
            ConsensusMessage::Vote(it) => it.vote.value.map_or(Ok(()), |value| {
                self.check_vote((it.vote.height, it.vote.round, it.vote.kind), value, lock, reader)
            }),
            ConsensusMessage::Polka(_) => Ok(()),
        }
    }
}

fn value_of(message: &ConsensusMessage) -> Option<ValueId> {
    match message {
        ConsensusMessage::Proposal(it) => Some(it.proposal.value),
        ConsensusMessage::Vote(it) => it.vote.value,
        ConsensusMessage::Polka(_) => None,
    }
}

/// Why `value` must get no vote at the height after the chain's last, if it must not.
fn value_flaw(value: &Value, reader: &ChainReader) -> Result<Option<String>, StoreError> {
    let mut seen: BTreeSet<&PayloadId> = BTreeSet::new();
    for id in value.parts() {
        if !seen.insert(id)
            || OrderKey::of(id, &reader.input.genesis).ordered_at(&reader.index)?.is_some()
        {
            return Ok(Some(format!("it orders {} a second time", reader.describe(id))));
        }
        if let Some(flaw) = reader.checker.lifetime_flaw(id, reader.chain.height) {
            return Ok(Some(format!("it orders {}, though {flaw}", reader.describe(id))));
        }
    }
    Ok(reader.checker.value(value, reader.chain.height + 1, reader.chain.value).err())
}

/// What all validators' signatures at one height are judged by.
struct HeightContext<'a> {
    records: &'a HeightRecords,
    reader: &'a ChainReader<'a>,
    possible: KnownMessages,
    /// The values that are in some log and that someone signed for, each with its flaw.
    values: BTreeMap<ValueId, (&'a Value, Option<String>)>,
}

impl HeightContext<'_> {
    fn check_value(
        &self,
        message: &ConsensusMessage,
        place: usize,
    ) -> Result<Option<String>, StoreError> {
        let (value, reader) = (value_of(message).and_then(|id| self.values.get(&id)), self.reader);
        let Some((value, flaw)) = value else { return Ok(None) };
        if let Some(flaw) = flaw {
            return Ok(Some(format!("is for an invalid value: {flaw}")));
        }
        // An assembler votes for its own block before it has synced the parts.
        let (height, round) = (message.height(), message.round());
        if reader.validators[place].id != reader.checker.epochs.at(height).assembler(height, round)
        {
            for id in value.parts() {
                if reader.index.get(Table::Held, &key_at(place, id))?.is_none() {
                    return Ok(Some(format!(
                        "is for a block whose {} it lacks",
                        reader.describe(id)
                    )));
                }
            }
        }
        Ok(None)
    }

    fn check_validator(&self, place: usize, tally: &mut Tally) -> Result<(), StoreError> {
        let (Self { records, reader, .. }, node) = (self, self.reader.validators[place].name);
        // The WAL of a running node can start over as we read it, and so seem to lack entries.
        let wal = records.wals.get(&node).filter(|_| !reader.is_live).into_iter().flatten();
        let wal: Vec<&WalEvent> =
            wal.filter(|it| it.height == records.height).map(|it| &it.event).collect();
        let (mut heard, mut read): (KnownMessages, usize) =
            (KnownMessages::none_of(records.height), 0);
        let (mut lock, mut latest): (Lock, Option<(Round, Step)>) = (None, None);
        let own =
            records.signed.iter().filter(|(by, it)| *by == node && it.height() == records.height);
        for (_, message) in own {
            let Some((_, step)) = message.author() else { continue };
            let is_it = |event: &&WalEvent| matches!(event, WalEvent::Signed(it) if it == message);
            let logged: Option<usize> = wal[read..].iter().position(is_it).map(|it| read + it);
            for event in &wal[read..logged.unwrap_or(read)] {
                if let WalEvent::Heard(it) = event {
                    heard.add(it);
                }
            }
            read = logged.unwrap_or(read);
            let known: &KnownMessages = if logged.is_some() { &heard } else { &self.possible };
            let flaw: Option<String> = match latest.filter(|it| *it > (message.round(), step)) {
                Some((round, step)) => {
                    Some(format!("comes after its {step} step of round {round}"))
                }
                None => known.check(message, lock, reader).err(),
            };
            tally.checked += 1;
            if let Some(flaw) = flaw.or(self.check_value(message, place)?) {
                let message = format!("{} {flaw}", checks::describe(message));
                tally.violated(Violation::new(records.height, &[node], message));
            }
            heard.add(message);
            latest = latest.max(Some((message.round(), step)));
            if step == Step::Precommit {
                lock = lock.max(value_of(message).map(|value| (message.round(), value)));
            }
        }
        Ok(())
    }
}

impl Property for Locking {
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let possible = KnownMessages::possible(records, reader)?;
        let mut judge = HeightContext { records, reader, possible, values: BTreeMap::new() };
        if reader.follows_chain(records) {
            let current = records.signed.iter().filter(|(_, it)| it.height() == records.height);
            let signed_for: BTreeSet<ValueId> =
                current.filter_map(|(_, it)| value_of(it)).collect();
            for (id, value) in
                records.values().into_iter().filter(|(id, _)| signed_for.contains(id))
            {
                judge.values.insert(id, (value, value_flaw(value, reader)?));
            }
        }
        (0..reader.validators.len()).try_for_each(|place| judge.check_validator(place, tally))
    }

    /// A validator that signs at a height has made the decision before it durable.
    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some("no correct validator signed anything".into());
        for validator in
            reader.validators.iter().filter(|it| reader.input.journal.lost_power.contains(&it.name))
        {
            for (incarnation, height) in &validator.signed_heights {
                let (node, floor) = (validator.name, validator.incarnations.floor(*incarnation));
                if floor < height.saturating_sub(1) {
                    let message = format!(
                        "{node} signed at height {height}, and after a restart was back at height {}",
                        floor + 1
                    );
                    tally.violated(Violation::new(*height, &[node], message));
                }
            }
        }
        Ok(())
    }
}
