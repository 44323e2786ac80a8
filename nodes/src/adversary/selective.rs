//! A proposer that sends its payloads only to chosen validators, and only once.

use amp::{
    gossip::Message,
    types::{NodeName, Role},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    needs: &["to"],
    rewrites_payloads: true,
    ..Spec::new("selective", Role::Proposer, |options| {
        Box::new(Selective { chosen: options.to.clone() })
    })
};

struct Selective {
    chosen: Vec<NodeName>,
}

impl Adversary for Selective {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message {
            Message::Payload(_) | Message::Stripe(_) => {
                context.forward_only_to(&self.chosen, outgoing)
            }
            Message::Offer(_) => {}
            _ => context.forward(outgoing),
        }
    }
}
