//! When a node's signature is valid.

use std::collections::BTreeMap;

use curve25519_dalek::{
    EdwardsPoint, Scalar,
    constants::ED25519_BASEPOINT_POINT,
    edwards::CompressedEdwardsY,
    traits::{IsIdentity, VartimeMultiscalarMul},
};
use ed25519_dalek::VerifyingKey;
use sha2::{Digest, Sha512};

use super::{Hash, PublicKey, Signature};

/// Ed25519's standard leaves some signatures open, and only a crafted one falls among them. A chain
/// must pick one rule, or such a signature would split its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureRule {
    /// Format 1's: the equation holds without the cofactor, and no point is of small order. It has
    /// no form for batches.
    Strict,
    /// From format 2 on. Under ZIP 215, a batch passes exactly when each member would pass alone.
    Zip215,
}

/// A public key decompressed once, for many checks.
#[derive(Clone, Debug)]
pub struct ExpandedKey(VerifyingKey);

impl ExpandedKey {
    /// Under ZIP 215 anyone can sign for a key of small order, so no node may have one.
    pub fn new(key: &PublicKey) -> Option<Self> {
        VerifyingKey::from_bytes(&key.0).ok().filter(|key| !key.is_weak()).map(Self)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.to_bytes())
    }

    /// The other side of [`SecretKey::agree_with`](super::SecretKey::agree_with).
    pub(crate) fn agree_with(&self, ephemeral_secret: [u8; 32]) -> [u8; 32] {
        self.0.to_montgomery().mul_clamped(ephemeral_secret).0
    }
}

/// That the holder of `key` has signed `digest`.
#[derive(Clone, Debug)]
pub struct Claim {
    pub key: ExpandedKey,
    pub digest: Hash,
    pub signature: Signature,
}

/// The terms of `[8]([response]B - [challenge]A - commitment) = 0`, where `A` is the key.
struct Equation {
    commitment: EdwardsPoint,
    challenge: Scalar,
    response: Scalar,
}

impl Claim {
    /// The commitment may be any encoding of any point. The response must be reduced.
    fn equation(&self) -> Option<Equation> {
        let signature = ed25519_dalek::Signature::from_bytes(&self.signature.0);
        let hash = Sha512::new().chain_update(signature.r_bytes());
        let hash = hash.chain_update(self.key.0.as_bytes()).chain_update(self.digest.0);
        Some(Equation {
            commitment: CompressedEdwardsY(*signature.r_bytes()).decompress()?,
            challenge: Scalar::from_bytes_mod_order_wide(&hash.finalize().into()),
            response: Scalar::from_canonical_bytes(*signature.s_bytes()).into_option()?,
        })
    }
}

impl SignatureRule {
    pub fn holds(self, claim: &Claim) -> bool {
        let Claim { key: ExpandedKey(key), digest, signature } = claim;
        match self {
            Self::Strict => {
                let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
                key.verify_strict(&digest.0, &signature).is_ok()
            }
            Self::Zip215 => claim.equation().is_some_and(|it| {
                let expected = EdwardsPoint::vartime_double_scalar_mul_basepoint(
                    &it.challenge,
                    &-key.to_edwards(),
                    &it.response,
                );
                (expected - it.commitment).mul_by_cofactor().is_identity()
            }),
        }
    }

    /// Under ZIP 215 this takes about a third of the time that checking each claim would.
    pub fn all_hold(self, claims: &[Claim]) -> bool {
        match self {
            Self::Zip215 if claims.len() > 1 => {
                weighted_sum(claims).is_some_and(|sum| sum.mul_by_cofactor().is_identity())
            }
            _ => claims.iter().all(|claim| self.holds(claim)),
        }
    }
}

/// Adds up the claims' equations, each times a weight of 128 bits.
fn weighted_sum(claims: &[Claim]) -> Option<EdwardsPoint> {
    let equations: Vec<Equation> = claims.iter().map(Claim::equation).collect::<Option<_>>()?;
    // Whoever knew the weights could make two errors cancel. So they depend on the whole batch,
    // which needs no source of randomness. A challenge is bound to all of its claim but the response.
    let mut transcript = blake3::Hasher::new_derive_key("amp/batch-weights");
    for it in &equations {
        transcript.update(it.challenge.as_bytes()).update(it.response.as_bytes());
    }
    let mut weights: Vec<[u8; 16]> = vec![[0; 16]; claims.len()];
    transcript.finalize_xof().fill(weights.as_flattened_mut());

    let mut terms: Vec<(Scalar, EdwardsPoint)> = Vec::with_capacity(2 * claims.len() + 1);
    let mut by_key: BTreeMap<PublicKey, (Scalar, EdwardsPoint)> = BTreeMap::new();
    let mut responses = Scalar::ZERO;
    for ((Claim { key, .. }, equation), weight) in claims.iter().zip(equations).zip(weights) {
        let weight = Scalar::from(u128::from_le_bytes(weight));
        let of_key = by_key.entry(key.public()).or_insert((Scalar::ZERO, key.0.to_edwards()));
        of_key.0 += weight * equation.challenge;
        responses += weight * equation.response;
        terms.push((weight, equation.commitment));
    }
    terms.extend(by_key.into_values().chain([(-responses, ED25519_BASEPOINT_POINT)]));
    let (scalars, points) = (terms.iter().map(|it| it.0), terms.iter().map(|it| it.1));
    Some(EdwardsPoint::vartime_multiscalar_mul(scalars, points))
}

#[cfg(test)]
mod tests;
