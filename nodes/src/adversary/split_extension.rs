//! Signs two extensions for one precommit, and gives each to half of its peers.

use amp::types::Role;

use super::{Adversary, Kit, Outgoing, Spec, kit::phantoms};

pub const SPEC: Spec = Spec::new("split-extension", Role::Validator, |_| Box::new(Split));

struct Split;

impl Adversary for Split {
    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        let Some((vote, ids)) = kit.own_attestation(&outgoing.message) else {
            return kit.pass(outgoing);
        };
        let other = if ids.is_empty() { phantoms(vote.height, 1) } else { Vec::new() };
        kit.split(outgoing.to, outgoing.message, kit.vote(vote, other));
    }
}
