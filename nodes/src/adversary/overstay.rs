//! Goes on voting when it is not in the set. It prevotes and precommits whatever is proposed, and
//! attests payloads that do not exist.

use amp::{
    effect::Refusal,
    gossip::Message,
    types::{ConsensusMessage, Height, Proposal, Role, Round, Vote, VoteKind},
};

use super::{Adversary, AdversaryContext, Spec, context::phantom_ids};

pub const SPEC: Spec = Spec {
    provokes: Some(Refusal::UnknownSigner),
    needs_epochs: true,
    ..Spec::new("overstay", Role::Validator, |_| Box::<Overstay>::default())
};

#[derive(Default)]
struct Overstay {
    voted_in: (Height, Round),
}

impl Adversary for Overstay {
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        let Message::Consensus(ConsensusMessage::Proposal(proposed)) = message else { return true };
        let (Proposal { height, round, value, .. }, validator) = (*proposed.proposal, context.me());
        let is_out = context.epochs.at(height).validators.get(validator).is_none();
        if is_out && self.voted_in < (height, round) && height <= context.position.0 + 1 {
            self.voted_in = (height, round);
            for kind in [VoteKind::Prevote, VoteKind::Precommit] {
                let vote = Vote { height, round, kind, validator, value: Some(value) };
                let vote = context.vote(vote, phantom_ids(height, 1));
                context.send_byzantine(context.peers.to_vec(), vote);
            }
        }
        true
    }
}
