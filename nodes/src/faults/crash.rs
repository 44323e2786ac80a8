//! Crashes on command, at once or at a named point.

use serde::{Deserialize, Serialize};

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
