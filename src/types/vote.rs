//! Votes, the extensions that precommits carry, and polkas.

use std::{
    io::{self, Read, Write},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::Serialize;

use super::{
    name::ValidatorId,
    position::{Height, Round, Step},
    report::Report,
};
use crate::{
    codec,
    crypto::{PayloadId, Signature, Signed, Statement, ValueId},
};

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

/// What an extension's signature covers: its contents, and the one vote that they belong to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Attestation {
    #[serde(flatten)]
    pub vote: Vote,
    pub ids: Arc<[PayloadId]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<Report>,
}

impl Statement for Attestation {
    const DOMAIN: &'static str = "amp/extension";
}

impl BorshSerialize for Attestation {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        BorshSerialize::serialize(&self.vote, out)?;
        codec::write_with_addition(self.report.as_ref(), &self.ids, out)
    }
}

impl BorshDeserialize for Attestation {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let vote = Vote::deserialize_reader(input)?;
        let (report, ids) = codec::read_with_addition(input)?;
        Ok(Self { vote, ids: ids.into(), report })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extension {
    /// The payload ids that the validator attests, in strictly ascending order.
    pub ids: Arc<[PayloadId]>,
    /// Format 2 requires it, and format 1 forbids it.
    pub report: Option<Report>,
    pub signature: Signature,
}

impl Extension {
    pub fn holds(&self, id: &PayloadId) -> bool {
        self.ids.binary_search(id).is_ok()
    }

    /// About how much memory it takes besides its own size.
    pub fn weight(&self) -> usize {
        size_of_val(&*self.ids) + self.report.as_ref().map_or(0, Report::weight)
    }
}

impl From<Signed<Attestation>> for Extension {
    fn from(Signed { statement, signature }: Signed<Attestation>) -> Self {
        Self { ids: statement.ids, report: statement.report, signature }
    }
}

impl BorshSerialize for Extension {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        codec::write_with_addition(self.report.as_ref(), &self.ids, out)?;
        BorshSerialize::serialize(&self.signature, out)
    }
}

impl BorshDeserialize for Extension {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (report, ids) = codec::read_with_addition(input)?;
        Ok(Self { ids: ids.into(), report, signature: Signature::deserialize_reader(input)? })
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
        let Extension { ids, report, signature } = self.extension.clone()?;
        Some(Signed { statement: Attestation { vote: *self.vote, ids, report }, signature })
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
