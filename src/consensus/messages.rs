//! Every authentic message of one height, whole, with its extension.
//!
//! The core prunes old rounds and strips extensions from round certificates, so repair, evidence
//! and the commit certificate all come from here.

use std::collections::BTreeMap;

use malachite_consensus::HIDDEN_LOCK_ROUND;

use super::core_types::number;
use crate::{
    crypto::ValueId,
    effect::Time,
    gossip::{RoundSummary, Summary},
    limits,
    types::{
        Ballot, Certificate, ConsensusMessage, Endorsement, Evidence, Height, NodeSet, Polka,
        Proposed, Round, ValidatorId, ValidatorSet, Value, VoteKind,
    },
};

#[derive(Default)]
pub struct HeightMessages {
    rounds: BTreeMap<Round, RoundMessages>,
}

/// One round's messages, each with the time at which it came.
#[derive(Default)]
struct RoundMessages {
    /// An assembler that equivocates may get either of two values decided, so both are kept.
    proposals: Vec<(Proposed, Time)>,
    /// Each validator's first vote of each kind.
    votes: BTreeMap<(VoteKind, ValidatorId), (Ballot, Time)>,
    polka: Option<Polka>,
}

impl HeightMessages {
    /// Whether this very message is here, so that it need not be verified again.
    pub fn holds(&self, message: &ConsensusMessage) -> bool {
        let Some(in_round) = self.rounds.get(&message.round()) else { return false };
        match message {
            ConsensusMessage::Proposal(new) => in_round.proposals.iter().any(|(old, _)| old == new),
            ConsensusMessage::Vote(new) => in_round.vote_like(new) == Some(new),
            ConsensusMessage::Polka(_) => in_round.polka.is_some(),
        }
    }

    /// Proof of equivocation, if an authentic `message` contradicts one that is here.
    pub fn conflict(&self, message: &ConsensusMessage) -> Option<Evidence> {
        let in_round = self.rounds.get(&message.round())?;
        match message {
            ConsensusMessage::Proposal(Proposed { proposal: new, .. }) => {
                let old = &in_round.proposals.first()?.0.proposal;
                (**old != **new).then(|| Evidence::Proposals([old.clone(), new.clone()]))
            }
            ConsensusMessage::Vote(new) => {
                let old = in_round.vote_like(new)?;
                if old.vote.value != new.vote.value {
                    return Some(Evidence::Votes([old.vote.clone(), new.vote.clone()]));
                }
                let both = [old.attestation()?, new.attestation()?];
                (*both[0] != *both[1]).then_some(Evidence::Extensions(both))
            }
            ConsensusMessage::Polka(_) => None,
        }
    }

    /// Returns whether there was a free place for `message`.
    pub fn insert(&mut self, message: &ConsensusMessage, now: Time) -> bool {
        let in_round = self.rounds.entry(message.round()).or_default();
        match message {
            ConsensusMessage::Proposal(new)
                if in_round.proposals.len() < 2
                    && in_round.proposals.iter().all(|(old, _)| *old.proposal != *new.proposal) =>
            {
                in_round.proposals.push((new.clone(), now));
            }
            ConsensusMessage::Vote(new) if in_round.vote_like(new).is_none() => {
                in_round.votes.insert((new.vote.kind, new.vote.validator), (new.clone(), now));
            }
            ConsensusMessage::Polka(new) if in_round.polka.is_none() => {
                in_round.polka = Some(new.clone())
            }
            _ => return false,
        }
        true
    }

    /// The value of some proposal that is here.
    pub fn value(&self, id: ValueId) -> Option<&Value> {
        let proposals = self.rounds.values().flat_map(|in_round| &in_round.proposals);
        proposals.map(|(proposed, _)| &proposed.value).find(|value| value.id() == id)
    }

    /// All precommits for `value` in `round`.
    pub fn commit(&self, height: Height, round: Round, value: ValueId) -> Certificate {
        let votes =
            self.rounds.get(&round).into_iter().flat_map(|in_round| in_round.votes.values());
        let votes = votes.filter(|(ballot, _)| ballot.vote.value == Some(value));
        let votes = votes.filter_map(|(ballot, _)| Endorsement::of(ballot)).collect();
        Certificate { height, round, value, votes }
    }

    /// Whether `validator` has voted in `round`, or in a later one.
    pub fn has_voted(&self, validator: ValidatorId, round: Round) -> bool {
        let kinds = [VoteKind::Prevote, VoteKind::Precommit];
        let mut rounds = self.rounds.range(round..).map(|(_, in_round)| in_round);
        rounds.any(|in_round| {
            kinds.iter().any(|kind| in_round.votes.contains_key(&(*kind, validator)))
        })
    }

