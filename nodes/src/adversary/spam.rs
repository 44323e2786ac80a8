//! A proposer that sends valid payloads as fast as it likes, with no regard for its quota.

use amp::{effect::Refusal, gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Spec, rate::RateLimiter};

pub const SPEC: Spec = Spec {
    takes: &["rate"],
    provokes: Some(Refusal::OverQuota),
    ..Spec::new("spam", Role::Proposer, |options| {
        Box::new(Spam {
            limiter: RateLimiter::new(options.rate.unwrap_or(1000)),
            sequence: u32::MAX,
        })
    })
};

struct Spam {
    limiter: RateLimiter,
    /// Counts down, away from the numbers that the honest machine uses.
    sequence: u32,
}

impl Adversary for Spam {
    fn tick(&mut self, context: &mut AdversaryContext) {
        let transaction =
            context.transaction(context.now.as_micros() as u64, context.position.0 + 100);
        let transaction = context.as_chain_takes(transaction);
        for _ in 0..self.limiter.due() {
            self.sequence = self.sequence.wrapping_sub(1);
            let payload = context.payload(self.sequence, std::slice::from_ref(&transaction));
            context.send_byzantine(context.peers.to_vec(), Message::Payload(payload));
        }
    }
}
