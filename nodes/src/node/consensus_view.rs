//! The body of `GET /consensus`: a validator's round, and in words what it is waiting for.

use std::{collections::BTreeMap, time::Duration};

use amp::{
    crypto::ValueId,
    epochs::Epoch,
    types::{NodeName, NodeSet, ValidatorSet, VoteKind},
    validator::{Progress, RoundFailure, RoundState, Wait},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The names that a sentence lists before it only counts the rest.
const LISTED_NAMES: usize = 12;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ConsensusView {
    #[schema(value_type = String)]
    pub name: NodeName,
    pub height: u64,
    pub round: u32,
    /// `propose`, `prevote`, `precommit`, `commit`, or `passive` while it sits out a height.
    pub step: String,
    /// The validator whose turn it is to propose in this round.
    #[schema(value_type = String)]
    pub assembler: NodeName,
    /// Null unless it is locked at this height.
    pub locked: Option<Lock>,
    /// What must happen next for it to finalize another height, as a sentence.
    pub waiting_for: String,
    /// The same, as one word.
    pub wait: WaitKind,
    /// The validators that could end that wait.
    #[schema(value_type = Vec<String>)]
    pub waiting_on: Vec<NodeName>,
    /// Why the round before decided nothing here, as a sentence; null in round 0.
    pub last_round: Option<String>,
    /// The power of each validator that votes at this height.
    #[schema(value_type = BTreeMap<String, u64>)]
    pub powers: BTreeMap<NodeName, u64>,
    pub prevotes: VoteTally,
    pub precommits: VoteTally,
    /// The peers that it has lately heard from directly.
    #[schema(value_type = Vec<String>)]
    pub hears: Vec<NodeName>,
    pub finalized_height: u64,
    /// The time since it finalized that height, or since it started.
    pub idle_ms: u64,
    pub block_time_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Lock {
    pub round: u32,
    #[schema(value_type = String)]
    pub value: ValueId,
}

/// This round's votes of one kind, whatever they are for.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct VoteTally {
    pub power: u64,
    /// The least power that is a quorum.
    pub needed: u64,
    #[schema(value_type = Vec<String>)]
    pub missing: Vec<NodeName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum WaitKind {
    Execution,
    Payloads,
    Shares,
    Snapshot,
    Decisions,
    BlockTime,
    Proposal,
    Votes,
    Timeout,
}

/// Names as a sentence has them: `v0, v1 and v2`.
pub fn in_words(names: &[NodeName]) -> String {
    let mut words: Vec<String> = names.iter().take(LISTED_NAMES).map(NodeName::to_string).collect();
    if names.len() > LISTED_NAMES {
        words.push(format!("{} more", names.len() - LISTED_NAMES));
    }
    match words.split_last() {
        None => "nobody".into(),
        Some((only, [])) => only.clone(),
        Some((last, rest)) => format!("{} and {last}", rest.join(", ")),
    }
}

fn members(set: NodeSet) -> Vec<NodeName> {
    set.iter().map(NodeName::validator).collect()
}

fn plural(kind: VoteKind) -> &'static str {
    match kind {
        VoteKind::Prevote => "prevotes",
        VoteKind::Precommit => "precommits",
    }
}

impl VoteTally {
    fn new(voters: NodeSet, validators: &ValidatorSet) -> Self {
        let missing = validators.ids().filter(|id| !voters.contains(id.0));
        Self {
            power: validators.power_of(voters),
            needed: 2 * validators.total_power() / 3 + 1,
            missing: missing.map(NodeName::from).collect(),
        }
    }
}

impl ConsensusView {
    pub(super) fn new(
        name: NodeName,
        Progress { height, round, step, .. }: Progress,
        state: RoundState,
        epoch: &Epoch,
        (finalized_height, idle): (u64, Duration),
    ) -> Self {
        let mut view = Self {
            name,
            height,
            round,
            step: step.into(),
            assembler: epoch.assembler(height, round).into(),
            locked: state.locked.map(|(round, value)| Lock { round, value }),
            waiting_for: String::new(),
            wait: WaitKind::BlockTime,
            waiting_on: Vec::new(),
            last_round: state.last_round.map(|failure| describe_failure(failure, round - 1)),
            powers: epoch.validators.members.iter().map(|it| (it.id.into(), it.power)).collect(),
            prevotes: VoteTally::new(state.prevotes, &epoch.validators),
            precommits: VoteTally::new(state.precommits, &epoch.validators),
            hears: state.hears,
            finalized_height,
            idle_ms: idle.as_millis() as u64,
            block_time_ms: state.block_time.as_millis() as u64,
        };
        (view.wait, view.waiting_for, view.waiting_on) = view.describe(state.wait);
        view
    }

    fn tally(&self, kind: VoteKind) -> &VoteTally {
        match kind {
            VoteKind::Prevote => &self.prevotes,
            VoteKind::Precommit => &self.precommits,
        }
    }

    fn describe(&self, wait: Wait) -> (WaitKind, String, Vec<NodeName>) {
        let assembler = self.assembler;
        let proposal = |text: String| (WaitKind::Proposal, text, vec![assembler]);
        match wait {
            Wait::Execution(height) => {
                let text = format!("the application is still executing height {height}");
                (WaitKind::Execution, text, Vec::new())
            }
            Wait::Snapshot { height, chunks, of } => {
                let text = format!(
                    "it has {chunks} of the {of} chunks of the snapshot of height {height}"
                );
                (WaitKind::Snapshot, text, Vec::new())
            }
            Wait::Payloads { height, first, count, attesters } => {
                let (id, holders) = (first.short(), members(attesters));
                let all =
                    if count > 1 { format!(" (one of {count} missing)") } else { String::new() };
                let text = format!(
                    "height {height} orders payload {id}{all}, which {} attested and nobody has served",
                    in_words(&holders)
                );
                (WaitKind::Payloads, text, holders)
            }
            Wait::Shares { height, power, needed, missing } => {
                let text = format!(
                    "the shares that open height {height} have power {power} of the {needed} needed"
                );
                (WaitKind::Shares, text, members(missing))
            }
            Wait::Decisions(ahead) => {
                let ahead = members(ahead);
                let text = format!("the next decision has not come from {}", in_words(&ahead));
                (WaitKind::Decisions, text, ahead)
            }
            Wait::BlockTime => {
                let text = "the height is decided, and the block time has not passed".into();
                (WaitKind::BlockTime, text, Vec::new())
            }
            Wait::Others => {
                let text = format!(
                    "{} sits out this height, since its WAL does not lead back to what it signed",
                    self.name
                );
                (WaitKind::Decisions, text, Vec::new())
            }
            Wait::Proposal => {
                proposal(format!("no proposal has come from the assembler {assembler}"))
            }
            Wait::Parts(count) => proposal(format!(
                "the block of the assembler {assembler} lacks {count} of its parts"
            )),
            Wait::Polka => proposal(format!(
                "the proposal of the assembler {assembler} rests on prevotes that have not come"
            )),
            Wait::Votes(kind) => {
                let VoteTally { power, needed, missing } = self.tally(kind);
                let text = format!("{} have power {power} of the {needed} needed", plural(kind));
                (WaitKind::Votes, text, missing.clone())
            }
            Wait::Timeout(kind) => {
                let text = format!(
                    "the {} agree on no proposal, and their timeout has not passed",
                    plural(kind)
                );
                (WaitKind::Timeout, text, self.tally(kind).missing.clone())
            }
        }
    }
}

fn describe_failure(failure: RoundFailure, round: u32) -> String {
    match failure {
        RoundFailure::NoProposal(by) => {
            format!("round {round} had no proposal from its assembler {by}")
        }
        RoundFailure::MissingParts(by) => {
            format!("in round {round} the block of the assembler {by} lacked parts")
        }
        RoundFailure::PrevotedNil(by) => format!(
            "in round {round} the proposal of the assembler {by} was late, invalid or against a lock"
        ),
        RoundFailure::NoQuorum => {
            format!("in round {round} too few voted for the proposal in time")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_as_a_sentence_of_bounded_length() {
        let first = |count: u16| in_words(&(0..count).map(NodeName::validator).collect::<Vec<_>>());
        assert_eq!([1, 2, 3].map(first), ["v0", "v0 and v1", "v0, v1 and v2"]);
        assert!(first(128).ends_with("v10, v11 and 116 more"));
    }
}
