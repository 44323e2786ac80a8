//! Messages for heights that have not begun here. Each is authentic, or a vote from its signer.
//!
//! Each signer has its own allowance, so one validator's junk cannot crowd out another's votes.
//! What does not fit is dropped, and gossip repairs it when its height begins.

use std::collections::BTreeMap;

use crate::{
    effect::Refusal,
    limits,
    types::{ConsensusMessage, Height, NodeName, NodeSet, Round, Step, ValidatorId},
};

#[derive(Default)]
pub struct FutureMessages {
    /// Each message with the peer that brought it.
    messages: BTreeMap<(Height, Round, Step, ValidatorId), (NodeName, ConsensusMessage)>,
    weights: BTreeMap<ValidatorId, usize>,
}

impl FutureMessages {
    /// Whether a message is near enough to be worth verifying.
    pub fn is_near(message: &ConsensusMessage, decided: Height) -> bool {
        message.height() <= decided + limits::FUTURE_HEIGHTS
            && message.round() <= limits::FUTURE_ROUNDS
    }

    pub fn keep(&mut self, from: NodeName, message: ConsensusMessage) -> Result<(), Refusal> {
        let Some((signer, step)) = message.author() else { return Ok(()) };
        let key = (message.height(), message.round(), step, signer);
        if self.messages.contains_key(&key) {
            return Ok(());
        }
        let weight = self.weights.entry(signer).or_default();
        if *weight + message.weight() > limits::FUTURE_BYTES_PER_SIGNER {
            return Err(Refusal::TooFarAhead);
        }
        *weight += message.weight();
        self.messages.insert(key, (from, message));
        Ok(())
    }

    /// Removes all messages up to `height`, and returns those of `height`.
    pub fn take(&mut self, height: Height) -> Vec<(NodeName, ConsensusMessage)> {
        let later = self.messages.split_off(&(height + 1, 0, Step::Propose, ValidatorId(0)));
        let mut taken: Vec<(NodeName, ConsensusMessage)> = Vec::new();
        for ((at, _, _, signer), entry) in std::mem::replace(&mut self.messages, later) {
            self.weights.entry(signer).and_modify(|weight| *weight -= entry.1.weight());
            if at == height {
                taken.push(entry);
            }
        }
        taken
    }

    /// The validators that have begun some later height.
    pub fn signers(&self) -> NodeSet {
        self.weights.iter().filter(|(_, weight)| **weight > 0).map(|(signer, _)| *signer).collect()
    }
}
