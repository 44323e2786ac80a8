//! A proposer that sends each of its clients' transactions again, in an envelope of its own making.
//!
//! Ethereum's wallets do not sign the envelope. So a copy with a later expiry is valid, and only its
//! nonce keeps it from running twice. One with a higher fee or less gas would buy a better place
//! for nothing, and must be invalid.

use std::collections::VecDeque;

use amp::{
    crypto::Hash,
    gossip::Message,
    types::{Payload, Role},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: &["later-expiry", "higher-fee", "less-gas"],
    needs_unsigned_envelopes: true,
    rewrites_payloads: true,
    ..Spec::new("rewrap", Role::Proposer, |options| {
        Box::new(Rewrapper {
            how: options.how.clone().unwrap_or_default(),
            copied: VecDeque::new(),
        })
    })
};

/// The bodies that it remembers having copied, so as not to copy its copies.
const REMEMBERED: usize = 4096;

/// The variants do not rotate, because the first invalid payload gets its proposer blocked.
struct Rewrapper {
    how: String,
    copied: VecDeque<Hash>,
}

impl Adversary for Rewrapper {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Message::Payload(payload) = &outgoing.message else { return context.forward(outgoing) };
        for mut copy in payload.transactions().into_iter().flatten() {
            let body = Payload::hash_body(&copy.body);
            if self.copied.contains(&body) {
                continue;
            }
            self.copied.truncate(REMEMBERED - 1);
            self.copied.push_front(body);
            match self.how.as_str() {
                "higher-fee" => copy.priority_fee = u64::MAX,
                "less-gas" => copy.gas = 1,
                _ => copy.expiry = copy.expiry.saturating_add(100),
            }
            context.submitted.push(copy);
            context.record_hit();
        }
        context.forward(outgoing);
    }
}
