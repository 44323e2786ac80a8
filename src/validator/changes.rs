//! A validator's part in a change of the set: it passes the operator's record on, and attests it
//! until a decision adopts it or a rival.
//!
//! The record is not stored. A validator that restarts gets it again from its peers, or else from
//! the operator.

use std::sync::Arc;

use super::{Validator, context::InputContext};
use crate::{
    crypto::Signed,
    effect::{Refusal, Time},
    epochs::{ChangeError, Epochs},
    gossip::Message,
    retry::Backoff,
    types::{Change, Height, NodeName, Report, SnapshotId, Value},
};

/// A change that may be attested, and is not adopted yet.
pub struct Candidate {
    change: Arc<Signed<Change>>,
    offers: Backoff,
}

/// What goes into a validator's report, whatever value it votes for.
pub struct Reporter<'a> {
    clock_ms: u64,
    finalized: Height,
    candidate: Option<&'a Candidate>,
    snapshot: Option<SnapshotId>,
}

impl<'a> Reporter<'a> {
    pub fn new(
        (now, skew_ms): (Time, i64),
        finalized: Height,
        candidate: Option<&'a Candidate>,
        snapshot: Option<SnapshotId>,
    ) -> Self {
        let clock_ms = (now.as_millis() as u64).saturating_add_signed(skew_ms);
        Self { clock_ms, finalized, candidate, snapshot }
    }

    /// The report in a precommit for `value`. If that adopts a change, there is none to attest.
    pub fn report(&self, value: &Value, epochs: &Epochs) -> Report {
        let adopted = epochs.adopted_by(value);
        Report {
            clock_ms: self.clock_ms,
            finalized: self.finalized,
            latest_epoch: adopted.as_ref().map_or(epochs.latest().number, |it| it.epoch),
            change: self.candidate.filter(|_| adopted.is_none()).map(|it| it.change.clone()),
            snapshot: self.snapshot,
        }
    }
}

impl Validator {
    /// Whether the operator may open `change` here. To give the same one again does no harm.
    pub fn check_change(&self, change: &Signed<Change>) -> Result<(), ChangeError> {
        self.epochs().admits(change)?;
        match &self.candidate {
            Some(other) if *other.change != *change => Err(ChangeError::Open(other.change.epoch)),
            _ => Ok(()),
        }
    }

    /// Of two rivals, every validator comes to attest the lesser, so one of them becomes sound.
    pub(super) fn receive_change(
        &mut self,
        change: Arc<Signed<Change>>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if self.candidate.as_ref().is_some_and(|it| it.change == change) {
            return Ok(());
        }
        self.epochs().admits(&change).map_err(|cause| match cause.is_untimely() {
            true => Refusal::UntimelyChange,
            false => Refusal::InvalidChange,
        })?;
        if self.candidate.as_ref().is_none_or(|it| change < it.change) {
            self.candidate = Some(Candidate { change, offers: Backoff::starting_at(context.now) });
            self.offer_change(context);
        }
        Ok(())
    }

    /// Sends the candidate to all validators, if it is time to.
    pub(super) fn offer_change(&mut self, context: &mut InputContext) {
        if let Some(Candidate { change, offers }) = &mut self.candidate
            && offers.try_fire(context.now, self.tuning.retry_timeout())
        {
            context.out.send(self.links.validators(), Message::Change(change.clone()));
        }
    }

    pub(super) fn offer_change_to(&self, peer: NodeName, context: &mut InputContext) {
        if let Some(Candidate { change, .. }) =
            self.candidate.as_ref().filter(|_| peer.is_validator())
        {
            context.out.send(vec![peer], Message::Change(change.clone()));
        }
    }

    /// Follows a decision.
    pub(super) fn drop_outdated_change(&mut self) {
        let latest = self.epochs().latest().number;
        self.candidate.take_if(|it| it.change.epoch <= latest);
    }
}
