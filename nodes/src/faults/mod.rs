//! The faults in force at a node, as the orchestrator states them.
//!
//! The statement is whole and declarative, so sending it twice does no harm, and a node that
//! restarts reads it back from its home.

mod link;
mod shaper;

use std::ops::RangeInclusive;

use amp::{
    crypto::PublicKey,
    types::{Height, NodeName, Round},
};
pub use link::{LinkFault, LinkRule};
use serde::{Deserialize, Serialize};
pub(crate) use shaper::Shaper;

use crate::{adversary::Misbehavior, limits};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    /// Every node is given all link faults, and applies those that concern it.
    pub links: Vec<LinkFault>,
    pub behaviors: Vec<Misbehavior>,
    /// The other Byzantine nodes, with which this one colludes.
    #[schema(value_type = Vec<String>)]
    pub allies: Vec<NodeName>,
    /// The keys of the proposers that the operator has blocked.
    #[schema(value_type = Vec<String>)]
    pub blocked: Vec<PublicKey>,
}

impl Faults {
    /// Names what is wrong, if node `name` cannot take these faults.
    pub fn check(&self, name: NodeName) -> Result<(), String> {
        if self.links.len().max(self.behaviors.len()).max(self.blocked.len()) > limits::FAULTS {
            return Err(format!("a node takes at most {} faults of each sort", limits::FAULTS));
        }
        self.links.iter().try_for_each(|fault| fault.rule.check())?;
        self.behaviors.iter().try_for_each(|it| it.spec(name.role)?.check(&it.options))
    }
}

/// Heights or rounds, as inclusive ranges. With none, it holds every number.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(value_type = Vec<Object>)]
pub struct Span(pub Vec<RangeInclusive<u64>>);

impl Span {
    pub fn is_all(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, number: u64) -> bool {
        self.is_all() || self.0.iter().any(|range| range.contains(&number))
    }
}

/// The heights and rounds to which a fault is limited.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Scope {
    pub heights: Span,
    pub rounds: Span,
}

impl Scope {
    pub fn contains(&self, (height, round): (Height, Round)) -> bool {
        self.heights.contains(height) && self.rounds.contains(round.into())
    }
}

/// The moment just after which a node may be made to crash.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
    strum::VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum CrashPoint {
    /// It has sent its own proposal, prevote or precommit.
    Proposal,
    Prevote,
    Precommit,
    /// It has written a decision.
    Decision,
    /// A validator has stored a payload, or a proposer has sent one.
    Payload,
}

/// An order to crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Crash {
    /// At once, if absent.
    pub after: Option<CrashPoint>,
    /// Whether what the node had not synced is lost with it.
    pub power_loss: bool,
}

/// A fault in force, and how often it has bitten since the node started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct FaultStatus {
    pub id: String,
    /// `partition`, `delay`, …, or the name of a behaviour.
    pub kind: String,
    pub hits: u64,
}
