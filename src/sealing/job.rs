//! The work of opening a batch, which a validator does away from consensus.

use std::sync::Arc;

use super::{dealing::Committee, shares::Decoded};
use crate::{
    crypto::{Point, SecretKey},
    types::{BatchId, SignedShares, ValidatorId},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OpeningJob {
    /// Make and sign one's own shares.
    Share { committee: Arc<Committee>, batch: BatchId, ciphertexts: Vec<Point> },
    /// Verify `unchecked` in turn, until they and `verified` are enough, and combine them.
    Combine {
        committee: Arc<Committee>,
        batch: BatchId,
        length: usize,
        verified: Vec<SignedShares>,
        unchecked: Vec<SignedShares>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OpeningResult {
    /// There are no shares if the validator was dealt no usable key shares.
    Shared(BatchId, Option<SignedShares>),
    /// Each of the shares that were checked, with whether it is true; and the keys, if enough were.
    Combined { batch: BatchId, checked: Vec<(SignedShares, bool)>, keys: Option<Vec<Point>> },
}

impl OpeningJob {
    pub fn run(self, validator: ValidatorId, key: &SecretKey) -> OpeningResult {
        self.run_with(validator, key, |committee, shares| committee.verify(shares))
    }

    /// `verify` must give what [`Committee::verify`] does, but may remember it.
    pub fn run_with(
        self,
        validator: ValidatorId,
        key: &SecretKey,
        mut verify: impl FnMut(&Arc<Committee>, &SignedShares) -> Option<Decoded>,
    ) -> OpeningResult {
        match self {
            Self::Share { committee, batch, ciphertexts } => {
                let holder = committee.holder(validator, key);
                let shares = holder.map(|it| committee.share(&it, batch, ciphertexts));
                OpeningResult::Shared(batch, shares.map(|it| key.sign(&committee.chain, it).into()))
            }
            Self::Combine { committee, batch, length, verified, unchecked } => {
                let mut enough: Vec<Decoded> =
                    verified.iter().filter_map(|it| Decoded::trusting(it)).collect();
                let mut keys = committee.combine(&enough, length);
                let mut checked: Vec<(SignedShares, bool)> = Vec::new();
                for shares in unchecked {
                    if keys.is_none() {
                        let decoded = verify(&committee, &shares);
                        checked.push((shares, decoded.is_some()));
                        enough.extend(decoded);
                        keys = committee.combine(&enough, length);
                    }
                }
                OpeningResult::Combined { batch, checked, keys }
            }
        }
    }
}
