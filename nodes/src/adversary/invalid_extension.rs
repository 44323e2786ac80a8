//! Sends precommits whose extensions validExtension must turn down.

use amp::{
    effect::Refusal,
    types::{ConsensusMessage, Role, Vote},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec, context::phantom_ids};

const VARIANTS: &[&str] = &["repeated-id", "wrong-signature", "missing", "oversized"];

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: VARIANTS,
    provokes: Some(Refusal::InvalidExtension),
    ..Spec::new("invalid-extension", Role::Validator, |options| {
        Box::new(Invalid { how: options.how.clone() })
    })
};

struct Invalid {
    how: Option<String>,
}

impl Adversary for Invalid {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Some((vote, ids)) = context.own_attestation(&outgoing.message) else {
            return context.forward(outgoing);
        };
        let mut ballot = context.ballot(vote, ids.clone());
        let signed = |vote: Vote, ids| context.ballot(vote, ids).extension;
        ballot.extension =
            match self.how.as_deref().unwrap_or(VARIANTS[vote.height as usize % VARIANTS.len()]) {
                "repeated-id" => signed(
                    vote,
                    phantom_ids(vote.height, 1).repeat(context.validators().members.len() + 1),
                ),
                "wrong-signature" => signed(Vote { round: vote.round + 1, ..vote }, ids),
                "oversized" => {
                    signed(vote, phantom_ids(vote.height, amp::limits::EXTENSION_IDS + 1))
                }
                _ => None,
            };
        context.send_byzantine(outgoing.to, ConsensusMessage::Vote(ballot));
    }
}
