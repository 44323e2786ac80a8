//! What a height comes to once its payloads are sorted and executed.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use super::position::{EpochNumber, Height};
use crate::{
    codec,
    crypto::{Hash, PayloadId, ValueId},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub height: Height,
    /// The hash of the block before.
    pub parent: Hash,
    /// The value decided at this height.
    pub value: ValueId,
    /// The application's state after this block.
    pub state_hash: Hash,
    /// A block of format 1 has none.
    pub stamp: Option<Stamp>,
    /// The payloads that the value orders: ascending, or as the baseline's assembler chose.
    pub payloads: Vec<PayloadId>,
    /// Their transactions, in the order of execution.
    pub receipts: Vec<Receipt>,
}

/// A block's epoch, and its time in milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Stamp {
    pub epoch: EpochNumber,
    pub time_ms: u64,
}

impl BorshSerialize for Block {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        (self.height, self.parent, self.value, self.state_hash).serialize(out)?;
        codec::write_with_addition(self.stamp.as_ref(), &self.payloads, out)?;
        self.receipts.serialize(out)
    }
}

impl BorshDeserialize for Block {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (height, parent, value, state_hash) = BorshDeserialize::deserialize_reader(input)?;
        let (stamp, payloads) = codec::read_with_addition(input)?;
        let receipts = Vec::deserialize_reader(input)?;
        Ok(Self { height, parent, value, state_hash, stamp, payloads, receipts })
    }
}

impl Block {
    pub fn hash(&self) -> Hash {
        Hash::from_bytes(blake3::hash(&codec::encode(&("amp/block", self))).into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// That of the transaction as it was sent, sealed or not.
    pub hash: Hash,
    /// The place of its payload in [`Block::payloads`].
    pub payload: u32,
    /// For a sealed transaction, these are what it opened to, and 0 unless that was valid.
    pub priority_fee: u64,
    pub gas: u64,
    pub status: Status,
    pub is_sealed: bool,
    /// What the application said: a result, or why the transaction failed.
    pub note: String,
}

/// Format 1 left no room for `is_sealed`, so it is this bit of the status's byte.
const SEALED_BIT: u8 = 0x80;

impl BorshSerialize for Receipt {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        let status = self.status as u8 | if self.is_sealed { SEALED_BIT } else { 0 };
        (self.hash, self.payload, self.priority_fee, self.gas, status, &self.note).serialize(out)
    }
}

impl BorshDeserialize for Receipt {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (hash, payload, priority_fee, gas) = BorshDeserialize::deserialize_reader(input)?;
        let (byte, note) = <(u8, String)>::deserialize_reader(input)?;
        let (status, is_sealed) = (borsh::from_slice(&[byte & !SEALED_BIT])?, byte >= SEALED_BIT);
        Ok(Self { hash, payload, priority_fee, gas, status, is_sealed, note })
    }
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
    /// It was sealed, and opened to no valid transaction.
    Invalid,
}

impl Status {
    pub fn ran(self) -> bool {
        matches!(self, Self::Ok | Self::Failed)
    }
}
