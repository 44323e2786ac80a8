//! Attests payloads, and never offers or hands over one.

use amp::{gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec::new("withhold-payloads", Role::Validator, |_| Box::new(Withhold));

struct Withhold;

impl Adversary for Withhold {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message {
            Message::Payload(_) | Message::Stripe(_) | Message::Offer(_) => context.record_hit(),
            _ => context.forward(outgoing),
        }
    }
}
