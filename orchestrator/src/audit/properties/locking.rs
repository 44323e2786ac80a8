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
    Property, Violation,
    chain::Slot,
    checks,
    index::{Memo, key_at},
    reader::{Level, Walk},
    report::Tally,
};

pub struct Locking;

/// The round and the value of a validator's last precommit for a value.
type Lock = Option<(Round, ValueId)>;

/// The messages of one height that a validator had, or may have had.
#[derive(Default)]
struct Known {
    prevotes: BTreeMap<(Round, ValueId), BTreeSet<ValidatorId>>,
    proposals: Vec<Proposal>,
    /// The validators that may have signed anything.
    unknown: BTreeSet<ValidatorId>,
}

impl Known {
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

    /// All that anyone can have heard at the level's height.
    fn possible(level: &Level, walk: &Walk) -> Result<Self, StoreError> {
        let (mut known, mut signers) = (Self::default(), BTreeSet::<NodeName>::new());
        for (node, message) in level.signed.iter().filter(|(_, it)| it.height() == level.height) {
            known.add(message);
            signers.insert(*node);
        }
        known.unknown = walk.case.genesis.validators.ids().collect();
        for witness in walk.always_correct() {
            // A record of signatures that is lost or forged must not be held against the others.
            let is_lost = || -> Result<bool, StoreError> {
                let mut votes = level.decisions.iter().flat_map(|(_, it)| &it.commit.votes);
                Ok(votes.any(|vote| vote.validator == witness.id)
                    || Log::open(witness.disk, &SIGNED)?.length() <= log::START)
            };
            // A node that runs may sign more than we have read, until it has decided.
            let is_open = walk.is_live && level.decisions.iter().all(|it| it.0 != witness.name);
            let is_forged = level.forged.iter().any(|(node, ..)| *node == witness.name);
            if !(is_open
                || is_forged
                || witness.has_forked
                || !signers.contains(&witness.name) && is_lost()?)
            {
                known.unknown.remove(&witness.id);
            }
        }
        Ok(known)
    }

    fn has_polka(&self, round: Round, value: ValueId, walk: &Walk) -> bool {
        let voters = self.prevotes.get(&(round, value)).into_iter().flatten();
        walk.is_quorum(walk.power(voters.chain(&self.unknown).copied()))
    }

