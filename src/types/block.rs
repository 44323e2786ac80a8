//! What a height comes to once its payloads are sorted and executed.

use borsh::{BorshDeserialize, BorshSerialize};

use super::position::Height;
use crate::crypto::{Hash, PayloadId, ValueId};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Block {
    pub height: Height,
    /// The hash of the block before.
    pub parent: Hash,
    /// The value decided at this height.
    pub value: ValueId,
    /// The application's state after this block.
    pub state_hash: Hash,
    /// The payloads that the value orders: ascending, or as the baseline's assembler chose.
    pub payloads: Vec<PayloadId>,
    /// Their transactions, in the order of execution.
    pub receipts: Vec<Receipt>,
}

impl Block {
    pub fn hash(&self) -> Hash {
        Hash::from_bytes(blake3::hash(&crate::codec::encode(&("amp/block", self))).into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    pub hash: Hash,
    /// The place of its payload in [`Block::payloads`].
    pub payload: u32,
    pub priority_fee: u64,
    pub gas: u64,
    pub status: Status,
    /// What the application said: a result, or why the transaction failed.
    pub note: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Status {
    /// It ran.
    Ok,
    /// It ran, and the application turned it down.
    Failed,
    /// An earlier instance of it ran.
    Duplicate,
    /// Its expiry height had passed.
    Expired,
    /// Its expiry lay further ahead than transactions are remembered.
    Premature,
}

impl Status {
    pub fn ran(self) -> bool {
        matches!(self, Self::Ok | Self::Failed)
    }
}
