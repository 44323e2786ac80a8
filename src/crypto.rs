//! Hashes, keys and signatures.
//!
//! What is signed is always a digest of a domain tag, the chain id and the statement, so a
//! signature means one thing, on one chain.

mod verification;

use std::{fmt, io::BufWriter, str::FromStr};

use borsh::{BorshDeserialize, BorshSerialize};
use curve25519_dalek::MontgomeryPoint;
use ed25519_dalek::{Signer as _, SigningKey};
use rand_chacha_zebra::{ChaCha20Rng, rand_core::SeedableRng};

use crate::codec;

pub use self::verification::{Claim, ExpandedKey, SignatureRule};

/// Text that is not the hex of a value of the expected size.
#[derive(Debug, thiserror::Error)]
#[error("expected {digits} hex digits")]
#[non_exhaustive]
pub struct HexError {
    digits: usize,
}

macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident, $size:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
        pub struct $name([u8; $size]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $size]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $size] {
                &self.0
            }

            /// Enough of the hex for a person to tell two values apart.
            pub fn short(&self) -> String {
                format!("{}…", hex::encode(&self.0[..6]))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                // A proposer writes a hash for each transaction, so this allocates nothing.
                let mut digits = [0; 2 * $size];
                hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
                f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.short())
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                let mut bytes = [0; $size];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| HexError { digits: 2 * $size })?;
                Ok(Self(bytes))
            }
        }

        codec::serde_as_text!($name);
    };
}

hex_bytes!(
    /// A digest: SHA-256 of a transaction, and BLAKE3 of anything else.
    Hash, 32
);
hex_bytes!(
    /// Names a payload, and is bound to its content.
    PayloadId, 32
);
hex_bytes!(
    /// Names a value that consensus may decide.
    ValueId, 32
);
hex_bytes!(
    /// An Ed25519 public key.
    PublicKey, 32
);
hex_bytes!(
    /// An Ed25519 signature.
    Signature, 64
);
hex_bytes!(
    /// The encoding of a point of the group in which transactions are sealed.
    Point, 32
);
hex_bytes!(
    /// The encoding of a number modulo the order of that group.
    Exponent, 32
);

impl Hash {
    /// The parent of the first block.
    pub const ZERO: Self = Self([0; 32]);

    /// Hashes `bytes` under a tag that keeps this use of the hash apart from all others.
    pub fn digest(domain: &str, bytes: &[u8]) -> Self {
        Self::of(domain, bytes)
    }

    #[doc(hidden)]
    pub fn of<T: BorshSerialize + ?Sized>(domain: &str, value: &T) -> Self {
        let mut hasher = blake3::Hasher::new();
        // Each update has a cost of its own, and an encoding comes a few bytes at a time. The
        // buffer is emptied as it is dropped.
        let mut buffer = BufWriter::with_capacity(1024, &mut hasher);
        codec::encode_into(&(domain, value), &mut buffer);
        drop(buffer);
        Self(hasher.finalize().into())
    }
}

/// Something that can be signed.
pub trait Statement: BorshSerialize {
    /// Keeps signatures on this kind of statement from standing for any other kind.
    const DOMAIN: &'static str;

    fn digest(&self, chain: &Hash) -> Hash {
        Hash::of(Self::DOMAIN, &(chain, self))
    }
}

/// A statement and a signature that nobody has necessarily checked.
#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Signed<T> {
    #[serde(flatten)]
    pub statement: T,
    pub signature: Signature,
}

impl<T> std::ops::Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.statement
    }
}

impl<T: Statement> Signed<T> {
    pub fn claim(&self, key: ExpandedKey, chain: &Hash) -> Claim {
        Claim { key, digest: self.digest(chain), signature: self.signature }
    }
}

/// An Ed25519 private key.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Statement>(&self, chain: &Hash, statement: T) -> Signed<T> {
        Signed { signature: self.sign_digest(&statement.digest(chain)), statement }
    }

    pub fn sign_digest(&self, digest: &Hash) -> Signature {
        Signature(self.0.sign(&digest.0).to_bytes())
    }

    /// X25519 with this key, which reads what was encrypted to its public half.
    pub(crate) fn agree_with(&self, ephemeral: &Point) -> [u8; 32] {
        MontgomeryPoint(ephemeral.0).mul_clamped(self.0.to_scalar_bytes()).0
    }
}

/// Checks clients' signatures together, by the rule of ZIP 215.
///
/// Under that rule a batch passes exactly when each member would pass alone. Under the others, a
/// crafted signature can pass the proposer's check and then spoil its payload at some validators.
pub fn verify_batch(items: &[(PublicKey, Hash, Signature)]) -> bool {
    let mut batch = ed25519_zebra::batch::Verifier::new();
    for (key, digest, signature) in items {
        let key = ed25519_zebra::VerificationKeyBytes::from(key.0);
        batch.queue((key, ed25519_zebra::Signature::from_bytes(&signature.0), &digest.0));
    }
    // The coefficients must be unknown to whoever made the signatures. Deriving them from the
    // whole batch achieves that with no source of randomness.
    batch.verify(ChaCha20Rng::from_seed(Hash::of("amp/batch", items).0)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A small-order key and commitment with a zero scalar: valid under ZIP 215 only.
    fn crafted() -> (PublicKey, Hash, Signature) {
        let mut order_two = [0xff; 32];
        (order_two[0], order_two[31]) = (0xec, 0x7f);
        let mut signature = [0; 64];
        signature[..32].copy_from_slice(&order_two);
        (PublicKey([0; 32]), Hash::ZERO, Signature(signature))
    }

    fn honest(seed: u8) -> (PublicKey, Hash, Signature) {
        let (key, digest) = (SecretKey::from_seed([seed; 32]), Hash([seed; 32]));
        (key.public(), digest, key.sign_digest(&digest))
    }

    #[test]
    fn a_crafted_signature_that_passes_alone_passes_in_every_batch() {
        assert!(verify_batch(&[crafted()]));
        for seed in 0..32 {
            assert!(verify_batch(&[honest(seed), crafted(), honest(seed + 1)]));
        }
    }

    #[test]
    fn one_wrong_signature_fails_the_batch() {
        let (key, _, signature) = honest(2);
        assert!(!verify_batch(&[honest(1), (key, Hash::ZERO, signature)]));
    }
}
