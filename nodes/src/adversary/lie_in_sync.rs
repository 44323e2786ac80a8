//! Claims a huge height. Asked to prove it, it answers with too few signatures, or not at all.
//! It shows a proposer the latest decision in place of the epochs that lead to it.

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
            Message::Epochs(_) => {
                let latest = context.position.0.saturating_sub(1);
                let latest = context.archive.and_then(|archive| archive.decision(latest));
                context.send_byzantine(to, Message::Decisions(latest.into_iter().collect()));
            }
            message => context.send(to, message),
        }
    }
}