    pub fn has_proposal(&self, round: Round) -> bool {
        self.rounds.get(&round).is_some_and(|in_round| !in_round.proposals.is_empty())
    }

    pub fn voters(&self, round: Round, kind: VoteKind) -> NodeSet {
        self.rounds.get(&round).map(|in_round| in_round.voters(kind)).unwrap_or_default()
    }

    pub fn nil_voters(&self, round: Round, kind: VoteKind) -> NodeSet {
        let votes =
            self.rounds.get(&round).into_iter().flat_map(|in_round| in_round.votes.values());
        let votes = votes.map(|(ballot, _)| *ballot.vote);
        let nils = votes.filter(|vote| vote.kind == kind && vote.value.is_none());
        nils.map(|vote| vote.validator).collect()
    }

    /// Whether a quorum has cast this kind of vote for one value, or for nil.
    pub fn has_agreement(&self, round: Round, kind: VoteKind, validators: &ValidatorSet) -> bool {
        let votes =
            self.rounds.get(&round).into_iter().flat_map(|in_round| in_round.votes.values());
        let mut voters: BTreeMap<Option<ValueId>, NodeSet> = BTreeMap::new();
        for vote in votes.map(|(ballot, _)| &ballot.vote).filter(|vote| vote.kind == kind) {
            voters.entry(vote.value).or_default().insert(vote.validator.0);
        }
        voters.into_values().any(|voters| validators.is_quorum(voters))
    }

    /// The rounds that matter to a validator in `round`.
    fn window(&self, round: Round) -> impl Iterator<Item = (&Round, &RoundMessages)> {
        let first = round.saturating_sub(limits::REPAIR_ROUNDS);
        self.rounds.range(first..=round.saturating_add(limits::FUTURE_ROUNDS))
    }

    pub fn summarize(&self, round: Round) -> Vec<RoundSummary> {
        let summarize = |(round, in_round): (&Round, &RoundMessages)| RoundSummary {
            round: *round,
            proposals: in_round.proposals.iter().map(|(it, _)| it.value.id()).collect(),
            prevotes: in_round.voters(VoteKind::Prevote),
            precommits: in_round.voters(VoteKind::Precommit),
        };
        self.window(round).map(summarize).collect()
    }

    /// What `peer` lacks, of all that was here by `cutoff`. Anything newer may be on its way.
    pub fn lacking(&self, peer: &Summary, cutoff: Time) -> Vec<ConsensusMessage> {
        let Some(peer_round) = peer.round else { return Vec::new() };
        let nothing = RoundSummary::default();
        let mut lacking: Vec<ConsensusMessage> = Vec::new();
        for (round, in_round) in self.window(peer_round) {
            let theirs = peer.rounds.iter().find(|it| it.round == *round).unwrap_or(&nothing);
            // From this round on, the core counts on everyone learning of each lock. A summary does
            // not list polkas, so they are sent as often as repair's back-off allows.
            if *round >= number(HIDDEN_LOCK_ROUND) {
                lacking.extend(in_round.polka.clone().map(ConsensusMessage::Polka));
            }
            for (proposed, _) in in_round.proposals.iter().filter(|(_, came)| *came <= cutoff) {
                // Its own prevotes may not add up to the polka, if a voter equivocated.
                let polka = proposed.proposal.valid_round.filter(|_| *round >= peer_round);
                let polka = polka.and_then(|round| self.rounds.get(&round)?.polka.clone());
                lacking.extend(polka.map(ConsensusMessage::Polka));
                if theirs.proposals.len() < 2 && !theirs.proposals.contains(&proposed.value.id()) {
                    lacking.push(ConsensusMessage::Proposal(proposed.clone()));
                }
            }
            for ((kind, validator), (ballot, came)) in &in_round.votes {
                let held = match kind {
                    VoteKind::Prevote => theirs.prevotes,
                    VoteKind::Precommit => theirs.precommits,
                };
                if *came <= cutoff && !held.contains(validator.0) {
                    lacking.push(ConsensusMessage::Vote(ballot.clone()));
                }
            }
        }
        lacking
    }
}

impl RoundMessages {
    fn vote_like(&self, ballot: &Ballot) -> Option<&Ballot> {
        self.votes.get(&(ballot.vote.kind, ballot.vote.validator)).map(|(ballot, _)| ballot)
    }

    fn voters(&self, kind: VoteKind) -> NodeSet {
        self.votes.keys().filter(|(it, _)| *it == kind).map(|(_, validator)| *validator).collect()
    }
}
