//! The shares that a validator has for one batch that is not open yet.
//!
//! They are verified only once they are enough, and only until they are enough, since that is the
//! dearest part of opening.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    crypto::Point,
    effect::Time,
    sealing::{Committee, OpeningJob},
    types::{BatchId, NodeName, NodeSet, SignedShares, ValidatorId},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// This validator has yet to make its own shares.
    New,
    /// A job for it is under way.
    Working,
    Collecting,
}

pub struct Batch {
    id: BatchId,
    committee: Arc<Committee>,
    ciphertexts: Vec<Point>,
    stage: Stage,
    verified: BTreeMap<ValidatorId, SignedShares>,
    unchecked: BTreeMap<ValidatorId, SignedShares>,
    /// The validators that have given false shares for it.
    liars: NodeSet,
    /// When missing shares are first asked for, and the peers that have been asked and owe an answer.
    pub due: Time,
    pub asked: BTreeSet<NodeName>,
}

impl Batch {
    pub fn new(id: BatchId, committee: Arc<Committee>, ciphertexts: Vec<Point>, due: Time) -> Self {
        let (verified, unchecked) = (BTreeMap::new(), BTreeMap::new());
        let (stage, liars, asked) = (Stage::New, NodeSet::default(), BTreeSet::new());
        Self { id, committee, ciphertexts, stage, verified, unchecked, liars, due, asked }
    }

    /// Each validator gets one try unasked. An answer may bring another, because a peer may have
    /// opened the batch with true shares of one that lied to us, and nobody else may have any.
    pub fn wants(&self, shares: &SignedShares, is_answer: bool) -> bool {
        let (by, held) = (shares.validator, self.unchecked.get(&shares.validator));
        let is_first = held.is_none() && !self.liars.contains(by.0);
        !self.verified.contains_key(&by) && (is_first || is_answer && held != Some(shares))
    }

    /// Keeps authentic shares, unless they are for other ciphertexts.
    pub fn take(&mut self, shares: SignedShares) -> bool {
        let is_for_this = shares.ciphertexts == self.ciphertexts;
        if is_for_this {
            self.unchecked.insert(shares.validator, shares);
        }
        is_for_this
    }

    pub fn held(&self) -> impl Iterator<Item = &SignedShares> {
        self.verified.values().chain(self.unchecked.values())
    }

    /// Whether nothing more can be done until more shares come.
    pub fn is_short(&self) -> bool {
        let key_shares = self.held().map(|it| self.committee.places_of(it.validator).len());
        self.stage == Stage::Collecting && key_shares.sum::<usize>() < self.committee.threshold
    }

    /// About what an answer takes that opens it.
    pub fn answer_bytes(&self) -> usize {
        2 * self.committee.threshold * size_of_val(&*self.ciphertexts)
    }

    /// The job that can be done for it now, if any. It counts as under way.
    pub fn next_job(&mut self, me: ValidatorId) -> Option<OpeningJob> {
        let (committee, batch) = (self.committee.clone(), self.id);
        if self.stage == Stage::New {
            self.stage = Stage::Collecting;
            if !committee.places_of(me).is_empty() {
                self.stage = Stage::Working;
                return Some(OpeningJob::Share {
                    committee,
                    batch,
                    ciphertexts: self.ciphertexts.clone(),
                });
            }
        }
        if self.stage == Stage::Working || self.is_short() {
            return None;
        }
        self.stage = Stage::Working;
        // The first to be checked changes with the height, so that no liar is always spared.
        let mut unchecked: Vec<SignedShares> = self.unchecked.values().cloned().collect();
        let first = batch.height % unchecked.len().max(1) as u64;
        unchecked.rotate_left(first as usize);
        let (length, verified) =
            (self.ciphertexts.len(), self.verified.values().cloned().collect());
        Some(OpeningJob::Combine { committee, batch, length, verified, unchecked })
    }

    /// Ends a job, which found each of these shares true or false.
    pub fn finish_job(&mut self, checked: impl IntoIterator<Item = (SignedShares, bool)>) {
        self.stage = Stage::Collecting;
        for (shares, is_true) in checked {
            let by = shares.validator;
            // An answer may have brought others of the same validator's in the meantime.
            if is_true || self.unchecked.get(&by) == Some(&shares) {
                self.unchecked.remove(&by);
            }
            if is_true {
                self.verified.insert(by, shares);
            } else {
                self.liars.insert(by.0);
            }
        }
    }

    pub fn into_verified(self) -> Vec<SignedShares> {
        self.verified.into_values().collect()
    }
}
