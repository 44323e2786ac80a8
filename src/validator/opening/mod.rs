//! A decided height's way to the finalizer, on which its sealed transactions are opened.
//!
//! ```text
//! decided, payloads held ──▶ own shares released ──▶ shares of power above f ──▶ finalizer
//! ```
//!
//! **Shares are made only for what `Algorithm::finalize_next` hands over.** An attested payload, or
//! one in a value that is proposed or precommitted, may yet be left out, and under FIFO so may a
//! sound one. Its transactions would then be known before they had a place.
//!
//! Shares are pushed once. Those that do not come are asked for, which is also how a validator
//! that syncs gets them. Several heights are opened at once, so the chain is slower by one message
//! delay in all, and not by one for each height.

mod batch;
mod early;
mod queue;

pub use self::queue::OpeningQueue;
use super::{Validator, context::InputContext};
use crate::{
    effect::{Effect, Note, Record, Refusal},
    gossip::Message,
    limits,
    sealing::OpeningResult,
    types::{BatchId, Evidence, NodeName, ShareRecord, SignedShares},
};

impl Validator {
    /// Queues the heights that are decided and whose payloads are all held.
    pub(super) fn queue_heights(&mut self, context: &mut InputContext) {
        while self.opening.has_room()
            && let Some(ordered) = self.algorithm.finalize_next(|id| !self.pool.is_missing(id))
        {
            // Nobody will push the shares of a height that others have finalized.
            let is_past = self.is_finalized_elsewhere(ordered.height);
            let due = if is_past { context.now } else { context.now + self.tuning.repair_interval };
            let epoch = self.algorithm.epochs().at(ordered.height);
            self.opening.push(ordered, epoch, due, context);
        }
    }

    /// Whether the last commit shows that some correct validator has finalized `height`.
    fn is_finalized_elsewhere(&self, height: u64) -> bool {
        self.algorithm.last_commit().is_some_and(|commit| {
            let past = commit.reports().filter(|(_, report)| report.finalized >= height);
            self.epochs().at(commit.height).validators.has_correct(past.map(|it| it.0).collect())
        })
    }

    pub(super) fn receive_opening_result(
        &mut self,
        result: OpeningResult,
        context: &mut InputContext,
    ) {
        match result {
            OpeningResult::Shared(batch, own) => {
                match &own {
                    Some(shares) => self.release_shares(shares, context),
                    None => context.out.note(Note::UnusableKeyShares),
                }
                self.opening.shared(batch, own);
            }
            OpeningResult::Combined { batch, checked, keys } => {
                for (shares, _) in checked.iter().filter(|(_, is_true)| !is_true) {
                    context
                        .out
                        .push(Effect::Refused(shares.validator.into(), Refusal::FalseShares));
                    self.accuse(Evidence::Shares(shares.clone()), context);
                }
                self.opening.combined(batch, checked, keys, context);
            }
        }
    }

    fn release_shares(&self, own: &SignedShares, context: &mut InputContext) {
        let (batch, decided) = (own.batch, self.algorithm.decided_height());
        let record = ShareRecord::Released { batch, ciphertexts: own.ciphertexts.clone(), decided };
        context.out.append(Record::Shares(record));
        if !self.is_finalized_elsewhere(batch.height) {
            context.out.send(self.links.validators(), Message::Shares(own.clone()));
        }
    }

    fn authenticate_shares(&self, shares: &SignedShares) -> Result<(), Refusal> {
        let height = shares.batch.height;
        if height > self.algorithm.decided_height() + limits::FUTURE_HEIGHTS {
            return Err(Refusal::TooFarAhead);
        }
        if !self.epochs().at(height).committee.as_ref().is_some_and(|it| it.has_form(shares)) {
            return Err(Refusal::Malformed);
        }
        self.signer.verifier.signature((shares.validator, height), shares, self.epochs())
    }

    pub(super) fn receive_shares(
        &mut self,
        from: NodeName,
        shares: SignedShares,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if self.opening.wants(&shares, false) {
            self.authenticate_shares(&shares)?;
            if self.opening.take(shares.clone(), context)? {
                let targets = self.links.relay_targets(shares.validator.into(), from, context.now);
                context.out.send(targets, Message::Shares(shares));
            }
        }
        Ok(())
    }

    pub(super) fn receive_held_shares(
        &mut self,
        from: NodeName,
        all: Vec<SignedShares>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let batch = all.first().map(|it| it.batch).ok_or(Refusal::Malformed)?;
        let is_answer = self.opening.take_answer(batch, from);
        let mut has_news = false;
        for shares in all {
            if shares.batch != batch {
                return Err(Refusal::Malformed);
            } else if self.opening.wants(&shares, is_answer) {
                self.authenticate_shares(&shares)?;
                has_news |=
                    self.opening.wants(&shares, false) & self.opening.take(shares, context)?;
            }
        }
        if is_answer && has_news {
            self.opening.answered(batch, from, context.now);
        }
        Ok(())
    }

    pub(super) fn serve_shares(
        &mut self,
        peer: NodeName,
        batch: BatchId,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.serving.spend(peer, 0)?;
        let opened = || context.archive.opening(batch).map(|it| it.shares);
        let held = self.opening.held(batch).or_else(opened).unwrap_or_default();
        if !held.is_empty() {
            self.serving.charge(peer, held.iter().map(|it| it.weight()).sum());
            context.out.send(vec![peer], Message::HeldShares(held));
        }
        Ok(())
    }
}
