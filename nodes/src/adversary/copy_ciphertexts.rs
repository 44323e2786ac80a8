//! A proposer that fetches the payloads which validators attest, and sends their ciphertexts as its
//! own. An exact copy is only a duplicate. One with a later expiry would have a transaction opened
//! that its sender knows to have expired, so its proof must fail.

use std::collections::VecDeque;

use amp::{
    crypto::PayloadId,
    gossip::Message,
    sealing,
    types::{Role, Transaction},
};
use rand::seq::IndexedRandom;

use super::{Adversary, AdversaryContext, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: &["exact", "later-expiry"],
    needs_sealing: true,
    ..Spec::new("copy-ciphertexts", Role::Proposer, |options| {
        let extension = if options.how.as_deref() == Some("later-expiry") { 100 } else { 0 };
        Box::new(Copier { extension, asked: VecDeque::new() })
    })
};

/// The payloads that it remembers having asked for, and the most that it asks for at once.
const REMEMBERED: usize = 256;
const ASKED_AT_ONCE: usize = 8;

/// The variants do not rotate, because the first invalid payload gets its proposer blocked.
struct Copier {
    /// The heights that it adds to each expiry.
    extension: u64,
    asked: VecDeque<PayloadId>,
}

impl Adversary for Copier {
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        match message {
            Message::Decisions(decisions) => {
                let named = decisions
                    .iter()
                    .flat_map(|it| [it.commit.attested_ids(), it.value.parts().to_vec()]);
                let new = named.flatten().filter(|id| !self.asked.contains(id));
                let ids: Vec<PayloadId> = new.take(ASKED_AT_ONCE).collect();
                ids.iter().for_each(|id| self.asked.push_front(*id));
                self.asked.truncate(REMEMBERED);
                if let Some(validator) =
                    context.peers.choose(context.rng).filter(|_| !ids.is_empty())
                {
                    context.send(vec![*validator], Message::Want(ids));
                }
                true
            }
            Message::Payload(payload) => {
                // Copies of an ally's copies would never end.
                let origin = payload.header.proposer.into();
                let is_victims =
                    origin != context.identity.name && !context.allies.contains(&origin);
                let all = payload.transactions().into_iter().flatten().filter(|_| is_victims);
                for Transaction { expiry, body, .. } in all.filter(sealing::is_sealed) {
                    let expiry = expiry.saturating_add(self.extension);
                    context.submitted.push(Transaction::new(0, 0, expiry, body));
                    context.record_hit();
                }
                false
            }
            _ => true,
        }
    }
}
