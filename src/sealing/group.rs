//! Hashing into ristretto255 and its exponents, and the encodings of both.

use curve25519_dalek::{RistrettoPoint, Scalar, ristretto::CompressedRistretto};
use sha2::{Digest, Sha512};

use crate::crypto::{Exponent, Point};

/// SHA-512 of the tag, a zero byte and the parts. Only the last part may vary in length.
pub fn hash(tag: &str, parts: &[&[u8]]) -> [u8; 64] {
    let start = Sha512::new().chain_update(tag).chain_update([0]);
    parts.iter().fold(start, Digest::chain_update).finalize().into()
}

pub fn hash_to_scalar(tag: &str, parts: &[&[u8]]) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&hash(tag, parts))
}

pub fn encode(point: &RistrettoPoint) -> Point {
    Point::from_bytes(point.compress().0)
}

pub fn decode(point: &Point) -> Option<RistrettoPoint> {
    CompressedRistretto(*point.as_bytes()).decompress()
}

pub fn encode_scalar(scalar: &Scalar) -> Exponent {
    Exponent::from_bytes(scalar.to_bytes())
}

pub fn decode_scalar(exponent: &Exponent) -> Option<Scalar> {
    Scalar::from_canonical_bytes(*exponent.as_bytes()).into()
}
