//! Claims a huge height. Asked to prove it, it answers with too few signatures, or not at all.

use amp::{effect::Refusal, gossip::Message, types::Role};

use super::{Adversary, Kit, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    provokes: Some(Refusal::InvalidDecision),
    ..Spec::new("lie-in-sync", Role::Validator, |_| Box::<Liar>::default())
};

#[derive(Default)]
struct Liar {
    answers: u64,
}

impl Adversary for Liar {
    fn send(&mut self, Outgoing { to, message }: Outgoing, kit: &mut Kit) {
        match message {
            Message::Summary(mut summary) => {
                summary.decided += 1 << 40;
                kit.lie(to, Message::Summary(summary));
            }
            Message::Decisions(mut decisions) => {
                self.answers += 1;
                for decision in &mut decisions {
                    kit.keep_bare_quorum(&mut decision.commit);
                    decision.commit.votes.pop();
                }
                let is_silent = self.answers.is_multiple_of(3);
                if !is_silent {
                    kit.lie(to, Message::Decisions(decisions));
                }
            }
            message => kit.send(to, message),
        }
    }
}
