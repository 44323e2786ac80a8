//! Votes whose signatures wait, to be verified together or not at all.
//!
//! Tendermint acts only on a quorum, so a vote of the present round waits until it may complete one.
//! A prevote that comes after a polka changes nothing, and is dropped with its height. A late
//! precommit is verified before the next height begins, since it may attest payloads.
//!
//! Only a vote that its own signer has brought may wait. The link proves who that is, so a bad
//! signature takes no other validator's place. Its sender loses the right to wait.

use std::collections::BTreeMap;

use crate::{
    consensus::HeightMessages,
    epochs::Epochs,
    limits,
    types::{
        Ballot, ConsensusMessage, Height, NodeName, NodeSet, Round, ValidatorId, ValidatorSet,
        VoteKind,
    },
};

#[derive(Default)]
pub struct UnverifiedVotes {
    /// All are of the height and the round that consensus is in.
    votes: BTreeMap<(VoteKind, ValidatorId), (NodeName, Ballot)>,
    /// The last height at which each peer spoiled a batch.
    spoilers: BTreeMap<NodeName, Height>,
}

impl UnverifiedVotes {
    /// Whether `message` is a vote that may be kept on the word of `from`, which brought it.
    pub fn may_wait(&self, from: NodeName, message: &ConsensusMessage, epochs: &Epochs) -> bool {
        let ConsensusMessage::Vote(Ballot { vote, .. }) = message else { return false };
        let is_forgiven = |at: &Height| vote.height > at + limits::DISTRUST_HEIGHTS;
        from.as_validator() == Some(vote.validator)
            && epochs.key_at(vote.height, vote.validator).is_some()
            && message.weight() <= limits::UNVERIFIED_VOTE_BYTES
            && self.spoilers.get(&from).is_none_or(is_forgiven)
    }

    /// Whether a vote by the same signer, of the same kind, waits already.
    pub fn has_like(&self, ballot: &Ballot) -> bool {
        self.votes.contains_key(&(ballot.vote.kind, ballot.vote.validator))
    }

    pub fn keep(&mut self, from: NodeName, ballot: Ballot) {
        self.votes.insert((ballot.vote.kind, ballot.vote.validator), (from, ballot));
    }

    /// Drops the votes of a height that is over.
    pub fn clear(&mut self) {
        self.votes.clear();
    }

    pub fn distrust(&mut self, peer: NodeName, height: Height) {
        self.spoilers.insert(peer, height);
    }

    /// Who has cast a vote of `kind` that waits.
    fn voters(&self, kind: VoteKind) -> impl Iterator<Item = ValidatorId> {
        self.votes.keys().filter(move |(it, _)| *it == kind).map(|(_, voter)| *voter)
    }

    /// The kind of vote of which those that wait may complete a quorum, if there is one.
    pub fn decisive(
        &self,
        verified: &HeightMessages,
        round: Round,
        validators: &ValidatorSet,
    ) -> Option<VoteKind> {
        [VoteKind::Prevote, VoteKind::Precommit].into_iter().find(|kind| {
            let waiting: NodeSet = self.voters(*kind).collect();
            !waiting.is_empty()
                && validators.is_quorum(waiting.union(verified.voters(round, *kind)))
                && !verified.has_agreement(round, *kind, validators)
        })
    }

    /// Takes the votes of one kind, or all, each with the peer that brought it.
    pub fn take(&mut self, kind: Option<VoteKind>) -> Vec<(NodeName, ConsensusMessage)> {
        let taken = self.votes.extract_if(.., |(it, _), _| kind.is_none_or(|kind| kind == *it));
        taken.map(|(_, (from, ballot))| (from, ConsensusMessage::Vote(ballot))).collect()
    }
}
