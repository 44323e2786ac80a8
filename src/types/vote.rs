//! Votes, the extensions that precommits carry, and polkas.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::Serialize;

use super::{
    name::ValidatorId,
    position::{Height, Round, Step},
};
use crate::crypto::{PayloadId, Signature, Signed, Statement, ValueId};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize, Serialize,
)]
#[serde(rename_all = "lowercase")]
pub enum VoteKind {
    Prevote,
    Precommit,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize, Serialize,
)]
pub struct Vote {
    pub height: Height,
    pub round: Round,
    pub kind: VoteKind,
    pub validator: ValidatorId,
    /// `None` is a vote for nil.
    pub value: Option<ValueId>,
}

impl Statement for Vote {
    const DOMAIN: &'static str = "amp/vote";
}

impl Vote {
    /// Precommits for a value carry an extension, and no other vote does.
    pub fn is_extended(&self) -> bool {
        self.kind == VoteKind::Precommit && self.value.is_some()
    }

    pub fn step(&self) -> Step {
        match self.kind {
            VoteKind::Prevote => Step::Prevote,
            VoteKind::Precommit => Step::Precommit,
        }
    }
}

/// What an extension's signature covers: the ids, and the one vote that they belong to.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize)]
pub struct Attestation {
    #[serde(flatten)]
    pub vote: Vote,
    pub ids: Arc<[PayloadId]>,
}

impl Statement for Attestation {
    const DOMAIN: &'static str = "amp/extension";
}

/// The payload ids that a validator attests, in strictly ascending order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Extension {
    pub ids: Arc<[PayloadId]>,
    pub signature: Signature,
}

impl Extension {
    pub fn holds(&self, id: &PayloadId) -> bool {
        self.ids.binary_search(id).is_ok()
    }
}

/// A signed vote with its extension, if it has one.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    pub vote: Signed<Vote>,
    pub extension: Option<Extension>,
}

impl Ballot {
    pub fn attestation(&self) -> Option<Signed<Attestation>> {
        self.extension.as_ref().map(|extension| Signed {
            statement: Attestation { vote: *self.vote, ids: extension.ids.clone() },
            signature: extension.signature,
        })
    }
}

/// A quorum of prevotes for one value. It justifies proposing that value again.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Polka {
    pub height: Height,
    pub round: Round,
    pub value: ValueId,
    pub signatures: Vec<(ValidatorId, Signature)>,
}

impl Polka {
    pub fn votes(&self) -> impl Iterator<Item = Signed<Vote>> {
        let (height, round, value) = (self.height, self.round, Some(self.value));
        self.signatures.iter().map(move |&(validator, signature)| Signed {
            statement: Vote { height, round, kind: VoteKind::Prevote, validator, value },
            signature,
        })
    }
}
