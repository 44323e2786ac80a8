//! Signs two extensions for one precommit, and gives each to half of its peers.

use amp::types::Role;

use super::{Adversary, AdversaryContext, Outgoing, Spec, context::phantom_ids};

pub const SPEC: Spec = Spec::new("split-extension", Role::Validator, |_| Box::new(Split));

struct Split;

impl Adversary for Split {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Some((vote, ids)) = context.own_attestation(&outgoing.message) else {
            return context.forward(outgoing);
        };
        let other = if ids.is_empty() { phantom_ids(vote.height, 1) } else { Vec::new() };
        context.send_split(outgoing.to, outgoing.message, context.vote(vote, other));
    }
}
