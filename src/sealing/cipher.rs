//! One sealed transaction: how it is made, checked and, given its key, opened.
//!
//! It travels as a transaction with no fee and no gas, whose expiry is that of the one inside.
//!
//! ```text
//! body      = u  ū  e  f  plaintext ⊕ stream(r·Y)       u = r·G, ū = r·Ḡ
//! plaintext = fee:u64  gas:u64  length:u32  body  zeros
//! ```
//!
//! `(e, f)` proves that the sender knows `r`, and binds it to the chain, the expiry and the rest of
//! the body. So nobody can have a ciphertext opened as a part of another, or at another time.

use std::sync::LazyLock;

use bytes::{Buf, Bytes};
use curve25519_dalek::{
    RistrettoPoint, Scalar,
    ristretto::{RistrettoBasepointTable, VartimeRistrettoPrecomputation},
    traits::{IsIdentity, VartimePrecomputedMultiscalarMul},
};
use rand_chacha::{
    ChaCha20Rng,
    rand_core::{Rng, SeedableRng},
};
use serde::{Deserialize, Serialize};

use super::group::{decode, decode_scalar, encode, encode_scalar, hash, hash_to_scalar};
use crate::{
    codec,
    crypto::{Exponent, Hash, Point},
    limits,
    types::{Genesis, Height, Transaction},
};

/// `u`, `ū`, `e` and `f`.
const PROOF_BYTES: usize = 128;
/// The fee, the gas and the length.
const FIELD_BYTES: usize = 20;
/// A body is padded to a power of two, and to this at least.
const LEAST_CLASS: usize = 256;

/// Ḡ. It comes from a hash, so nobody knows its logarithm.
static SECOND_GENERATOR: LazyLock<RistrettoPoint> =
    LazyLock::new(|| RistrettoPoint::from_uniform_bytes(&hash("amp/seal/generator", &[])));
static FOR_SEALING: LazyLock<RistrettoBasepointTable> =
    LazyLock::new(|| RistrettoBasepointTable::create(&SECOND_GENERATOR));
static FOR_CHECKING: LazyLock<VartimeRistrettoPrecomputation> =
    LazyLock::new(|| VartimeRistrettoPrecomputation::new([*SECOND_GENERATOR]));

/// The public key under which a chain's transactions are sealed. Deserialize it from the answer to
/// `GET /seal-key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SealKey {
    /// The chain that it is for.
    pub chain_id: Hash,
    pub(super) key: Point,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    #[error("the sealing key is no point of ristretto255, or is the identity")]
    Key,
    #[error(
        "gas must be at least 1, unless the transaction is sealed: then it has fee 0, and a body of \
         {} bytes plus a power of two from {LEAST_CLASS} to {}; this has fee {fee} and {bytes} bytes",
        PROOF_BYTES + FIELD_BYTES, limits::TRANSACTION_BYTES
    )]
    Form { fee: u64, bytes: usize },
    #[error("the ciphertext's proof fails: it was altered, or is for another chain or expiry")]
    Proof,
    #[error(
        "the plaintext is not a transaction followed by zeros; was it sealed under another key?"
    )]
    Plaintext,
}

fn class_of(length: usize) -> usize {
    length.max(LEAST_CLASS).next_power_of_two()
}

/// The length of the body once a transaction whose body has `length` bytes is sealed.
pub fn sealed_size(length: usize) -> usize {
    PROOF_BYTES + FIELD_BYTES + class_of(length)
}

/// The `u` of a transaction with no gas, if it has the form of a sealed one.
pub fn first_point(fee: u64, body: &[u8]) -> Option<Point> {
    let class = body.len().checked_sub(PROOF_BYTES + FIELD_BYTES)?;
    let is_class = class <= limits::TRANSACTION_BYTES && class == class_of(class);
    body.first_chunk().filter(|_| fee == 0 && is_class).copied().map(Point::from_bytes)
}

/// The `u` of a sealed transaction, which is all of it that shares are made of.
pub fn ciphertext_of(transaction: &Transaction) -> Option<Point> {
    (transaction.gas == 0).then(|| first_point(transaction.priority_fee, &transaction.body))?
}

/// Whether it has the form of a sealed transaction. Its proof may still fail.
pub fn is_sealed(transaction: &Transaction) -> bool {
    ciphertext_of(transaction).is_some()
}

fn require_sealed(transaction: &Transaction) -> Result<(), SealError> {
    let (fee, bytes) = (transaction.priority_fee, transaction.body.len());
    is_sealed(transaction).then_some(()).ok_or(SealError::Form { fee, bytes })
}

