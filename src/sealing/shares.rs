//! Decryption shares: `x·u` for each of a validator's key shares `x` and each ciphertext's `u`.
//!
//! One proof covers them all. Weights that follow from the whole statement fold the ciphertexts
//! into one point and the key shares into one key, and Chaum and Pedersen's proof shows that the
//! shares, folded alike, are that point times that key's secret.

use curve25519_dalek::{RistrettoPoint, Scalar, traits::VartimeMultiscalarMul};

use super::{
    dealing::{Committee, Holder, abscissa},
    group::{decode, decode_scalar, encode, encode_scalar, hash, hash_to_scalar},
};
use crate::{
    crypto::{Exponent, Hash, Point},
    types::{BatchId, ShareProof, Shares, ValidatorId},
};

/// Shares whose points have been decoded. Whether they are true is the maker's to say.
#[derive(Clone)]
pub struct Decoded {
    validator: ValidatorId,
    points: Vec<RistrettoPoint>,
}

impl Decoded {
    /// For shares that have been verified before, or are one's own.
    pub fn trusting(shares: &Shares) -> Option<Self> {
        let points = shares.shares.iter().map(decode).collect::<Option<_>>()?;
        Some(Self { validator: shares.validator, points })
    }
}

/// Only a quorum beyond the fault budget orders a ciphertext whose `u` is no point. It counts as the
/// identity, whose shares tell nothing.
fn decode_ciphertexts(ciphertexts: &[Point]) -> Vec<RistrettoPoint> {
    ciphertexts.iter().map(|it| decode(it).unwrap_or_default()).collect()
}

/// `count` numbers of 128 bits. Longer ones would take twice the time, and add no security.
fn weights(tag: &str, statement: &Hash, count: usize) -> Vec<Scalar> {
    let weight = |place: u64| {
        let mut bytes = [0; 32];
        bytes[..16]
            .copy_from_slice(&hash(tag, &[statement.as_bytes(), &place.to_le_bytes()])[..16]);
        Scalar::from_bytes_mod_order(bytes)
    };
    (0..count as u64).map(weight).collect()
}

/// The statement's digest, and the weights of its ciphertexts and of its key shares.
struct Folding {
    statement: Hash,
    of_ciphertexts: Vec<Scalar>,
    of_keys: Vec<Scalar>,
}

impl Folding {
    fn new(committee: &Committee, it: &Shares) -> Self {
        let keys: Vec<Point> =
            committee.key_shares_of(it.validator).iter().map(|it| it.public).collect();
        let said = (it.batch, it.epoch, it.validator, &it.ciphertexts, &it.shares);
        let statement = Hash::of("amp/seal/shares", &(committee.chain, &keys, said));
        Self {
            of_ciphertexts: weights("amp/seal/ciphertext-weight", &statement, it.ciphertexts.len()),
            of_keys: weights("amp/seal/key-weight", &statement, keys.len()),
            statement,
        }
    }

    fn challenge(&self, commitments: [RistrettoPoint; 2]) -> Scalar {
        let [a, b] = commitments.each_ref().map(encode);
        hash_to_scalar(
            "amp/seal/share-proof",
            &[self.statement.as_bytes(), a.as_bytes(), b.as_bytes()],
        )
    }
}

impl Committee {
    /// Whoever gets these, with those of enough others, can read the ciphertexts.
    pub fn share(&self, holder: &Holder, batch: BatchId, ciphertexts: Vec<Point>) -> Shares {
        let points = decode_ciphertexts(&ciphertexts);
        // Encoding the doubles of many points takes one inversion, where each alone would take one.
        let halves = holder.secrets.iter().map(Scalar::div_by_2);
        let halves: Vec<RistrettoPoint> =
            halves.flat_map(|half| points.iter().map(move |it| half * it)).collect();
        let shares = encode_doubles(&halves);
        let unset = Exponent::from_bytes([0; 32]);
        let proof = ShareProof { challenge: unset, response: unset };
        let mut shares =
            Shares { batch, epoch: self.epoch, validator: holder.id, ciphertexts, shares, proof };
        self.prove_over(holder, &mut shares, &points);
        shares
    }

    /// Gives `shares` the proof that they would have if they were true.
    pub fn prove(&self, holder: &Holder, shares: &mut Shares) {
        self.prove_over(holder, shares, &decode_ciphertexts(&shares.ciphertexts));
    }

