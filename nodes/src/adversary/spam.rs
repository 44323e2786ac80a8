//! A proposer that sends valid payloads as fast as it likes, with no regard for its quota.

use amp::{effect::Refusal, gossip::Message, types::Role};

use super::{Adversary, Kit, Spec, rate::Pace};

pub const SPEC: Spec = Spec {
    takes: &["rate"],
    provokes: Some(Refusal::OverQuota),
    ..Spec::new("spam", Role::Proposer, |options| {
        Box::new(Spam { pace: Pace::new(options.rate.unwrap_or(1000)), sequence: u32::MAX })
    })
};

struct Spam {
    pace: Pace,
    /// Counts down, away from the numbers that the honest machine uses.
    sequence: u32,
}

impl Adversary for Spam {
    fn tick(&mut self, kit: &mut Kit) {
        let transaction = kit.transaction(kit.now.as_micros() as u64, kit.place.0 + 100);
        for _ in 0..self.pace.due() {
            self.sequence = self.sequence.wrapping_sub(1);
            let payload = kit.payload(self.sequence, std::slice::from_ref(&transaction));
            kit.lie(kit.peers.to_vec(), Message::Payload(payload));
        }
    }
}
