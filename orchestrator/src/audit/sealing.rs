//! Threshold encryption written a second time, as `docs/sealed.md` has it, so that the nodes' code is not
//! its own judge. It takes the plain way wherever theirs takes a quick one.

use amp::{
    crypto::{Exponent, Hash, Point},
    limits,
    types::{Dealing, Height, Shares, Transaction, ValidatorId, ValidatorSet},
};
use curve25519_dalek::{
    RistrettoPoint, Scalar,
    constants::RISTRETTO_BASEPOINT_POINT as GENERATOR,
    ristretto::CompressedRistretto,
    traits::{IsIdentity, VartimeMultiscalarMul},
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use sha2::{Digest, Sha512};

fn hash(tag: &str, parts: &[&[u8]]) -> [u8; 64] {
    Sha512::digest([&[tag.as_bytes(), &[0]], parts].concat().concat()).into()
}

fn point(bytes: &[u8]) -> Option<RistrettoPoint> {
    CompressedRistretto::from_slice(bytes).ok()?.decompress()
}

fn points(encoded: &[Point]) -> Option<Vec<RistrettoPoint>> {
    encoded.iter().map(|it| point(it.as_bytes())).collect()
}

fn scalar(bytes: &[u8]) -> Option<Scalar> {
    Scalar::from_canonical_bytes(bytes.try_into().ok()?).into()
}

fn sum(weights: &[Scalar], points: &[RistrettoPoint]) -> RistrettoPoint {
    RistrettoPoint::vartime_multiscalar_mul(weights, points)
}

/// The first point of a transaction that has the form of a sealed one.
pub fn first_point(Transaction { priority_fee, gas, body, .. }: &Transaction) -> Option<Point> {
    let padded = body.len().checked_sub(148)?;
    let is_class = padded.is_power_of_two() && (256..=limits::TRANSACTION_BYTES).contains(&padded);
    (is_class && (*priority_fee, *gas) == (0, 0)).then_some(Point::from_bytes(*body.first_chunk()?))
}

/// Whether a transaction is a ciphertext whose proof holds for this chain and its own expiry.
pub fn is_well_sealed(chain: &Hash, sealed: &Transaction) -> bool {
    let holds = |_| -> Option<bool> {
        let [u, u_bar, e, f] = [0, 32, 64, 96].map(|at| &sealed.body[at..at + 32]);
        let (e, f) = (scalar(e)?, scalar(f)?);
        let second = RistrettoPoint::from_uniform_bytes(&hash("amp/seal/generator", &[]));
        let w = sum(&[f, -e], &[GENERATOR, point(u)?]).compress().0;
        let w_bar = sum(&[f, -e], &[second, point(u_bar)?]).compress().0;
        let (chain, expiry) = (chain.as_bytes(), &Height::to_le_bytes(sealed.expiry));
        let digest =
            hash("amp/seal/proof", &[chain, expiry, u, u_bar, &w, &w_bar, &sealed.body[128..]]);
        Some(Scalar::from_bytes_mod_order_wide(&digest) == e)
    };
    first_point(sealed).and_then(holds) == Some(true)
}

/// What a sealed transaction holds, if that is a transaction followed by zeros.
pub fn open(sealed: &Transaction, key: &Point) -> Option<Transaction> {
    let encrypted = sealed.body.get(128..)?;
    let mut plaintext: Vec<u8> = vec![0; encrypted.len()];
    let seed = hash("amp/seal/stream", &[key.as_bytes()]);
    ChaCha20Rng::from_seed(*seed.first_chunk()?).fill_bytes(&mut plaintext);
    std::iter::zip(&mut plaintext, encrypted).for_each(|(stream, byte)| *stream ^= byte);
    let mut rest = plaintext.as_slice();
    let (fee, gas, body): (u64, u64, Vec<u8>) =
        borsh::BorshDeserialize::deserialize(&mut rest).ok()?;
    rest.iter().all(|byte| *byte == 0).then(|| Transaction::new(fee, gas, sealed.expiry, body))
}

/// One epoch's key shares, as far as anyone can know them.
pub struct KeyShares {
    /// The holder and the public key of each.
    all: Vec<(ValidatorId, Point)>,
    threshold: usize,
}

impl KeyShares {
    /// `None` unless `dealing` has one for each unit of the power of `set`.
    pub fn new(set: &ValidatorSet, dealing: &Dealing) -> Option<Self> {
        let (total, count) = (set.total_power(), dealing.key_shares.len());
        let unit = total.checked_div(count as u64).filter(|_| count <= limits::KEY_SHARES)?;
        let divides = |by: u64| by > 0 && set.members.iter().all(|it| it.power % by == 0);
        let is_greatest = (2..=count as u64).all(|factor| !divides(unit * factor));
        if unit * count as u64 != total || !divides(unit) || !is_greatest {
            return None;
        }
        let holders = set.members.iter().flat_map(|it| (0..it.power / unit).map(|_| it.id));
        let all = holders.zip(dealing.key_shares.iter().map(|it| it.public)).collect();
        Some(Self { all, threshold: (set.faulty_power / unit) as usize + 1 })
    }

    /// Whether `key` and the public keys are the values at 0, 1, 2, … of one polynomial of a degree
    /// below the threshold. Each taking of differences lowers the degree by one.
    pub fn are_of(&self, key: &Point) -> bool {
        let encoded: Vec<Point> =
            [*key].into_iter().chain(self.all.iter().map(|it| it.1)).collect();
        let Some(mut values) = points(&encoded) else { return false };
        for _ in 0..self.threshold.min(values.len()) {
            values = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        }
        values.iter().all(IsIdentity::is_identity)
    }

    /// The most ciphertexts in one batch.
    pub fn batch_length(&self) -> usize {
        let members = self.all.chunk_by(|a, b| a.0 == b.0).count();
        limits::BATCH_BYTES / (32 * (members + self.all.len()))
    }

    /// The numbers, from 1, and the public keys of one validator's.
    fn of(&self, validator: ValidatorId) -> (Vec<u64>, Vec<Point>) {
        let own = (1..).zip(&self.all).filter(|(_, it)| it.0 == validator);
        own.map(|(number, it)| (number, it.1)).unzip()
    }

    /// Whether there are as many shares as their validator must give.
    pub fn has_count(&self, it: &Shares) -> bool {
        !it.shares.is_empty()
            && it.shares.len() == self.of(it.validator).0.len() * it.ciphertexts.len()
    }

    pub fn are_true(&self, chain: &Hash, it: &Shares) -> bool {
        let keys = self.of(it.validator).1;
        let said = (chain, &keys, it.batch, it.epoch, it.validator, &it.ciphertexts, &it.shares);
        let statement = *Hash::of("amp/seal/shares", &said).as_bytes();
        let weights = |tag: &str, count: usize| -> Vec<Scalar> {
            let digests =
                (0..count as u64).map(|place| hash(tag, &[&statement, &place.to_le_bytes()]));
            digests.filter_map(|it| Some(u128::from_le_bytes(*it.first_chunk()?).into())).collect()
        };
        let of_ciphertexts = weights("amp/seal/ciphertext-weight", it.ciphertexts.len());
        let of_keys = weights("amp/seal/key-weight", keys.len());
        let exponent = |it: Exponent| scalar(it.as_bytes());
        let holds = || -> Option<bool> {
            let (challenge, response) =
                (exponent(it.proof.challenge)?, exponent(it.proof.response)?);
            let bases: Vec<RistrettoPoint> =
                it.ciphertexts.iter().map(|it| point(it.as_bytes()).unwrap_or_default()).collect();
            let shares = points(&it.shares)?;
            let rows: Vec<RistrettoPoint> =
                shares.chunks(bases.len()).map(|row| sum(&of_ciphertexts, row)).collect();
            let [a, b] = [
                [GENERATOR, sum(&of_keys, &points(&keys)?)],
                [sum(&of_ciphertexts, &bases), sum(&of_keys, &rows)],
            ]
            .map(|pair| sum(&[response, -challenge], &pair).compress().0);
            let digest = hash("amp/seal/share-proof", &[&statement, &a, &b]);
            Some(Scalar::from_bytes_mod_order_wide(&digest) == challenge)
        };
        self.has_count(it) && holds() == Some(true)
    }

    /// The key of each ciphertext, from true shares by distinct validators, if those are enough.
    pub fn combine(&self, all: &[&Shares]) -> Option<Vec<Point>> {
        let length = all.first()?.ciphertexts.len();
        let rows = all
            .iter()
            .flat_map(|it| self.of(it.validator).0.into_iter().zip(it.shares.chunks(length)));
        let (numbers, rows): (Vec<u64>, Vec<&[Point]>) = rows.take(self.threshold).unzip();
        let weight = |own: &u64| -> Scalar {
            let others = numbers.iter().filter(|it| *it != own).map(|it| Scalar::from(*it));
            let (above, below) = others
                .fold((Scalar::ONE, Scalar::ONE), |(above, below), other| {
                    (above * other, below * (other - Scalar::from(*own)))
                });
            above * below.invert()
        };
        let weights: Vec<Scalar> = numbers.iter().map(weight).collect();
        let key = |place: usize| {
            let column = points(&rows.iter().map(|row| row[place]).collect::<Vec<Point>>())?;
            Some(Point::from_bytes(sum(&weights, &column).compress().0))
        };
        (numbers.len() == self.threshold).then(|| (0..length).map(key).collect())?
    }
}
