//! Transactions, and the signed batches of them that proposers broadcast.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use super::{name::ProposerId, position::Height};
use crate::{
    codec,
    crypto::{Hash, PayloadId, PublicKey, Signed, Statement},
};

/// One transaction. The protocol reads the fee, the gas and the expiry; the body is the
/// application's.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Transaction {
    /// The whole fee offered for an early place in the block.
    pub priority_fee: u64,
    /// The computation that the transaction needs. Only a sealed transaction shows zero.
    pub gas: u64,
    /// The last height at which it may run.
    pub expiry: Height,
    /// What it asks the application to do.
    pub body: Bytes,
}

impl Transaction {
    const FIXED_BYTES: usize = 3 * size_of::<u64>() + size_of::<u32>();

    /// A transaction with the given fields.
    pub fn new(priority_fee: u64, gas: u64, expiry: Height, body: impl Into<Bytes>) -> Self {
        Self { priority_fee, gas, expiry, body: body.into() }
    }

    /// Names the transaction. Two with one hash are the same, and only the first runs.
    ///
    /// It is the SHA-256 of the encoding. BLAKE3 is fast only on inputs of several KiB, and on a
    /// transaction it takes twice as long as a processor's SHA instructions.
    pub fn hash(&self) -> Hash {
        let Self { priority_fee, gas, expiry, body } = self;
        let mut fixed = [0; Self::FIXED_BYTES];
        codec::encode_into(&(priority_fee, gas, expiry, body.len() as u32), &mut &mut fixed[..]);
        Hash::from_bytes(Sha256::new().chain_update(fixed).chain_update(body).finalize().into())
    }

    /// The bytes that it takes in a payload.
    pub fn size(&self) -> usize {
        Self::FIXED_BYTES + self.body.len()
    }

    /// The transactions at the start of `bytes` that need no gas, each as its fee, its expiry and
    /// its body. It costs next to nothing to pass over the others.
    pub(crate) fn gasless_in(mut bytes: &[u8]) -> impl Iterator<Item = (u64, Height, &[u8])> {
        let all = std::iter::from_fn(move || {
            let (mut fixed, rest) = bytes.split_at_checked(Self::FIXED_BYTES)?;
            let [fee, gas, expiry] = [(); 3].map(|()| fixed.get_u64_le());
            let body: &[u8];
            (body, bytes) = rest.split_at_checked(fixed.get_u32_le() as usize)?;
            Some((gas == 0).then_some((fee, expiry, body)))
        });
        all.flatten()
    }

    /// Reads the Borsh encoding off the front of `bytes`, without copying the body.
    fn split_from(bytes: &mut Bytes) -> Option<Self> {
        let priority_fee = bytes.try_get_u64_le().ok()?;
        let gas = bytes.try_get_u64_le().ok()?;
        let expiry = bytes.try_get_u64_le().ok()?;
        let length = bytes.try_get_u32_le().ok()? as usize;
        (length <= bytes.len())
            .then(|| Self::new(priority_fee, gas, expiry, bytes.split_to(length)))
    }

    /// Splits transactions laid end to end, or gives `None` if the bytes are anything else.
    #[doc(hidden)]
    pub fn split_all(mut bytes: Bytes) -> Option<Vec<Self>> {
        let mut transactions: Vec<Self> = Vec::new();
        while !bytes.is_empty() {
            transactions.push(Self::split_from(&mut bytes)?);
        }
        Some(transactions)
    }

    /// Lays transactions end to end.
    #[doc(hidden)]
    pub fn join_all(transactions: &[Self]) -> Bytes {
        let mut bytes: Vec<u8> = Vec::with_capacity(transactions.iter().map(Self::size).sum());
        for transaction in transactions {
            codec::encode_into(transaction, &mut bytes);
        }
        bytes.into()
    }
}

/// What a proposer signs about a payload.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Header {
    pub proposer: ProposerId,
    pub key: PublicKey,
    /// Counts the proposer's payloads from 0. A correct proposer uses each number once.
    pub sequence: u32,
    /// Whether the id spells out the proposer and the sequence number.
    pub fifo: bool,
    /// On a chain whose payloads expire, the last height that may order it. The id spells it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expiry: Option<Height>,
    pub body_hash: Hash,
}

/// Format 1 left no room for `expiry`, so it is announced by a third value of the byte for `fifo`.
const EXPIRY_FOLLOWS: u8 = 2;

impl BorshSerialize for Header {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        (self.proposer, self.key, self.sequence).serialize(out)?;
        match self.expiry {
            Some(expiry) => (EXPIRY_FOLLOWS, expiry, self.body_hash).serialize(out),
            None => (self.fifo, self.body_hash).serialize(out),
        }
    }
}

impl BorshDeserialize for Header {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (proposer, key, sequence) = BorshDeserialize::deserialize_reader(input)?;
        let (fifo, expiry) = match u8::deserialize_reader(input)? {
            EXPIRY_FOLLOWS => (false, Some(Height::deserialize_reader(input)?)),
            byte => (borsh::from_slice(&[byte])?, None),
        };
        let body_hash = Hash::deserialize_reader(input)?;
        Ok(Self { proposer, key, sequence, fifo, expiry, body_hash })
    }
}

impl Statement for Header {
    const DOMAIN: &'static str = "amp/payload";
}

/// Where an id's digest ends, if it goes on with a proposer and a sequence number, or an expiry.
const DIGEST_BYTES: usize = 26;

impl Header {
    pub fn id(&self) -> PayloadId {
        let mut id = *Hash::of("amp/payload-id", self).as_bytes();
        if self.fifo {
            let (proposer, sequence) = id[DIGEST_BYTES..].split_at_mut(2);
            proposer.copy_from_slice(&self.proposer.0.to_be_bytes());
            sequence.copy_from_slice(&self.sequence.to_be_bytes());
        } else if let Some(expiry) = self.expiry {
            id[DIGEST_BYTES..].copy_from_slice(&expiry.to_be_bytes()[2..]);
        }
        PayloadId::from_bytes(id)
    }
}

impl PayloadId {
    /// The last height that may order it, on a chain whose payloads expire.
    pub fn expiry(&self) -> Height {
        let [.., a, b, c, d, e, f] = *self.as_bytes();
        Height::from_be_bytes([0, 0, a, b, c, d, e, f])
    }
    /// The proposer and sequence number in a FIFO id.
    pub fn fifo_place(&self) -> (ProposerId, u32) {
        let [.., a, b, c, d, e, f] = *self.as_bytes();
        (ProposerId(u16::from_be_bytes([a, b])), u32::from_be_bytes([c, d, e, f]))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Payload {
    pub header: Signed<Header>,
    /// Transactions laid end to end.
    pub body: Bytes,
}

impl Payload {
    pub fn hash_body(body: &[u8]) -> Hash {
        Hash::from_bytes(blake3::hash(body).into())
    }

    pub fn id(&self) -> PayloadId {
        self.header.id()
    }

    pub fn transactions(&self) -> Option<Vec<Transaction>> {
        Transaction::split_all(self.body.clone())
    }
}
