//! Votes as it should, and never sends a share: neither its own, nor one that it holds.

use amp::{gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    needs_sealing: true,
    ..Spec::new("withhold-shares", Role::Validator, |_| Box::new(Withhold))
};

struct Withhold;

impl Adversary for Withhold {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message {
            Message::Shares(_) | Message::HeldShares(_) => context.record_hit(),
            _ => context.forward(outgoing),
        }
    }
}
