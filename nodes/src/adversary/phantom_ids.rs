//! Attests payloads that do not exist. Were one ever ordered, nobody could finalize its height.

use amp::{limits::EXTENSION_IDS, types::Role};

use super::{Adversary, AdversaryContext, Outgoing, Spec, context::phantom_ids};

pub const SPEC: Spec = Spec::new("phantom-ids", Role::Validator, |_| Box::new(Phantom));

struct Phantom;

impl Adversary for Phantom {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Some((vote, mut ids)) = context.own_attestation(&outgoing.message) else {
            return context.forward(outgoing);
        };
        ids.truncate(EXTENSION_IDS - 8);
        ids.extend(phantom_ids(vote.height, 8));
        ids.sort();
        context.send_byzantine(outgoing.to, context.vote(vote, ids));
    }
}
