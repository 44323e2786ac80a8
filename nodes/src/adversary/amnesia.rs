//! Forgets its lock. It prevotes for whatever a later round proposes, and as assembler it proposes
//! a new value where it should propose the locked one again.

use amp::{
    crypto::ValueId,
    gossip::Message,
    types::{ConsensusMessage, Height, Role, Round, VoteKind},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec, context::with_votes_reversed};

pub const SPEC: Spec = Spec::new("amnesia", Role::Validator, |_| Box::<Amnesia>::default());

#[derive(Default)]
struct Amnesia {
    latest: Option<((Height, Round), ValueId)>,
}

impl Adversary for Amnesia {
    fn observe(&mut self, message: &Message, _: &AdversaryContext) {
        if let Message::Consensus(ConsensusMessage::Proposal(it)) = message {
            self.latest = Some(((it.proposal.height, it.proposal.round), it.value.id()));
        }
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        if let Some(proposed) = context.own_proposal(&outgoing.message)
            && proposed.proposal.valid_round.is_some()
            && let Some(other) = with_votes_reversed(&proposed.value)
        {
            let position = (proposed.proposal.height, proposed.proposal.round);
            self.latest = Some((position, amp::types::Value::from(other.clone()).id()));
            context.replace_proposal(outgoing.to, &proposed, other);
        } else if let Some(ballot) = context.own_ballot(&outgoing.message)
            && let Some((position, value)) = self.latest
            && (ballot.vote.kind, ballot.vote.height, ballot.vote.round)
                == (VoteKind::Prevote, position.0, position.1)
            && position.1 > 0
            && ballot.vote.value != Some(value)
        {
            context.send_byzantine(outgoing.to, context.revote(&ballot, Some(value)));
        } else {
            context.forward(outgoing);
        }
    }
}
