//! Claims a huge height. Asked to prove it, it answers with too few signatures, or not at all.

use amp::{effect::Refusal, gossip::Message, types::Role};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    provokes: Some(Refusal::InvalidDecision),
    ..Spec::new("lie-in-sync", Role::Validator, |_| Box::<LieInSync>::default())
};

#[derive(Default)]
struct LieInSync {
    answers: u64,
}

impl Adversary for LieInSync {
    fn send(&mut self, Outgoing { to, message }: Outgoing, context: &mut AdversaryContext) {
        match message {
            Message::Summary(mut summary) => {
                summary.decided += 1 << 40;
                context.send_byzantine(to, Message::Summary(summary));
            }
            Message::Decisions(mut decisions) => {
                self.answers += 1;
                for decision in &mut decisions {
                    context.keep_bare_quorum(&mut decision.commit);
                    decision.commit.votes.pop();
                }
                let is_silent = self.answers.is_multiple_of(3);
                if !is_silent {
                    context.send_byzantine(to, Message::Decisions(decisions));
                }
            }
            message => context.send(to, message),
        }
    }
}
