//! Sends the largest legal junk: signed votes for later heights and rounds, and offers of and
//! requests for payloads that do not exist.

use amp::{
    crypto::{PayloadId, ValueId},
    effect::Refusal,
    gossip::Message,
    limits,
    types::{Role, Vote, VoteKind},
};

use super::{Adversary, AdversaryContext, Spec, context::phantom_ids, rate::RateLimiter};

pub const SPEC: Spec = Spec {
    takes: &["rate"],
    provokes: Some(Refusal::TooFarAhead),
    ..Spec::new("flood", Role::Validator, |options| {
        let junk = phantom_ids(0, limits::EXTENSION_IDS);
        Box::new(Flood { limiter: RateLimiter::new(options.rate.unwrap_or(100)), junk, sent: 0 })
    })
};

struct Flood {
    limiter: RateLimiter,
    junk: Vec<PayloadId>,
    sent: u64,
}

impl Adversary for Flood {
    fn tick(&mut self, context: &mut AdversaryContext) {
        for _ in 0..self.limiter.due() {
            self.sent += 1;
            let message = match self.sent % 16 {
                0 => Message::Offer(self.junk.clone()),
                8 => Message::Want(self.junk.clone()),
                _ => {
                    let vote = Vote {
                        height: context.position.0 + 2 + self.sent % (limits::FUTURE_HEIGHTS + 3),
                        round: 1 + (self.sent % u64::from(limits::FUTURE_ROUNDS)) as u32,
                        kind: VoteKind::Precommit,
                        validator: context.me(),
                        value: Some(ValueId::from_bytes([0xee; 32])),
                    };
                    context.vote(vote, self.junk.clone()).into()
                }
            };
            context.send_byzantine(context.peers.to_vec(), message);
        }
    }
}