    /// Lines 14 to 19 of the algorithm.
    fn check_proposal(&self, proposal: &Proposal, lock: Lock, walk: &Walk) -> Result<(), String> {
        match (proposal.valid_round, lock) {
            (valid, Some((locked, _))) if valid.is_none_or(|it| it < locked) => {
                Err(format!("ignores its lock of round {locked}"))
            }
            (Some(valid), _) if !self.has_polka(valid, proposal.value, walk) => {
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
        walk: &Walk,
    ) -> Result<(), String> {
        let proposals = self.proposals.iter().filter(|it| (it.round, it.value) == (round, value));
        let mut valid_rounds: Vec<Option<Round>> = proposals.map(|it| it.valid_round).collect();
        if self.unknown.contains(&checks::assembler(height, round, walk)) {
            let voted = self.prevotes.keys().map(|(round, _)| *round).chain(round.checked_sub(1));
            valid_rounds.extend(voted.filter(|it| *it < round).map(Some).chain([None]));
        }
        if valid_rounds.is_empty() {
            return Err("is for a value that the round's assembler had not proposed".into());
        }
        if kind == VoteKind::Precommit {
            let has_polka = self.has_polka(round, value, walk);
            return has_polka.then_some(()).ok_or("is for a value that had no polka".into());
        }
        valid_rounds.retain(|it| it.is_none_or(|valid| self.has_polka(valid, value, walk)));
        match (valid_rounds.into_iter().max(), lock) {
            (None, _) => Err("is for a value proposed again without a polka".into()),
            (Some(valid), Some((locked, other))) if other != value && valid < Some(locked) => {
                Err(format!("goes against its lock of round {locked}, with no polka since"))
            }
            _ => Ok(()),
        }
    }

    fn check(&self, message: &ConsensusMessage, lock: Lock, walk: &Walk) -> Result<(), String> {
        match message {
            ConsensusMessage::Proposal(it) => self.check_proposal(&it.proposal, lock, walk),
            ConsensusMessage::Vote(it) => it.vote.value.map_or(Ok(()), |value| {
                self.check_vote((it.vote.height, it.vote.round, it.vote.kind), value, lock, walk)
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
fn value_flaw(value: &Value, walk: &Walk) -> Result<Option<String>, StoreError> {
    let mut seen: BTreeSet<&PayloadId> = BTreeSet::new();
    for id in value.parts() {
        if !seen.insert(id) || Slot::of(id, walk).ordered_at(walk)?.is_some() {
            return Ok(Some(format!("it orders {} a second time", walk.describe(id))));
        }
    }
    Ok(checks::value(value, walk.chain.height + 1, walk.chain.value, walk).err())
}

/// What all validators' signatures at one height are judged by.
struct Judge<'a> {
    level: &'a Level,
    walk: &'a Walk<'a>,
    possible: Known,
    /// The values that are in some log and that someone signed for, each with its flaw.
    values: BTreeMap<ValueId, (&'a Value, Option<String>)>,
}

impl Judge<'_> {
    fn check_value(
        &self,
        message: &ConsensusMessage,
        place: usize,
    ) -> Result<Option<String>, StoreError> {
        let (value, walk) = (value_of(message).and_then(|id| self.values.get(&id)), self.walk);
        let Some((value, flaw)) = value else { return Ok(None) };
        if let Some(flaw) = flaw {
            return Ok(Some(format!("is for an invalid value: {flaw}")));
        }
        // An assembler votes for its own block before it has synced the parts.
        if walk.witnesses[place].id != checks::assembler(message.height(), message.round(), walk) {
            for id in value.parts() {
                if walk.recall(Memo::Held, &key_at(place, id))?.is_none() {
                    return Ok(Some(format!(
                        "is for a block whose {} it lacks",
                        walk.describe(id)
                    )));
                }
            }
        }
        Ok(None)
    }

    fn check_validator(&self, place: usize, tally: &mut Tally) -> Result<(), StoreError> {
        let (Self { level, walk, .. }, node) = (self, self.walk.witnesses[place].name);
        // The WAL of a running node can start over as we read it, and so seem to lack entries.
        let wal = level.wals.get(&node).filter(|_| !walk.is_live).into_iter().flatten();
        let wal: Vec<&WalEvent> =
            wal.filter(|it| it.height == level.height).map(|it| &it.event).collect();
        let (mut heard, mut read): (Known, usize) = (Known::default(), 0);
        let (mut lock, mut latest): (Lock, Option<(Round, Step)>) = (None, None);
        let own = level.signed.iter().filter(|(by, it)| *by == node && it.height() == level.height);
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
            let known: &Known = if logged.is_some() { &heard } else { &self.possible };
            let flaw: Option<String> = match latest.filter(|it| *it > (message.round(), step)) {
                Some((round, step)) => {
                    Some(format!("comes after its {step} step of round {round}"))
                }
                None => known.check(message, lock, walk).err(),
            };
            tally.checked += 1;
            if let Some(flaw) = flaw.or(self.check_value(message, place)?) {
                let message = format!("{} {flaw}", checks::describe(message));
                tally.violated(Violation::new(level.height, &[node], message));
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
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let possible = Known::possible(level, walk)?;
        let mut judge = Judge { level, walk, possible, values: BTreeMap::new() };
        if walk.follows_chain(level) {
            let current = level.signed.iter().filter(|(_, it)| it.height() == level.height);
            let signed_for: BTreeSet<ValueId> =
                current.filter_map(|(_, it)| value_of(it)).collect();
            for (id, value) in level.values().into_iter().filter(|(id, _)| signed_for.contains(id))
            {
                judge.values.insert(id, (value, value_flaw(value, walk)?));
            }
        }
        (0..walk.witnesses.len()).try_for_each(|place| judge.check_validator(place, tally))
    }

    /// A validator that signs at a height has made the decision before it durable.
    fn finish(&mut self, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        tally.excuse = Some("no correct validator signed anything".into());
        for witness in
            walk.witnesses.iter().filter(|it| walk.case.facts.lost_power.contains(&it.name))
        {
            for (life, height) in &witness.signed_heights {
                let (node, floor) = (witness.name, witness.lives.floor(*life));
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