pub fn plaintext_of(Transaction { priority_fee, gas, body, .. }: &Transaction) -> Vec<u8> {
    let mut plaintext = codec::encode(&(priority_fee, gas, body));
    plaintext.resize(FIELD_BYTES + class_of(body.len()), 0);
    plaintext
}

fn label(chain: &Hash, expiry: Height) -> Vec<u8> {
    codec::encode(&(chain, expiry))
}

fn challenge(label: &[u8], points: [Point; 4], encrypted: &[u8]) -> Scalar {
    let [u, u_bar, w, w_bar] = points.each_ref().map(Point::as_bytes);
    hash_to_scalar("amp/seal/proof", &[label, u, u_bar, w, w_bar, encrypted])
}

/// Encrypts or decrypts with ChaCha20. Each key serves once, so the nonce is zero.
pub fn apply_stream(key: &Point, text: &[u8]) -> Vec<u8> {
    let mut seed = [0; 32];
    seed.copy_from_slice(&hash("amp/seal/stream", &[key.as_bytes()])[..32]);
    let mut stream: Vec<u8> = vec![0; text.len()];
    ChaCha20Rng::from_seed(seed).fill_bytes(&mut stream);
    stream.iter_mut().zip(text).for_each(|(byte, other)| *byte ^= other);
    stream
}

impl SealKey {
    #[doc(hidden)]
    pub fn new(chain_id: Hash, key: Point) -> Self {
        Self { chain_id, key }
    }

    #[doc(hidden)]
    pub fn of(genesis: &Genesis) -> Option<Self> {
        genesis.sealing.as_ref().map(|it| Self::new(genesis.chain_id, it.key))
    }

    /// Seals any bytes. Only those from [`plaintext_of`] are sure to have a size class, and to open
    /// to a transaction.
    #[doc(hidden)]
    pub fn encrypt(
        &self,
        plaintext: &[u8],
        expiry: Height,
        randomness: &[u8; 32],
    ) -> Result<Transaction, SealError> {
        let key = decode(&self.key).filter(|it| !it.is_identity()).ok_or(SealError::Key)?;
        let label = label(&self.chain_id, expiry);
        // Randomness that is used twice then shows only that two plaintexts are the same.
        let inputs: [&[u8]; 4] = [randomness, self.key.as_bytes(), &label, plaintext];
        let [r, s] = ["amp/seal/r", "amp/seal/s"].map(|tag| hash_to_scalar(tag, &inputs));
        let encrypted = apply_stream(&encode(&(r * key)), plaintext);
        let [[u, u_bar], [w, w_bar]] = [r, s]
            .map(|it| [RistrettoPoint::mul_base(&it), &it * &*FOR_SEALING].each_ref().map(encode));
        let e = challenge(&label, [u, u_bar, w, w_bar], &encrypted);
        let mut body = codec::encode(&(u, u_bar, encode_scalar(&e), encode_scalar(&(s + r * e))));
        body.extend(encrypted);
        Ok(Transaction::new(0, 0, expiry, body))
    }
}

/// All that can be checked of a transaction while it is sealed.
pub fn check(chain: &Hash, sealed: &Transaction) -> Result<(), SealError> {
    require_sealed(sealed)?;
    let (proof, encrypted) = sealed.body.split_at(PROOF_BYTES);
    let holds = || -> Option<bool> {
        let (u, u_bar, e, f): (Point, Point, Exponent, Exponent) = codec::decode(proof).ok()?;
        let (e, f) = (decode_scalar(&e)?, decode_scalar(&f)?);
        let w = RistrettoPoint::vartime_double_scalar_mul_basepoint(&-e, &decode(&u)?, &f);
        let w_bar = FOR_CHECKING.vartime_mixed_multiscalar_mul([f], [-e], [decode(&u_bar)?]);
        let points = [u, u_bar, encode(&w), encode(&w_bar)];
        Some(challenge(&label(chain, sealed.expiry), points, encrypted) == e)
    };
    if holds() == Some(true) { Ok(()) } else { Err(SealError::Proof) }
}

/// What is inside, given the `key` that its shares combine to. The application has yet to judge it.
pub fn open(sealed: &Transaction, key: &Point) -> Result<Transaction, SealError> {
    require_sealed(sealed)?;
    let mut rest = Bytes::from(apply_stream(key, &sealed.body[PROOF_BYTES..]));
    let (fee, gas, length) = (rest.get_u64_le(), rest.get_u64_le(), rest.get_u32_le() as usize);
    match rest.get(length..) {
        Some(padding) if padding.iter().all(|byte| *byte == 0) => {
            Ok(Transaction::new(fee, gas, sealed.expiry, rest.split_to(length)))
        }
        _ => Err(SealError::Plaintext),
    }
}
