//! Signing, and recovering who signed.
//!
//! Recovery is most of what a transaction costs. alloy could do it, but through an older k256 that
//! takes more than twice as long.

use alloy_primitives::{Address, B256, Signature};
use k256::ecdsa::{self, RecoveryId, SigningKey, VerifyingKey};

pub struct Key {
    pub address: Address,
    pub secret: B256,
    key: SigningKey,
}

impl Key {
    /// `secret` is one of our own constants.
    pub fn new(secret: B256) -> Self {
        let key =
            SigningKey::from_slice(&secret.0).expect("our secrets are below the curve's order");
        Self { address: address_of(key.verifying_key()), secret, key }
    }

    pub fn sign(&self, digest: &B256) -> Signature {
        let (signature, recovery) = self.key.sign_prehash_recoverable(&digest.0);
        Signature::from_bytes_and_parity(&signature.to_bytes(), recovery.is_y_odd())
    }
}

/// The point's first byte only says that it is not compressed.
fn address_of(key: &VerifyingKey) -> Address {
    Address::from_raw_public_key(&key.to_sec1_point(false).as_bytes()[1..])
}

/// A signature with a high `s` has no signer, as EIP-2 says.
pub fn recover(signature: &Signature, digest: &B256) -> Option<Address> {
    if signature.normalize_s().is_some() {
        return None;
    }
    let scalars = ecdsa::Signature::from_slice(&signature.as_bytes()[..64]).ok()?;
    let recovery = RecoveryId::new(signature.v(), false);
    VerifyingKey::recover_from_prehash(&digest.0, &scalars, recovery).ok().map(|it| address_of(&it))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::{B512, U256, uint};
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{ORDER, seeded};

    /// The generator's x. With `s` equal to the digest, it recovers to the point at infinity.
    const GENERATOR: U256 =
        uint!(0x79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798_U256);

    fn scalar() -> impl Strategy<Value = U256> {
        let (one, half) = (U256::ONE, ORDER >> 1);
        let edges =
            vec![U256::ZERO, one, GENERATOR, half, half + one, ORDER - one, ORDER, U256::MAX];
        prop_oneof![prop::sample::select(edges), any::<[u8; 32]>().prop_map(U256::from_be_bytes)]
    }

    fn ecrecover(signature: &Signature, digest: &B256) -> Option<Address> {
        let scalars = B512::from_slice(&signature.as_bytes()[..64]);
        let word = revm::precompile::secp256k1::ecrecover(&scalars, signature.v().into(), digest);
        word.ok().map(Address::from_word)
    }

    #[test]
    fn the_point_at_infinity_is_nobody() {
        let signature = Signature::new(GENERATOR, U256::ONE, false);
        assert_eq!(recover(&signature, &U256::ONE.into()), None);
        assert!(recover(&signature, &U256::from(2).into()).is_some());
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn recovery_is_the_precompiles_but_for_a_high_s(
            (r, s, digest) in (scalar(), scalar(), scalar()),
            parity: bool,
        ) {
            let (signature, digest) = (Signature::new(r, s, parity), B256::from(digest));
            let expected = ecrecover(&signature, &digest).filter(|_| s <= ORDER >> 1);
            prop_assert_eq!(recover(&signature, &digest), expected);
        }

        #[test]
        fn a_signature_recovers_to_its_signer(secret in 1_u128.., digest in scalar()) {
            let (key, digest) = (Key::new(U256::from(secret).into()), B256::from(digest));
            prop_assert_eq!(recover(&key.sign(&digest), &digest), Some(key.address));
        }
    }
}
