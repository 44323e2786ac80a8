//! Splits the chain's secret key over a validator set, so that power above f can use it.
//!
//! Key share `k`, counted from 0, is the value at `k + 1` of a polynomial whose value at 0 is the
//! secret. Each epoch has a polynomial of its own, so shares of different epochs do not combine.

use std::{collections::BTreeMap, ops::Range};

use curve25519_dalek::{
    MontgomeryPoint, RistrettoPoint, Scalar,
    traits::{IsIdentity, VartimeMultiscalarMul},
};

use super::group::{decode, decode_scalar, encode, encode_scalar, hash_to_scalar};
use crate::{
    crypto::{ExpandedKey, Hash, Point, SecretKey},
    limits,
    types::{Dealing, EpochNumber, KeyShare, ValidatorId, ValidatorSet},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DealingError {
    #[error(
        "sealing gives a share of its key to each unit of power, and takes at most {} of them; \
         these powers come to {}, even when divided by their common divisor", limits::KEY_SHARES, .0
    )]
    TooManyShares(u64),
    #[error("a change deals the sealing key exactly when the chain has one")]
    Presence,
    #[error("the dealing is not one of this chain's sealing key to this set")]
    Inconsistent,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The key shares of each of `powers`, and how many are more than `f`. Nothing is rounded.
pub fn key_share_counts(powers: &[u64], f: u64) -> Result<(Vec<usize>, usize), DealingError> {
    let unit = powers.iter().copied().fold(0, gcd).max(1);
    match powers.iter().map(|power| power / unit).sum::<u64>() {
        total if total > limits::KEY_SHARES as u64 => Err(DealingError::TooManyShares(total)),
        _ => Ok((powers.iter().map(|it| (it / unit) as usize).collect(), (f / unit) as usize + 1)),
    }
}

type Places = BTreeMap<ValidatorId, Range<usize>>;

/// Where each member's key shares are in a dealing, and the threshold.
fn layout(set: &ValidatorSet) -> Result<(Places, usize), DealingError> {
    let powers: Vec<u64> = set.members.iter().map(|it| it.power).collect();
    let (counts, threshold) = key_share_counts(&powers, set.faulty_power)?;
    let mut end: usize = 0;
    let places = set.ids().zip(counts).map(|(id, count)| {
        end += count;
        (id, end - count..end)
    });
    Ok((places.collect(), threshold))
}

/// Where the polynomial is read for the key share in `place`.
pub fn abscissa(place: usize) -> Scalar {
    Scalar::from(place as u64 + 1)
}

fn mask(agreed: &[u8; 32], ephemeral: &Point, place: usize) -> Scalar {
    hash_to_scalar("amp/seal/mask", &[agreed, ephemeral.as_bytes(), &(place as u64).to_le_bytes()])
}

/// The operator, who can decrypt everything. All its secrets follow from its signing key, so one
/// change always comes out as one record.
pub struct Dealer(Hash);

impl Dealer {
    pub fn new(operator: &SecretKey, chain: &Hash) -> Self {
        Self(Hash::of("amp/seal/dealer", &(operator.seed(), chain)))
    }

    fn secret(&self) -> Scalar {
        hash_to_scalar("amp/seal/secret", &[self.0.as_bytes()])
    }

    pub fn public_key(&self) -> Point {
        encode(&RistrettoPoint::mul_base(&self.secret()))
    }

    /// `set` must be valid.
    pub fn deal(&self, epoch: EpochNumber, set: &ValidatorSet) -> Result<Dealing, DealingError> {
        let (places, threshold) = layout(set)?;
        let seed = Hash::of("amp/seal/epoch", &(self.0, epoch, set));
        let coefficient = |degree: u64| match degree {
            0 => self.secret(),
            _ => hash_to_scalar("amp/seal/coefficient", &[seed.as_bytes(), &degree.to_le_bytes()]),
        };
        let highest_first: Vec<Scalar> = (0..threshold as u64).rev().map(coefficient).collect();
        let ephemeral_secret = *Hash::of("amp/seal/ephemeral", &seed).as_bytes();
        let ephemeral = Point::from_bytes(MontgomeryPoint::mul_base_clamped(ephemeral_secret).0);
        let mut key_shares: Vec<KeyShare> = Vec::new();
        for (member, places) in set.members.iter().zip(places.into_values()) {
            let key = ExpandedKey::new(&member.key).ok_or(DealingError::Inconsistent)?;
            let agreed = key.agree_with(ephemeral_secret);
            key_shares.extend(places.map(|place| {
                let at = abscissa(place);
                let secret = highest_first.iter().fold(Scalar::ZERO, |sum, it| sum * at + it);
                KeyShare {
                    public: encode(&RistrettoPoint::mul_base(&secret)),
                    masked: encode_scalar(&(secret + mask(&agreed, &ephemeral, place))),
                }
            }));
        }
        Ok(Dealing { ephemeral, key_shares })
    }
}

