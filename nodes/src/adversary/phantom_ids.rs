//! Attests payloads that do not exist. Were one ever ordered, nobody could finalize its height.

use amp::{limits::EXTENSION_IDS, types::Role};

use super::{Adversary, Kit, Outgoing, Spec, kit::phantoms};

pub const SPEC: Spec = Spec::new("phantom-ids", Role::Validator, |_| Box::new(Phantom));

struct Phantom;

impl Adversary for Phantom {
    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        let Some((vote, mut ids)) = kit.own_attestation(&outgoing.message) else {
            return kit.pass(outgoing);
        };
        ids.truncate(EXTENSION_IDS - 8);
        ids.extend(phantoms(vote.height, 8));
        ids.sort();
        kit.lie(outgoing.to, kit.vote(vote, ids));
    }
}
