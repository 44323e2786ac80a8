//! Takes the stripes that it is dealt, and passes them on to nobody, or only to chosen validators.

use amp::{
    gossip::Message,
    types::{NodeName, Role},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["to"],
    needs_stripes: true,
    ..Spec::new("withhold-stripes", Role::Validator, |options| {
        Box::new(Withhold { chosen: options.to.clone() })
    })
};

struct Withhold {
    chosen: Vec<NodeName>,
}

impl Adversary for Withhold {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message {
            Message::Stripe(_) => context.forward_only_to(&self.chosen, outgoing),
            _ => context.forward(outgoing),
        }
    }
}
