//! Passes on something else in the place of each stripe that it is dealt or asked for.

use amp::{
    crypto::Hash,
    effect::Refusal,
    gossip::Message,
    stripes,
    types::{Role, Stripe},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

const VARIANTS: &[&str] = &["bytes", "place", "layout", "header"];

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: VARIANTS,
    provokes: Some(Refusal::FalseStripe),
    needs_stripes: true,
    ..Spec::new("forge-stripes", Role::Validator, |options| {
        Box::new(Forge { how: options.how.clone(), count: 0 })
    })
};

struct Forge {
    how: Option<String>,
    count: usize,
}

fn flip_last_bit(stripe: &mut Stripe) {
    let mut bytes: Vec<u8> = stripe.bytes.to_vec();
    bytes.last_mut().into_iter().for_each(|byte| *byte ^= 1);
    stripe.bytes = bytes.into();
}

impl Adversary for Forge {
    fn send(&mut self, mut outgoing: Outgoing, context: &mut AdversaryContext) {
        let Message::Stripe(stripe) = &mut outgoing.message else {
            return context.forward(outgoing);
        };
        self.count += 1;
        match self.how.as_deref().unwrap_or(VARIANTS[self.count % VARIANTS.len()]) {
            "bytes" => flip_last_bit(stripe),
            "place" => stripe.index = stripe.index.checked_sub(1).unwrap_or(1),
            // Only the last stripe's path depends on the exact length.
            "layout" => stripe.layout.statement.body_bytes ^= 1,
            _ => {
                flip_last_bit(stripe);
                stripe.header.statement.body_hash =
                    stripes::body_hash(stripe).unwrap_or(Hash::ZERO);
            }
        }
        context.send_byzantine(outgoing.to, outgoing.message);
    }
}
