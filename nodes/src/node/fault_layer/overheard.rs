//! Joins the stripes that come in, so that an adversary sees a large payload as it sees a small one.

use std::collections::VecDeque;

use amp::{
    gossip::Message,
    stripes::{self, Assembly},
};

use crate::limits;

#[derive(Default)]
pub struct Overheard(VecDeque<Assembly>);

impl Overheard {
    /// The payload that `message` completes, if it does.
    pub fn complete(&mut self, message: &Message) -> Option<Message> {
        let Message::Stripe(stripe) = message else { return None };
        stripes::body_hash(stripe).filter(|hash| *hash == stripe.header.body_hash)?;
        let place = self.0.iter().position(|it| it.takes(stripe)).unwrap_or_else(|| {
            self.0.truncate(limits::OVERHEARD_PAYLOADS - 1);
            self.0.push_front(Assembly::new(stripe));
            0
        });
        self.0[place].add(stripe);
        let payload = self.0[place].whole()?;
        self.0.remove(place);
        Some(Message::Payload(payload))
    }
}
