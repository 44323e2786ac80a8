//! The values that consensus decides, and the messages that carry them.

use std::{
    cmp::Ordering,
    io::{self, Read, Write},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    certificate::Certificate,
    name::ValidatorId,
    position::{Height, Round},
};
use crate::crypto::{Hash, PayloadId, Signed, Statement, ValueId};

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Content {
    /// Height 1 has no earlier commit to decide.
    Genesis,
    /// A commit certificate of the height before.
    Certificate(Certificate),
    /// The Tendermint baseline's value: the decision before it, and its parts in running order.
    Block { parent: Option<(Height, ValueId)>, parts: Vec<PayloadId> },
    /// The baseline's value in format 2, from height 2 on. As in CometBFT it has the commit before
    /// it, from which the block's time and changes of the validator set follow.
    BlockWithCommit { last_commit: Certificate, parts: Vec<PayloadId> },
}

/// A value with its id, cheap to clone and compare.
#[derive(Clone, Debug)]
pub struct Value {
    id: ValueId,
    content: Arc<Content>,
}

impl Value {
    pub fn new(content: Content) -> Self {
        let id = ValueId::from_bytes(*Hash::of("amp/value", &content).as_bytes());
        Self { id, content: Arc::new(content) }
    }

    pub fn id(&self) -> ValueId {
        self.id
    }

    pub fn content(&self) -> &Content {
        &self.content
    }

    /// The certificate that it consists of, under AMP.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.last_commit().filter(|_| matches!(*self.content, Content::Certificate(_)))
    }

    /// The commit of the height before, under either protocol.
    pub fn last_commit(&self) -> Option<&Certificate> {
        match &*self.content {
            Content::Certificate(it) | Content::BlockWithCommit { last_commit: it, .. } => Some(it),
            Content::Genesis | Content::Block { .. } => None,
        }
    }

    /// Whether it has something that format 1 cannot hold.
    pub fn needs_format_2(&self) -> bool {
        matches!(*self.content, Content::BlockWithCommit { .. })
            || self.last_commit().is_some_and(|it| it.reports().next().is_some())
    }

    pub fn parts(&self) -> &[PayloadId] {
        match &*self.content {
            Content::Block { parts, .. } | Content::BlockWithCommit { parts, .. } => parts,
            Content::Genesis | Content::Certificate(_) => &[],
        }
    }

    /// A block of the baseline that differs from this one only in its parts.
    pub fn with_parts(&self, parts: Vec<PayloadId>) -> Self {
        Self::new(match self.last_commit().cloned() {
            Some(last_commit) => Content::BlockWithCommit { last_commit, parts },
            None => Content::Block { parent: self.parent(), parts },
        })
    }

    /// The decision that it comes after.
    pub fn parent(&self) -> Option<(Height, ValueId)> {
        match &*self.content {
            Content::Block { parent, .. } => *parent,
            _ => self.last_commit().map(|it| (it.height, it.value)),
        }
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.last_commit().map_or(0, Certificate::weight) + size_of_val(self.parts())
    }
}

impl From<Certificate> for Value {
    fn from(certificate: Certificate) -> Self {
        Self::new(Content::Certificate(certificate))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Value {}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

impl BorshSerialize for Value {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        self.content.serialize(out)
    }
}

impl BorshDeserialize for Value {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        Content::deserialize_reader(input).map(Self::new)
    }
}

/// What an assembler signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, serde::Serialize)]
pub struct Proposal {
    pub height: Height,
    pub round: Round,
    pub assembler: ValidatorId,
    pub value: ValueId,
    /// The earlier round in which the value had a polka, if it is being proposed again.
    pub valid_round: Option<Round>,
}

impl Statement for Proposal {
    const DOMAIN: &'static str = "amp/proposal";
}

/// A signed proposal with its value.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposed {
    pub proposal: Signed<Proposal>,
    pub value: Value,
}

/// A decided value with the proof that it was decided.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Decision {
    pub value: Value,
    pub commit: Certificate,
}

impl Decision {
    pub fn height(&self) -> Height {
        self.commit.height
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.commit.weight() + self.value.weight()
    }
}
