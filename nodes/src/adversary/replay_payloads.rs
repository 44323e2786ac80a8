//! Sends old payloads again, in the hope that validators have pruned the heights that ordered them.
//! It keeps a sample that thins out with age, so some have expired and some have not.

use std::collections::BTreeMap;

use amp::{
    gossip::Message,
    types::{Payload, Role},
};
use rand::seq::IteratorRandom;

use super::{Adversary, AdversaryContext, Spec, rate::RateLimiter};

pub const SPEC: Spec = Spec {
    takes: &["rate"],

    needs_pruning: true,
    ..Spec::new("replay-payloads", Role::Validator, |options| {
        let limiter = RateLimiter::new(options.rate.unwrap_or(20));
        Box::new(ReplayPayloads { limiter, heard: 0, kept: BTreeMap::new() })
    })
};

struct ReplayPayloads {
    limiter: RateLimiter,
    heard: u32,
    /// Place k is replaced half as often as place k - 1. There are at most 33.
    kept: BTreeMap<u32, Payload>,
}

impl Adversary for ReplayPayloads {
    fn observe(&mut self, message: &Message, _: &AdversaryContext) {
        if let Message::Payload(payload) = message {
            self.kept.insert(self.heard.trailing_zeros(), payload.clone());
            self.heard = self.heard.wrapping_add(1);
        }
    }

    fn tick(&mut self, context: &mut AdversaryContext) {
        for _ in 0..self.limiter.due() {
            if let Some(payload) = self.kept.values().choose(context.rng) {
                context.send_byzantine(context.peers.to_vec(), Message::Payload(payload.clone()));
            }
        }
    }
}
