//! Attests payloads, and never offers or hands over one.

use amp::{gossip::Message, types::Role};

use super::{Adversary, Kit, Outgoing, Spec};

pub const SPEC: Spec = Spec::new("withhold-payloads", Role::Validator, |_| Box::new(Withhold));

struct Withhold;

impl Adversary for Withhold {
    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        match outgoing.message {
            Message::Payload(_) | Message::Offer(_) => kit.hit(),
            _ => kit.pass(outgoing),
        }
    }
}
