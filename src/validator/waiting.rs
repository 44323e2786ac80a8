//! What a validator is waiting for, for people to read. No decision of the machine rests on it.

use std::time::Duration;

use super::{Validator, pool::State};
use crate::{
    consensus::Consensus,
    crypto::{PayloadId, ValueId},
    effect::Time,
    limits,
    types::{Height, NodeName, NodeSet, Round, Step, ValidatorId, VoteKind},
};

/// The round that a validator is in, or has just decided in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoundState {
    /// The round in which it locked, and the value.
    pub locked: Option<(Round, ValueId)>,
    /// Whose votes of this round it holds, whatever they are for.
    pub prevotes: NodeSet,
    pub precommits: NodeSet,
    pub wait: Wait,
    /// Why the round before this one decided nothing here.
    pub last_round: Option<RoundFailure>,
    /// The peers that it has lately heard from directly.
    pub hears: Vec<NodeName>,
    pub block_time: Duration,
}

/// What must happen next for a validator to finalize another height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The application has all the heights that it may be given at once, and is on this one.
    Execution(Height),
    /// `height` is decided, and orders `first`. That is one of `count` payloads that are not held.
    Payloads {
        height: Height,
        first: PayloadId,
        count: usize,
        attesters: NodeSet,
    },
    /// `height` has sealed transactions, and the shares that are here have `power` of the `needed`.
    Shares {
        height: Height,
        power: u64,
        needed: u64,
        missing: NodeSet,
    },
    /// Peers have pruned its next height. Of their snapshot of `height`, it has so many chunks.
    Snapshot {
        height: Height,
        chunks: usize,
        of: usize,
    },
    /// These peers have decided the next height.
    Decisions(NodeSet),
    BlockTime,
    /// It sits out this height, until others decide it.
    Others,
    Proposal,
    /// The proposal of a baseline block has come without so many of its parts.
    Parts(usize),
    /// The proposal rests on the prevotes of an earlier round, which have not come.
    Polka,
    /// Less than a quorum has cast this kind of vote.
    Votes(VoteKind),
    /// A quorum has, but not for one proposal that is here.
    Timeout(VoteKind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoundFailure {
    NoProposal(ValidatorId),
    MissingParts(ValidatorId),
    /// The proposal came too late, was invalid, or went against the lock.
    PrevotedNil(ValidatorId),
    NoQuorum,
}

impl Validator {
    pub fn round_state(&self, now: Time) -> RoundState {
        let voters = |kind: VoteKind| {
            let voters = self.consensus.as_ref().map(|it| it.messages().voters(it.round(), kind));
            voters.unwrap_or_default()
        };
        let mut hears = self.links.all();
        hears.retain(|peer| self.links.hears(*peer, now));
        RoundState {
            locked: self.consensus.as_ref().and_then(Consensus::locked),
            prevotes: voters(VoteKind::Prevote),
            precommits: voters(VoteKind::Precommit),
            wait: self.wait(now),
            last_round: self.running().and_then(|it| self.last_round(it)),
            hears,
            block_time: if self.start_time() > self.next_start {
                self.tuning.longest_block_time()
            } else {
                self.tuning.block_time
            },
        }
    }

    /// Finalization comes first: consensus runs on without it, and would hide why no block comes.
    fn wait(&self, now: Time) -> Wait {
        if self.finalizing - self.finalized >= limits::FINALIZING_HEIGHTS {
            return Wait::Execution(self.finalized + 1);
        }
        if let Some((height, chunks, of)) = self.state_sync.fetch.progress() {
            return Wait::Snapshot { height, chunks, of };
        }
        if let Some((height, holders)) = self.opening.awaited() {
            let set = &self.epochs().at(height).validators;
            let missing = set.ids().filter(|id| !holders.contains(id.0)).collect();
            let (power, needed) = (set.power_of(holders), set.faulty_power + 1);
            return Wait::Shares { height, power, needed, missing };
        }
        if let Some(first) = self.pool.missing().next()
            && let Some(&State::Missing { height, attesters, .. }) = self.pool.state(&first)
        {
            return Wait::Payloads { height, first, count: self.pool.missing().count(), attesters };
        }
        let decided = self.algorithm.decided_height();
        let ahead = self.links.claims(now).filter(|(_, claim)| *claim > decided);
        let ahead: NodeSet = ahead.map(|(peer, _)| peer.index).collect();
        // A claim is unproven, so it counts only if some correct validator makes it.
        if self.epochs().at(decided + 1).validators.has_correct(ahead) {
            return Wait::Decisions(ahead);
        }
        if decided < self.silent_through {
            return Wait::Others;
        }
        self.running().map_or(Wait::BlockTime, |consensus| self.wait_in_round(consensus))
    }

    fn wait_in_round(&self, consensus: &Consensus) -> Wait {
        let (height, round, messages) =
            (consensus.height(), consensus.round(), consensus.messages());
        let kind = match consensus.awaited_step() {
            None => return Wait::Others,
            Some(Step::Propose) if messages.has_proposal(round) => return Wait::Polka,
            Some(Step::Propose) => {
                return self.mode.missing_parts(height, round).map_or(Wait::Proposal, Wait::Parts);
            }
            Some(Step::Prevote) => VoteKind::Prevote,
            Some(Step::Precommit) => VoteKind::Precommit,
        };
        match self.epochs().at(height).validators.is_quorum(messages.voters(round, kind)) {
            true => Wait::Timeout(kind),
            false => Wait::Votes(kind),
        }
    }

    fn last_round(&self, consensus: &Consensus) -> Option<RoundFailure> {
        let (height, round) = (consensus.height(), consensus.round().checked_sub(1)?);
        let assembler = self.epochs().at(height).assembler(height, round);
        Some(if self.mode.missing_parts(height, round).is_some() {
            RoundFailure::MissingParts(assembler)
        } else if !consensus.messages().has_proposal(round) {
            RoundFailure::NoProposal(assembler)
        } else if consensus
            .messages()
            .nil_voters(round, VoteKind::Prevote)
            .contains(self.signer.id.0)
        {
            RoundFailure::PrevotedNil(assembler)
        } else {
            RoundFailure::NoQuorum
        })
    }
}
