//! A proposer that signs two payloads for each sequence number, each for half of the validators.

use amp::{gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    rewrites_payloads: true,
    ..Spec::new("equivocate", Role::Proposer, |_| Box::new(Equivocate))
};

struct Equivocate;

impl Adversary for Equivocate {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Message::Payload(payload) = &outgoing.message else { return context.forward(outgoing) };
        let sequence = payload.header.sequence;
        let expiry = payload.transactions().and_then(|all| all.first().map(|it| it.expiry));
        let other = context.transaction(!u64::from(sequence), expiry.unwrap_or(0));
        let other = context.payload(sequence, &[context.as_chain_takes(other)]);
        context.send_split(outgoing.to, outgoing.message, Message::Payload(other));
    }
}
