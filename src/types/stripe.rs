//! The pieces in which a large payload spreads.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::payload::Header;
use crate::{
    crypto::{Hash, PayloadId, Signed, Statement},
    limits,
};

/// How a proposer has cut a payload. It signs this, so that no relay can make up another way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    pub id: PayloadId,
    pub body_bytes: u32,
    /// That of each stripe but the last. It is a power of two.
    pub stripe_bytes: u32,
}

impl Statement for Layout {
    const DOMAIN: &'static str = "amp/layout";
}

impl Layout {
    /// The number of stripes, unless no correct proposer would cut a payload so.
    pub fn count(&self) -> Option<usize> {
        let (body, stripe) = (self.body_bytes as usize, self.stripe_bytes as usize);
        let fits = stripe.is_power_of_two()
            && stripe >= limits::LEAST_STRIPE_BYTES
            && body <= limits::PAYLOAD_BYTES;
        fits.then(|| body.div_ceil(stripe)).filter(|count| (2..=limits::STRIPES).contains(count))
    }

    /// Where a stripe lies in the body, if there is such a stripe.
    pub fn range(&self, index: u8) -> Option<Range<usize>> {
        let (index, stripe) = (usize::from(index), self.stripe_bytes as usize);
        (index < self.count()?)
            .then(|| index * stripe..((index + 1) * stripe).min(self.body_bytes as usize))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Stripe {
    pub header: Signed<Header>,
    pub layout: Signed<Layout>,
    pub index: u8,
    /// The hashes that lead from `bytes` to the header's hash of the body, the nearest first.
    pub path: Vec<Hash>,
    /// Whether the receiver is to pass it on to the other validators.
    pub is_to_relay: bool,
    pub bytes: Bytes,
}

/// The stripes of one payload that a validator does not have.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lack {
    pub layout: Signed<Layout>,
    pub indexes: Vec<u8>,
}
