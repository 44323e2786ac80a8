//! The auditor's own check of nodes' signatures. In format 2, it uses another library than they do.

use amp::{
    crypto::{Hash, PublicKey, Signature, Signed, Statement},
    types::{Format, Genesis},
};
use borsh::BorshSerialize;
use ed25519_dalek::VerifyingKey;
use ed25519_zebra::{VerificationKeyBytes, batch};
use rand_chacha_zebra::{ChaCha20Rng, rand_core::SeedableRng};

/// A key that a node may have.
#[derive(Clone, Copy)]
pub struct NodeKey(VerifyingKey);

impl NodeKey {
    pub fn new(key: &PublicKey) -> Option<Self> {
        VerifyingKey::from_bytes(key.as_bytes()).ok().filter(|it| !it.is_weak()).map(Self)
    }
}

/// That the holder of `key` has signed `digest`.
pub struct Claim {
    pub key: NodeKey,
    pub digest: Hash,
    pub signature: Signature,
}

impl Claim {
    pub fn of<T: Statement>(signed: &Signed<T>, key: NodeKey, genesis: &Genesis) -> Self {
        Self { key, digest: signed.digest(&genesis.chain_id), signature: signed.signature }
    }

    fn item(&self) -> batch::Item {
        let signature = ed25519_zebra::Signature::from_bytes(self.signature.as_bytes());
        (VerificationKeyBytes::from(self.key.0.to_bytes()), signature, self.digest.as_bytes())
            .into()
    }

    /// Format 1 has the strict rule, and later ones that of ZIP 215.
    pub fn holds(&self, format: Format) -> bool {
        if format != Format::ONE {
            return self.item().verify_single().is_ok();
        }
        let signature = ed25519_dalek::Signature::from_bytes(self.signature.as_bytes());
        self.key.0.verify_strict(self.digest.as_bytes(), &signature).is_ok()
    }
}

pub fn all_hold(claims: &[Claim], format: Format) -> bool {
    if format == Format::ONE {
        return claims.iter().all(|claim| claim.holds(format));
    }
    let mut batch = batch::Verifier::new();
    claims.iter().for_each(|claim| batch.queue(claim.item()));
    let all: Vec<_> =
        claims.iter().map(|it| (it.key.0.to_bytes(), it.digest, it.signature)).collect();
    batch.verify(coefficients_for(&all)).is_ok()
}

/// A batch's coefficients must be unknown to the signers, and the audit must be repeatable.
pub fn coefficients_for<T: BorshSerialize>(batch: &[T]) -> ChaCha20Rng {
    ChaCha20Rng::from_seed(*Hash::of("audit", batch).as_bytes())
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::{EdwardsPoint, Scalar, constants::EIGHT_TORSION};
    use sha2::{Digest, Sha512};

    use super::*;

    /// Its commitment has the point of small order in `place` added. The first is the identity.
    fn crafted(place: usize) -> Claim {
        let (secret, nonce, digest) = (Scalar::from(5_u8), Scalar::from(7_u8), Hash::ZERO);
        let key = EdwardsPoint::mul_base(&secret).compress().0;
        let commitment = (EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[place]).compress().0;
        let hash = Sha512::digest([commitment, key, *digest.as_bytes()].concat());
        let response = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret;
        let signature =
            Signature::from_bytes([commitment, response.to_bytes()].concat().try_into().unwrap());
        Claim { key: NodeKey::new(&PublicKey::from_bytes(key)).unwrap(), digest, signature }
    }

    #[test]
    fn a_crafted_signature_is_judged_by_the_rule_of_the_chains_format_alone_and_in_a_batch() {
        for (format, is_valid) in [(Format::ONE, false), (Format::TWO, true)] {
            assert!(crafted(0).holds(format));
            assert_eq!(crafted(1).holds(format), is_valid);
            assert_eq!(all_hold(&[crafted(0), crafted(1)], format), is_valid);
            let moved = Claim { digest: Hash::of("other", &0), ..crafted(0) };
            assert!(!all_hold(&[crafted(0), moved], format));
        }
    }
}
