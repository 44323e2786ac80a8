//! Listens, and says nothing.

use amp::types::Role;

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec::new("silent", Role::Validator, |_| Box::new(Silent));

struct Silent;

impl Adversary for Silent {
    fn send(&mut self, _: Outgoing, context: &mut AdversaryContext) {
        context.record_hit();
    }
}
