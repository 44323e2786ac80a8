//! Signed proof that a node said two things where it may say one, or something provably false.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    name::NodeName,
    payload::Header,
    position::Height,
    proposal::Proposal,
    sealing::SignedShares,
    vote::{Attestation, Vote},
};
use crate::crypto::Signed;

#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    BorshSerialize,
    BorshDeserialize,
    serde::Serialize,
    strum::IntoStaticStr,
    strum::VariantNames,
)]
#[serde(tag = "kind", content = "signed", rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Evidence {
    /// Two proposals for one round.
    Proposals([Signed<Proposal>; 2]),
    /// Two votes for one step.
    Votes([Signed<Vote>; 2]),
    /// Two extensions on one vote.
    Extensions([Signed<Attestation>; 2]),
    /// Two payloads with one sequence number.
    Payloads([Signed<Header>; 2]),
    /// Shares whose proof fails.
    Shares(SignedShares),
}

impl Evidence {
    pub fn accused(&self) -> NodeName {
        match self {
            Self::Proposals([first, _]) => first.assembler.into(),
            Self::Votes([first, _]) => first.validator.into(),
            Self::Extensions([first, _]) => first.vote.validator.into(),
            Self::Payloads([first, _]) => first.proposer.into(),
            Self::Shares(shares) => shares.validator.into(),
        }
    }

    pub fn kind(&self) -> &'static str {
        self.into()
    }

    /// "two votes".
    pub fn description(&self) -> String {
        let adjective = if matches!(self, Self::Shares(_)) { "false" } else { "two" };
        format!("{adjective} {}", self.kind())
    }

    /// Payloads belong to no height.
    pub fn height(&self) -> Option<Height> {
        match self {
            Self::Proposals([first, _]) => Some(first.height),
            Self::Votes([first, _]) => Some(first.height),
            Self::Extensions([first, _]) => Some(first.vote.height),
            Self::Payloads(_) => None,
            Self::Shares(shares) => Some(shares.batch.height),
        }
    }
}
