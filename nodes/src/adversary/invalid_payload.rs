//! A proposer that signs payloads which validPayload must turn down.

use amp::{
    effect::Refusal,
    gossip::Message,
    types::{Role, Transaction},
};

use super::{Adversary, Kit, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    provokes: Some(Refusal::InvalidPayload),
    ..Spec::new("invalid-payload", Role::Proposer, |_| Box::new(Invalid))
};

struct Invalid;

impl Adversary for Invalid {
    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        let Message::Payload(payload) = &outgoing.message else { return kit.pass(outgoing) };
        // No application may take a transaction that needs no gas.
        let spoilt = kit.payload(payload.header.sequence, &[Transaction::new(1, 0, 0, "free")]);
        kit.lie(outgoing.to, Message::Payload(spoilt));
    }
}
