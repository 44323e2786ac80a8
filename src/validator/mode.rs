//! The seam between what every validator does and what its protocol decides.
//!
//! Gossip, storage, catch-up and the host of the Tendermint core are the same under AMP and under
//! the [baseline](super::baseline), so a comparison of the two measures only what is behind here.

use super::{changes::Reporter, context::InputContext, pool::Pool};
use crate::{
    algorithm::Algorithm,
    consensus::Rules,
    crypto::PayloadId,
    effect::{Archive, Refusal, Time},
    gossip::{Links, Part},
    types::{Height, NodeName, Proposed, Report, Round, Value},
};

/// The defaults suit a protocol whose proposals are whole in themselves.
pub trait Mode: Send {
    fn get_value(&self, algorithm: &Algorithm, pool: &Pool) -> Value;

    /// Whether `value` is of this protocol's kind, and comes right after the last decision.
    fn follows_last(&self, value: &Value, algorithm: &Algorithm) -> Result<(), Refusal>;

    fn check(
        &self,
        value: &Value,
        algorithm: &Algorithm,
        archive: &dyn Archive,
    ) -> Result<(), Refusal>;

    fn extend_vote(&self, value: &Value, algorithm: &Algorithm) -> Vec<PayloadId>;

    /// Whether a pending payload leaves once it has waited too long to be ordered.
    fn ages_pending(&self) -> bool {
        true
    }

    /// Whether an authentic proposal must wait before consensus hears it.
    fn holds_back(
        &mut self,
        _: NodeName,
        _: &Proposed,
        _: &Algorithm,
        _: &mut InputContext,
    ) -> bool {
        false
    }

    fn receive_part(
        &mut self,
        _from: NodeName,
        _: &Part,
        _: &Algorithm,
        _: &Links,
        _: &mut InputContext,
    ) -> Result<(), Refusal> {
        Err(Refusal::Malformed)
    }

    /// Runs after each input. Returns the proposals that need wait no longer.
    fn poll(
        &mut self,
        _: &Algorithm,
        _: &Links,
        _: &mut InputContext,
    ) -> Vec<(NodeName, Proposed)> {
        Vec::new()
    }

    /// Whether a proposal that is held back waits for this payload.
    fn awaits(&self, _: &PayloadId) -> bool {
        false
    }

    /// How many parts it lacks, if a proposal of this round is held back.
    fn missing_parts(&self, _: Height, _: Round) -> Option<usize> {
        None
    }

    /// Takes the payloads that such proposals need fetched, each with a peer that should hold it.
    fn take_overdue(&mut self) -> Vec<(PayloadId, NodeName)> {
        Vec::new()
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

/// Algorithm 1 as it stands.
pub struct Amp;

impl Mode for Amp {
    fn get_value(&self, algorithm: &Algorithm, _: &Pool) -> Value {
        algorithm.get_value()
    }

    fn follows_last(&self, value: &Value, algorithm: &Algorithm) -> Result<(), Refusal> {
        algorithm.follows_last(value)
    }

    fn check(&self, value: &Value, algorithm: &Algorithm, _: &dyn Archive) -> Result<(), Refusal> {
        algorithm.received_proposal(value)
    }

    fn extend_vote(&self, value: &Value, algorithm: &Algorithm) -> Vec<PayloadId> {
        algorithm.extend_vote(value)
    }
}

/// A mode with all that it needs in order to answer the core.
pub struct ModeRules<'a> {
    pub mode: &'a dyn Mode,
    pub algorithm: &'a Algorithm,
    pub pool: &'a Pool,
    pub archive: &'a dyn Archive,
    /// Format 1 has no reports.
    pub reporter: Option<Reporter<'a>>,
}

impl Rules for ModeRules<'_> {
    fn get_value(&self) -> Value {
        self.mode.get_value(self.algorithm, self.pool)
    }

    fn is_valid(&self, value: &Value) -> bool {
        self.mode.check(value, self.algorithm, self.archive).is_ok()
    }

    fn extend_vote(&self, value: &Value) -> Vec<PayloadId> {
        self.mode.extend_vote(value, self.algorithm)
    }

    fn report(&self, value: &Value) -> Option<Report> {
        self.reporter.as_ref().map(|it| it.report(value, self.algorithm.epochs()))
    }
}