    fn prove_over(&self, holder: &Holder, shares: &mut Shares, ciphertexts: &[RistrettoPoint]) {
        let folding = Folding::new(self, shares);
        let base = RistrettoPoint::vartime_multiscalar_mul(&folding.of_ciphertexts, ciphertexts);
        let secret: Scalar = folding.of_keys.iter().zip(&holder.secrets).map(|(a, b)| a * b).sum();
        // One nonce with two challenges would give the secret away. The challenge depends on
        // nothing but the nonce and the statement, so that cannot happen, even across restarts.
        let nonce = hash_to_scalar(
            "amp/seal/share-nonce",
            &[secret.as_bytes(), folding.statement.as_bytes()],
        );
        let challenge = folding.challenge([RistrettoPoint::mul_base(&nonce), nonce * base]);
        shares.proof = ShareProof {
            challenge: encode_scalar(&challenge),
            response: encode_scalar(&(nonce + challenge * secret)),
        };
    }

    /// Whether it is a member's, for this epoch, with as many shares as that member must give.
    pub fn has_form(&self, it: &Shares) -> bool {
        let (keys, length) = (self.places_of(it.validator).len(), it.ciphertexts.len());
        it.epoch == self.epoch
            && keys > 0
            && (1..=self.batch_length()).contains(&length)
            && it.shares.len() == keys * length
    }

    /// `None` if any of the shares is false.
    pub fn verify(&self, it: &Shares) -> Option<Decoded> {
        let decoded = self.has_form(it).then(|| Decoded::trusting(it))??;
        let (challenge, response) =
            (decode_scalar(&it.proof.challenge)?, decode_scalar(&it.proof.response)?);
        let folding = Folding::new(self, it);
        let fold = |points: &[RistrettoPoint]| {
            RistrettoPoint::vartime_multiscalar_mul(&folding.of_ciphertexts, points)
        };
        let keys = self.key_shares_of(it.validator).iter().map(|it| decode(&it.public));
        let key = RistrettoPoint::optional_multiscalar_mul(&folding.of_keys, keys)?;
        let base = fold(&decode_ciphertexts(&it.ciphertexts));
        let by_key = decoded.points.chunks(it.ciphertexts.len()).take(folding.of_keys.len());
        let share = RistrettoPoint::vartime_multiscalar_mul(&folding.of_keys, by_key.map(fold));
        let commitments = [
            RistrettoPoint::vartime_double_scalar_mul_basepoint(&-challenge, &key, &response),
            RistrettoPoint::vartime_multiscalar_mul([response, -challenge], [base, share]),
        ];
        (folding.challenge(commitments) == challenge).then_some(decoded)
    }

    /// The key of each of `length` ciphertexts, or `None` if the shares are too few. They must be
    /// true, for the same ciphertexts, and by different validators.
    pub fn combine(&self, all: &[Decoded], length: usize) -> Option<Vec<Point>> {
        let rows = all
            .iter()
            .flat_map(|it| self.places_of(it.validator).zip(it.points.chunks_exact(length.max(1))));
        let (places, rows): (Vec<usize>, Vec<&[RistrettoPoint]>) =
            rows.take(self.threshold).unzip();
        if places.len() < self.threshold {
            return None;
        }
        let halves: Vec<Scalar> = lagrange_at_zero(&places).iter().map(Scalar::div_by_2).collect();
        let half_key = |place: usize| {
            RistrettoPoint::vartime_multiscalar_mul(&halves, rows.iter().map(|row| row[place]))
        };
        Some(encode_doubles(&(0..length).map(half_key).collect::<Vec<RistrettoPoint>>()))
    }
}

fn encode_doubles(points: &[RistrettoPoint]) -> Vec<Point> {
    let doubles = RistrettoPoint::double_and_compress_batch(points);
    doubles.into_iter().map(|it| Point::from_bytes(it.0)).collect()
}

/// What the key share in each of `places` counts for in the secret.
fn lagrange_at_zero(places: &[usize]) -> Vec<Scalar> {
    let fraction = |own: &usize| -> (Scalar, Scalar) {
        let others = || places.iter().filter(|it| *it != own).map(|it| abscissa(*it));
        (others().product(), others().map(|other| other - abscissa(*own)).product())
    };
    let (above, mut below): (Vec<Scalar>, Vec<Scalar>) = places.iter().map(fraction).unzip();
    // A zero would spoil the batch, but each factor is the difference of two distinct places.
    Scalar::invert_batch_alloc(&mut below);
    above.iter().zip(below).map(|(above, inverse)| above * inverse).collect()
}
