//! The messages of one height.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    name::ValidatorId,
    position::{Height, Round, Step},
    proposal::Proposed,
    vote::{Ballot, Extension, Polka},
};

/// What Tendermint exchanges within a height.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ConsensusMessage {
    Proposal(Proposed),
    Vote(Ballot),
    Polka(Polka),
}

impl ConsensusMessage {
    pub fn height(&self) -> Height {
        self.position().0
    }

    pub fn round(&self) -> Round {
        self.position().1
    }

    fn position(&self) -> (Height, Round) {
        match self {
            Self::Proposal(it) => (it.proposal.height, it.proposal.round),
            Self::Vote(it) => (it.vote.height, it.vote.round),
            Self::Polka(it) => (it.height, it.round),
        }
    }

    /// Who signed it, and for which step. A polka has no one signer.
    pub fn author(&self) -> Option<(ValidatorId, Step)> {
        match self {
            Self::Proposal(it) => Some((it.proposal.assembler, Step::Propose)),
            Self::Vote(it) => Some((it.vote.validator, it.vote.step())),
            Self::Polka(_) => None,
        }
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Proposal(it) => it.value.weight(),
                Self::Vote(it) => it.extension.as_ref().map_or(0, Extension::weight),
                Self::Polka(it) => size_of_val(&*it.signatures),
            }
    }
}
