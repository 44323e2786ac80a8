//! Gives half of its peers one proposal and vote, and the other half another.
//!
//! The second proposal is the first with its votes reversed, so an ally that has seen either knows
//! both, and votes to each half for the one that it was given. Under a correct assembler, the
//! second half gets votes for nil.

use std::collections::BTreeMap;

use amp::{
    crypto::ValueId,
    gossip::Message,
    types::{ConsensusMessage, Height, NodeName, Role, Round, Value},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec, context::with_votes_reversed};

pub const SPEC: Spec = Spec::new("equivocate", Role::Validator, |_| Box::<Equivocate>::default());

#[derive(Default)]
struct Equivocate {
    /// The two values of each round that we or an ally assembled, in the order of the halves.
    pairs: BTreeMap<(Height, Round), [ValueId; 2]>,
}

impl Adversary for Equivocate {
    fn observe(&mut self, message: &Message, context: &AdversaryContext) {
        let Message::Consensus(ConsensusMessage::Proposal(proposed)) = message else { return };
        let (proposal, assembler) =
            (&proposed.proposal, NodeName::from(proposed.proposal.assembler));
        let is_ours =
            assembler == context.identity.name.original() || context.allies.contains(&assembler);
        self.pairs = self.pairs.split_off(&(context.position.0, 0));
        if let Some(reversed) = with_votes_reversed(&proposed.value)
            .filter(|_| is_ours && proposal.height <= context.position.0 + 1)
        {
            let is_original = !reversed.votes.is_sorted_by_key(|vote| vote.validator);
            let mut pair = [proposed.value.id(), Value::from(reversed).id()];
            pair.rotate_left(usize::from(!is_original));
            self.pairs.entry((proposal.height, proposal.round)).or_insert(pair);
        }
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        if let Some(proposed) = context.own_proposal(&outgoing.message)
            && let Some(reversed) = with_votes_reversed(&proposed.value)
        {
            let second = context.propose(&proposed, reversed);
            context.injected.push(second.clone().into());
            context.send_split(outgoing.to, outgoing.message, second);
        } else if let Some(ballot) =
            context.own_ballot(&outgoing.message).filter(|it| it.vote.value.is_some())
        {
            let values = match self.pairs.get(&(ballot.vote.height, ballot.vote.round)) {
                Some(pair) => pair.map(Some),
                None => [ballot.vote.value, None],
            };
            let [even, odd] = values.map(|value| context.revote(&ballot, value));
            context.send_split(outgoing.to, even, odd);
        } else {
            context.forward(outgoing);
        }
    }
}
