//! Gives half of its peers one proposal and vote, and the other half another.
//!
//! The second proposal is the first one mirrored, so an ally that has seen either knows both, and
//! votes to each half for the one that it was given. Under a correct assembler, the second half
//! gets votes for nil.

use std::collections::BTreeMap;

use amp::{
    crypto::ValueId,
    gossip::Message,
    types::{ConsensusMessage, Height, NodeName, Role, Round, Value},
};

use super::{Adversary, Kit, Outgoing, Spec, kit::mirrored};

pub const SPEC: Spec = Spec::new("equivocate", Role::Validator, |_| Box::<Equivocate>::default());

#[derive(Default)]
struct Equivocate {
    /// The two values of each round that we or an ally assembled, in the order of the halves.
    pairs: BTreeMap<(Height, Round), [ValueId; 2]>,
}

impl Adversary for Equivocate {
    fn observe(&mut self, message: &Message, kit: &Kit) {
        let Message::Consensus(ConsensusMessage::Proposal(proposed)) = message else { return };
        let (proposal, assembler) =
            (&proposed.proposal, NodeName::from(proposed.proposal.assembler));
        let is_ours = assembler == kit.identity.name.original() || kit.allies.contains(&assembler);
        self.pairs = self.pairs.split_off(&(kit.place.0, 0));
        if let Some(mirror) =
            mirrored(&proposed.value).filter(|_| is_ours && proposal.height <= kit.place.0 + 1)
        {
            let is_original = !mirror.votes.is_sorted_by_key(|vote| vote.validator);
            let mut pair = [proposed.value.id(), Value::from(mirror).id()];
            pair.rotate_left(usize::from(!is_original));
            self.pairs.entry((proposal.height, proposal.round)).or_insert(pair);
        }
    }

    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        if let Some(proposed) = kit.own_proposal(&outgoing.message)
            && let Some(mirror) = mirrored(&proposed.value)
        {
            let second = kit.propose(&proposed, mirror);
            kit.told.push(second.clone().into());
            kit.split(outgoing.to, outgoing.message, second);
        } else if let Some(ballot) =
            kit.own_ballot(&outgoing.message).filter(|it| it.vote.value.is_some())
        {
            let values = match self.pairs.get(&(ballot.vote.height, ballot.vote.round)) {
                Some(pair) => pair.map(Some),
                None => [ballot.vote.value, None],
            };
            let [even, odd] = values.map(|value| kit.revote(&ballot, value));
            kit.split(outgoing.to, even, odd);
        } else {
            kit.pass(outgoing);
        }
    }
}
