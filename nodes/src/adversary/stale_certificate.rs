//! Delays payloads by one height, with a certificate that is valid but old.
//!
//! At the height before its turn to assemble, it withholds its precommits. If round 0 then fails
//! for want of that one vote, it alone holds a round 0 certificate, and it proposes that in place
//! of the later one whose extensions hold newer payloads.

use std::collections::BTreeMap;

use amp::{
    gossip::Message,
    types::{
        Ballot, Certificate, ConsensusMessage, Endorsement, Height, NodeSet, Role, ValidatorId,
    },
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec::new("stale-certificate", Role::Validator, |_| Box::<Stale>::default());

#[derive(Default)]
struct Stale {
    /// Round 0's precommits for a value, at the last height before our turn.
    height: Height,
    precommits: BTreeMap<ValidatorId, Ballot>,
    /// Those of them that the honest machine has been allowed to hear.
    heard: NodeSet,
}

/// A precommit for a value, at a height whose certificate we are first to propose.
fn precommit_before_our_proposal<'a>(
    message: &'a Message,
    context: &AdversaryContext,
) -> Option<&'a Ballot> {
    let Message::Consensus(ConsensusMessage::Vote(ballot)) = message else { return None };
    let next = ballot.vote.height.wrapping_add(1);
    let is_before_turn = context.epochs.at(next).assembler(next, 0) == context.me();
    (ballot.vote.is_extended() && is_before_turn).then_some(ballot)
}

impl Adversary for Stale {
    fn observe(&mut self, message: &Message, context: &AdversaryContext) {
        let is_first =
            |it: &&Ballot| it.vote.round == 0 && it.vote.height <= context.position.0 + 1;
        let Some(ballot) = precommit_before_our_proposal(message, context).filter(is_first) else {
            return;
        };
        if ballot.vote.height > self.height {
            *self = Self { height: ballot.vote.height, ..Self::default() };
        }
        let is_authentic = || context.identity.verifier.ballot(ballot, context.epochs).is_ok();
        if ballot.vote.height == self.height && is_authentic() {
            self.precommits.entry(ballot.vote.validator).or_insert_with(|| ballot.clone());
        }
    }

    /// The machine must not decide on the vote that we withhold, or it would tell its peers.
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        let is_first = |it: &&Ballot| (it.vote.height, it.vote.round) == (self.height, 0);
        let Some(ballot) = precommit_before_our_proposal(message, context).filter(is_first) else {
            return true;
        };
        let mut heard = self.heard;
        heard.insert(context.me().0);
        heard.insert(ballot.vote.validator.0);
        let others: NodeSet =
            self.precommits.keys().copied().filter(|it| *it != context.me()).collect();
        let validators = context.validators_at(self.height);
        let is_safe = !validators.is_quorum(heard) || validators.is_quorum(others);
        if is_safe {
            self.heard = heard;
        }
        is_safe
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        if precommit_before_our_proposal(&outgoing.message, context)
            .is_some_and(|ballot| ballot.vote.validator == context.me())
        {
            return;
        }
        if let Some(proposed) = context.own_proposal(&outgoing.message)
            && let Some(honest) = proposed.value.certificate()
            && honest.height == self.height
            && honest.round > 0
        {
            let matching =
                self.precommits.values().filter(|it| it.vote.value == Some(honest.value));
            let votes: Vec<Endorsement> = matching.filter_map(Endorsement::of).collect();
            let signers: NodeSet = votes.iter().map(|vote| vote.validator).collect();
            if context.validators_at(honest.height).is_quorum(signers) {
                let stale = Certificate { round: 0, votes, ..*honest };
                return context.replace_proposal(outgoing.to, &proposed, stale);
            }
        }
        context.forward(outgoing);
    }
}
