use curve25519_dalek::constants::EIGHT_TORSION;
use proptest::prelude::*;

use super::{SignatureRule::*, *};
use crate::{crypto::SecretKey, fixtures::seeded};

fn honest(seed: u8) -> Claim {
    let (key, digest) = (SecretKey::from_seed([seed % 3; 32]), Hash([seed; 32]));
    let signature = key.sign_digest(&digest);
    Claim { key: ExpandedKey::new(&key.public()).unwrap(), digest, signature }
}

/// It takes a key of small order too.
fn claim(key: [u8; 32], commitment: [u8; 32], response: [u8; 32]) -> Claim {
    Claim {
        key: ExpandedKey(VerifyingKey::from_bytes(&key).unwrap()),
        digest: Hash([7; 32]),
        signature: Signature([commitment, response].concat().try_into().unwrap()),
    }
}

/// The eight points of small order, in their canonical encodings and in the six others.
fn small_order_encodings() -> Vec<[u8; 32]> {
    let mut all: Vec<[u8; 32]> = EIGHT_TORSION.iter().map(|it| it.compress().0).collect();
    // y + p fits 255 bits for y = 0 and y = 1.
    all.extend([0xed, 0xee].map(|low| {
        let mut bytes = [0xff; 32];
        (bytes[0], bytes[31]) = (low, 0x7f);
        bytes
    }));
    for mut flipped in all.clone() {
        flipped[31] ^= 0x80;
        all.push(flipped);
    }
    all.sort();
    all.dedup();
    all
}

/// Signed by a secret whose key and commitment each have a point of small order added.
fn with_torsion(in_key: usize, in_commitment: usize) -> Claim {
    let (secret, nonce) = (Scalar::from(12_345_u32), Scalar::from(67_890_u32));
    let key = (EdwardsPoint::mul_base(&secret) + EIGHT_TORSION[in_key]).compress().0;
    let commitment = (EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[in_commitment]).compress().0;
    let challenge = claim(key, commitment, [0; 32]).equation().unwrap().challenge;
    claim(key, commitment, (nonce + challenge * secret).to_bytes())
}

fn response_of(claim: &Claim) -> [u8; 32] {
    claim.signature.0[32..].try_into().unwrap()
}

fn with_response(mut claim: Claim, response: [u8; 32]) -> Claim {
    claim.signature.0[32..].copy_from_slice(&response);
    claim
}

/// The verdict of ZIP 215, once the rule agrees with itself in batches and with the ZIP's own library.
fn verdict(claim: &Claim) -> bool {
    let alone = Zip215.holds(claim);
    let key = ed25519_zebra::VerificationKey::try_from(claim.key.public().0).unwrap();
    let signature = ed25519_zebra::Signature::from_bytes(&claim.signature.0);
    assert_eq!(alone, key.verify(&signature, &claim.digest.0).is_ok(), "{claim:?}");
    assert_eq!(alone, Zip215.all_hold(&[honest(1), claim.clone(), honest(2)]), "{claim:?}");
    assert_eq!(alone, Zip215.all_hold(&[claim.clone(), claim.clone()]), "{claim:?}");
    alone
}

#[test]
fn the_196_cases_of_small_order_are_valid_in_format_2_and_not_in_format_1() {
    let encodings = small_order_encodings();
    assert_eq!(encodings.len(), 14);
    for (key, commitment) in encodings.iter().flat_map(|a| encodings.iter().map(move |b| (a, b))) {
        let claim = claim(*key, *commitment, [0; 32]);
        assert!(verdict(&claim) && !Strict.holds(&claim), "{claim:?}");
    }
}

#[test]
fn points_of_mixed_order_are_valid_in_format_2_alone_and_in_a_batch() {
    for (in_key, in_commitment) in (0..8).flat_map(|a| (0..8).map(move |b| (a, b))) {
        assert!(verdict(&with_torsion(in_key, in_commitment)));
    }
    assert!(Strict.holds(&with_torsion(0, 0)));
    assert!(!Strict.all_hold(&[honest(1), with_torsion(0, 1)]));
}

#[test]
fn a_response_that_is_not_reduced_is_invalid_under_both_rules() {
    let (mut response, mut carry) = (response_of(&honest(1)), 1);
    for (byte, of_order_less_one) in response.iter_mut().zip((-Scalar::ONE).to_bytes()) {
        carry += u16::from(*byte) + u16::from(of_order_less_one);
        (*byte, carry) = (carry as u8, carry >> 8);
    }
    assert_eq!(Scalar::from_bytes_mod_order(response).to_bytes(), response_of(&honest(1)));
    let claim = with_response(honest(1), response);
    assert!(!verdict(&claim) && !Strict.holds(&claim));
}

#[test]
fn two_errors_do_not_cancel_in_a_batch() {
    let shifted = |claim: Claim, by: Scalar| {
        let response = Scalar::from_bytes_mod_order(response_of(&claim)) + by;
        with_response(claim, response.to_bytes())
    };
    assert!(!Zip215.all_hold(&[shifted(honest(1), Scalar::ONE), shifted(honest(2), -Scalar::ONE)]));
}

#[test]
fn a_weak_key_cannot_be_a_nodes_key() {
    assert!(small_order_encodings().iter().all(|it| ExpandedKey::new(&PublicKey(*it)).is_none()));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn a_batch_fails_wherever_one_bit_is_wrong(
        seeds in prop::collection::vec(any::<u8>(), 1..12),
        place: prop::sample::Index,
        bit in 0..512_usize,
    ) {
        let mut claims: Vec<Claim> = seeds.into_iter().map(honest).collect();
        prop_assert!(Zip215.all_hold(&claims) && Strict.all_hold(&claims));
        place.get_mut(&mut claims).signature.0[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(!verdict(place.get(&claims)));
        prop_assert!(!Zip215.all_hold(&claims) && !Strict.all_hold(&claims));
    }
}