/// Whether any power above f of `set` would combine its shares to the same `key`. Otherwise the
/// choice of shares would decide what a ciphertext opens to, and validators would fork.
///
/// With `n` shares, the `n`th finite difference of a polynomial is zero exactly when its degree is
/// below `n`. That holds of the dealt one times a random one of degree `n - threshold` only if the
/// dealt one's is below the threshold.
pub fn check_dealing(
    key: &Point,
    set: &ValidatorSet,
    dealing: &Dealing,
) -> Result<(), DealingError> {
    let (places, threshold) = layout(set)?;
    let count = places.values().last().map_or(0, |it| it.end);
    if dealing.key_shares.len() != count || threshold > count {
        return Err(DealingError::Inconsistent);
    }
    let shift =
        hash_to_scalar("amp/seal/shift", &[Hash::of("amp/seal", &(key, dealing)).as_bytes()]);
    let mut reciprocals: Vec<Scalar> = (1..=count as u64 + 1).map(Scalar::from).collect();
    Scalar::invert_batch_alloc(&mut reciprocals);
    let mut binomial = Scalar::ONE;
    let weights = (0_u64..).zip(reciprocals).map(|(at, reciprocal)| {
        let random: Scalar =
            std::iter::repeat_n(Scalar::from(at) + shift, count - threshold).product();
        let weight = binomial * random;
        binomial *= -Scalar::from(count as u64 - at) * reciprocal;
        weight
    });
    let weights: Vec<Scalar> = weights.collect();
    let points = [key].into_iter().chain(dealing.key_shares.iter().map(|it| &it.public));
    let sum = RistrettoPoint::optional_multiscalar_mul(weights, points.map(decode));
    let is_usable = decode(key).is_some_and(|it| !it.is_identity());
    let holds = is_usable && sum.is_some_and(|it| it.is_identity());
    if holds { Ok(()) } else { Err(DealingError::Inconsistent) }
}

/// The validators of one epoch as holders of key shares.
#[derive(Debug, PartialEq, Eq)]
pub struct Committee {
    pub(super) chain: Hash,
    pub epoch: EpochNumber,
    /// The fewest key shares that open a ciphertext.
    pub threshold: usize,
    places: Places,
    dealing: Dealing,
}

/// A validator with its secret key shares.
pub struct Holder {
    pub(super) id: ValidatorId,
    pub(super) secrets: Vec<Scalar>,
}

impl Committee {
    /// `dealing` must have passed [`check_dealing`].
    pub fn new(chain: Hash, epoch: EpochNumber, set: &ValidatorSet, dealing: Dealing) -> Self {
        let (places, threshold) = layout(set).unwrap_or_default();
        Self { chain, epoch, threshold, places, dealing }
    }

    /// The places of a validator's key shares. One that is no member has none.
    pub fn places_of(&self, validator: ValidatorId) -> Range<usize> {
        self.places.get(&validator).cloned().unwrap_or_default()
    }

    pub(super) fn key_shares_of(&self, validator: ValidatorId) -> &[KeyShare] {
        self.dealing.key_shares.get(self.places_of(validator)).unwrap_or_default()
    }

    /// The most ciphertexts in a batch. Each member lists each once, and once more for each share.
    pub fn batch_length(&self) -> usize {
        let points = self.places.len() + self.dealing.key_shares.len();
        limits::BATCH_BYTES / size_of::<Point>() / points.max(1)
    }

    /// `None` if it is no member, or was dealt secrets with which its shares would be false.
    pub fn holder(&self, id: ValidatorId, key: &SecretKey) -> Option<Holder> {
        let Dealing { ephemeral, .. } = &self.dealing;
        let agreed = key.agree_with(ephemeral);
        let unmask = |(place, share): (usize, &KeyShare)| {
            let secret = decode_scalar(&share.masked)? - mask(&agreed, ephemeral, place);
            (encode(&RistrettoPoint::mul_base(&secret)) == share.public).then_some(secret)
        };
        let secrets: Vec<Scalar> =
            self.places_of(id).zip(self.key_shares_of(id)).map(unmask).collect::<Option<_>>()?;
        (!secrets.is_empty()).then_some(Holder { id, secrets })
    }
}
