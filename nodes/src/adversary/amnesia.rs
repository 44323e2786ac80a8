//! Forgets its lock. It prevotes for whatever a later round proposes, and as assembler it proposes
//! a new value where it should propose the locked one again.

use amp::{
    crypto::ValueId,
    gossip::Message,
    types::{ConsensusMessage, Height, Role, Round, VoteKind},
};

use super::{Adversary, Kit, Outgoing, Spec, kit::mirrored};

pub const SPEC: Spec = Spec::new("amnesia", Role::Validator, |_| Box::<Amnesia>::default());

#[derive(Default)]
struct Amnesia {
    latest: Option<((Height, Round), ValueId)>,
}

impl Adversary for Amnesia {
    fn observe(&mut self, message: &Message, _: &Kit) {
        if let Message::Consensus(ConsensusMessage::Proposal(it)) = message {
            self.latest = Some(((it.proposal.height, it.proposal.round), it.value.id()));
        }
    }

    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        if let Some(proposed) = kit.own_proposal(&outgoing.message)
            && proposed.proposal.valid_round.is_some()
            && let Some(other) = mirrored(&proposed.value)
        {
            let place = (proposed.proposal.height, proposed.proposal.round);
            self.latest = Some((place, amp::types::Value::from(other.clone()).id()));
            kit.substitute(outgoing.to, &proposed, other);
        } else if let Some(ballot) = kit.own_ballot(&outgoing.message)
            && let Some((place, value)) = self.latest
            && (ballot.vote.kind, ballot.vote.height, ballot.vote.round)
                == (VoteKind::Prevote, place.0, place.1)
            && place.1 > 0
            && ballot.vote.value != Some(value)
        {
            kit.lie(outgoing.to, kit.revote(&ballot, Some(value)));
        } else {
            kit.pass(outgoing);
        }
    }
}
