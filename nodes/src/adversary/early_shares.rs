//! Sends every validator its shares for a payload as soon as it has the payload. With the shares of
//! allies that do the same, it reads what it can, and reports that in its status.

use std::collections::VecDeque;

use amp::{crypto::Hash, gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Spec, eavesdropper::Eavesdropper};
use crate::limits;

pub const SPEC: Spec = Spec {
    needs_sealing: true,
    ..Spec::new("early-shares", Role::Validator, |_| Box::<EarlyShares>::default())
};

#[derive(Default)]
struct EarlyShares {
    eavesdropper: Eavesdropper,
    leaked: VecDeque<Hash>,
}

impl Adversary for EarlyShares {
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        if let Message::Payload(payload) = message
            && let Some(own) = self.eavesdropper.hear_payload(payload, context)
        {
            context.send_byzantine(context.peers.to_vec(), Message::Shares(own));
        }
        for transaction in
            self.eavesdropper.try_to_read(message, context).into_iter().flat_map(|it| it.1)
        {
            let (hash, fee) = (transaction.hash(), transaction.priority_fee);
            tracing::info!(%hash, fee, "read a sealed transaction before it was ordered");
            self.leaked.truncate(limits::LEAKS - 1);
            self.leaked.push_front(hash);
        }
        true
    }

    fn leaked(&self) -> Vec<Hash> {
        self.leaked.iter().copied().collect()
    }
}
