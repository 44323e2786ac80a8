//! A proposer that sends its payloads only to chosen validators, and only once.

use amp::{
    gossip::Message,
    types::{NodeName, Role},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    needs: &["to"],
    ..Spec::new("selective", Role::Proposer, |options| {
        Box::new(Selective { chosen: options.to.clone() })
    })
};

struct Selective {
    chosen: Vec<NodeName>,
}

impl Adversary for Selective {
    fn send(&mut self, mut outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message {
            Message::Payload(_) => {
                if outgoing.to.extract_if(.., |peer| !self.chosen.contains(peer)).count() > 0 {
                    context.record_hit();
                }
                context.forward(outgoing);
            }
            Message::Offer(_) => {}
            _ => context.forward(outgoing),
        }
    }
}
