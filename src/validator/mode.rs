//! The seam between what every validator does and what its protocol decides.
//!
//! Gossip, storage, catch-up and the host of the Tendermint core are the same under AMP and under
//! the [baseline](super::baseline), so a comparison of the two measures only what is behind here.

use super::{context::Call, pool::Pool};
use crate::{
    algorithm::Algorithm,
    consensus::Rules,
    crypto::PayloadId,
    effect::{Archive, Refusal, Time},
    gossip::{Links, Part},
    types::{NodeName, Proposed, Value},
};

/// The defaults suit a protocol whose proposals are whole in themselves.
pub trait Mode: Send {
    fn get_value(&self, chain: &Algorithm, pool: &Pool) -> Value;

    /// Whether `value` is of this protocol's kind, and comes right after the last decision.
    fn follows_last(&self, value: &Value, chain: &Algorithm) -> Result<(), Refusal>;

    fn check(&self, value: &Value, chain: &Algorithm, archive: &dyn Archive)
    -> Result<(), Refusal>;

    fn extend_vote(&self, value: &Value, chain: &Algorithm) -> Vec<PayloadId>;

    /// Whether an authentic proposal must wait before consensus hears it.
    fn holds_back(&mut self, _: NodeName, _: &Proposed, _: &Algorithm, _: &mut Call) -> bool {
        false
    }

    fn receive_part(
        &mut self,
        _from: NodeName,
        _: &Part,
        _: &Algorithm,
        _: &Links,
        _: &mut Call,
    ) -> Result<(), Refusal> {
        Err(Refusal::Malformed)
    }

    /// Runs after each input. Returns the proposals that need wait no longer.
    fn poll(&mut self, _: &Algorithm, _: &Links, _: &mut Call) -> Vec<(NodeName, Proposed)> {
        Vec::new()
    }

    /// Whether a proposal that is held back waits for this payload.
    fn awaits(&self, _: &PayloadId) -> bool {
        false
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
    fn get_value(&self, chain: &Algorithm, _: &Pool) -> Value {
        chain.get_value()
    }

    fn follows_last(&self, value: &Value, chain: &Algorithm) -> Result<(), Refusal> {
        chain.follows_last(value)
    }

    fn check(&self, value: &Value, chain: &Algorithm, _: &dyn Archive) -> Result<(), Refusal> {
        chain.received_proposal(value)
    }

    fn extend_vote(&self, value: &Value, chain: &Algorithm) -> Vec<PayloadId> {
        chain.extend_vote(value)
    }
}

/// A mode with all that it needs in order to answer the core.
pub struct Applied<'a>(pub &'a dyn Mode, pub &'a Algorithm, pub &'a Pool, pub &'a dyn Archive);

impl Rules for Applied<'_> {
    fn get_value(&self) -> Value {
        self.0.get_value(self.1, self.2)
    }

    fn is_valid(&self, value: &Value) -> bool {
        self.0.check(value, self.1, self.3).is_ok()
    }

    fn extend_vote(&self, value: &Value) -> Vec<PayloadId> {
        self.0.extend_vote(value, self.1)
    }
}
