//! What a chain with sealed transactions signs, sends and stores besides.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{
    name::ValidatorId,
    position::{EpochNumber, Height},
};
use crate::crypto::{Exponent, Point, Signed, Statement};

/// The genesis's word that transactions may be sealed, and under which key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sealing {
    pub mode: SealMode,
    /// It is the same in every epoch.
    pub key: Point,
    /// That of epoch 0.
    pub dealing: Dealing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum SealMode {
    Optional,
    Required,
}

/// The chain's secret key, split over one validator set. Anyone may see it.
#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Dealing {
    /// The dealer's X25519 key, which with a validator's own gives that validator's masks.
    pub ephemeral: Point,
    /// One for each unit of power, member after member.
    pub key_shares: Vec<KeyShare>,
}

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
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct KeyShare {
    pub public: Point,
    /// The secret, plus a mask that only its holder and the dealer know.
    pub masked: Exponent,
}

/// Names ciphertexts that are opened together. A height has one batch, unless its shares would not
/// fit one message.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize, Serialize,
)]
pub struct BatchId {
    pub height: Height,
    pub part: u32,
}

/// One validator's part in opening a batch. It says all that its proof is about, so that anyone who
/// has the epoch's dealing can tell whether it is false.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize)]
pub struct Shares {
    #[serde(flatten)]
    pub batch: BatchId,
    pub epoch: EpochNumber,
    pub validator: ValidatorId,
    /// The first point of each ciphertext.
    pub ciphertexts: Vec<Point>,
    /// For each of the validator's key shares in turn, one for each ciphertext.
    pub shares: Vec<Point>,
    pub proof: ShareProof,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize)]
pub struct ShareProof {
    pub challenge: Exponent,
    pub response: Exponent,
}

pub type SignedShares = Arc<Signed<Shares>>;

impl Statement for Shares {
    const DOMAIN: &'static str = "amp/shares";
}

impl Shares {
    /// The bytes of its two lists.
    pub fn weight(&self) -> usize {
        size_of_val(&*self.ciphertexts) + size_of_val(&*self.shares)
    }
}

/// A batch that is open.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opening {
    pub batch: BatchId,
    /// Verified, and from more than f of the power.
    pub shares: Vec<SignedShares>,
    /// What they combine to: the key of each ciphertext.
    pub keys: Vec<Point>,
}

/// A validator's part in opening the chain.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ShareRecord {
    /// Anyone may have its shares for these ciphertexts from now on.
    Released {
        batch: BatchId,
        ciphertexts: Vec<Point>,
        decided: Height,
    },
    Opened(Opening),
}
