//! Where consensus stands: heights, rounds and steps.

use borsh::{BorshDeserialize, BorshSerialize};

/// The number of a consensus instance, from 1.
pub type Height = u64;
/// The number of an attempt within a height, from 0.
pub type Round = u32;

/// The number of a run of heights with one validator set, from 0.
pub type EpochNumber = u32;

/// The steps of a round. A validator signs at most one message in each.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    strum::Display,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "lowercase")]
pub enum Step {
    Propose,
    Prevote,
    Precommit,
}
