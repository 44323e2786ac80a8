//! Works against one proposer. It never attests that proposer's payloads, and as assembler it
//! proposes the legal certificate in which they have the fewest attestations. Under the
//! baseline it simply leaves them out of its blocks.

use amp::{
    crypto::PayloadId,
    types::{Endorsement, NodeName, Role},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    needs: &["proposer"],
    ..Spec::new("censor", Role::Validator, |options| Box::new(Censor { victim: options.proposer }))
};

struct Censor {
    victim: Option<NodeName>,
}

impl Censor {
    fn is_victims(&self, id: &PayloadId, context: &AdversaryContext) -> bool {
        let payload = context.archive.and_then(|archive| archive.payload(id));
        payload.is_some_and(|payload| Some(payload.header.proposer.into()) == self.victim)
    }

    fn without_victims(&self, ids: &[PayloadId], context: &AdversaryContext) -> Vec<PayloadId> {
        ids.iter().filter(|id| !self.is_victims(id, context)).copied().collect()
    }
}

impl Adversary for Censor {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        if let Some((vote, ids)) = context.own_attestation(&outgoing.message) {
            let kept = self.without_victims(&ids, context);
            if kept.len() < ids.len() {
                return context.send_byzantine(outgoing.to, context.vote(vote, kept));
            }
        } else if let Some(proposed) = context.own_proposal(&outgoing.message)
            && let Some(honest) =
                proposed.value.certificate().filter(|_| proposed.proposal.valid_round.is_none())
        {
            let victims: Vec<PayloadId> = honest
                .attested_ids()
                .into_iter()
                .filter(|id| self.is_victims(id, context))
                .collect();
            let censored = honest.ballots().map(|ballot| match &ballot.extension {
                Some(own) if ballot.vote.validator == context.me() => {
                    context.ballot(*ballot.vote, self.without_victims(&own.ids, context))
                }
                _ => ballot,
            });
            let mut worst = honest.clone();
            worst.votes = censored.filter_map(|ballot| Endorsement::of(&ballot)).collect();
            worst
                .votes
                .sort_by_key(|vote| victims.iter().filter(|id| vote.extension.holds(id)).count());
            context.keep_bare_quorum(&mut worst);
            if !victims.is_empty() && worst != *honest {
                return context.replace_proposal(outgoing.to, &proposed, worst);
            }
        } else if let Some(block) = context.own_proposal(&outgoing.message)
            && block.proposal.valid_round.is_none()
        {
            let parts = self.without_victims(block.value.parts(), context);
            if parts.len() < block.value.parts().len() {
                let censored = block.value.with_parts(parts);
                return context.replace_proposal(outgoing.to, &block, censored);
            }
        }
        context.forward(outgoing);
    }
}
