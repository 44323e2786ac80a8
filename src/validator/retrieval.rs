//! Fetches the payloads that a decided height orders and this validator lacks.
//!
//! Some correct validator attested each one, and so holds it. Attesters are asked first, one at a
//! time; then the other peers, which will have fetched it too.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    algorithm,
    crypto::PayloadId,
    effect::{Archive, Time},
    gossip::Links,
    limits,
    types::{Decision, Height, NodeName, NodeSet, Tuning},
};

#[derive(Default)]
pub struct Retrieval {
    missing: BTreeMap<PayloadId, Missing>,
    /// The same ids, in the order in which the finalizer needs them.
    queue: BTreeSet<(Height, PayloadId)>,
    /// Peers that let their last request lapse.
    unhelpful: BTreeSet<NodeName>,
    deadline: Option<Time>,
}

struct Missing {
    height: Height,
    attesters: NodeSet,
    tried: Vec<NodeName>,
    due: Time,
}

impl Retrieval {
    /// Notes which of `ids` are missing, to be asked for from `due` on.
    pub fn require(
        &mut self,
        decision: &Decision,
        ids: &[PayloadId],
        due: Time,
        archive: &dyn Archive,
    ) {
        let missing: Vec<&PayloadId> = ids.iter().filter(|id| !archive.holds(id)).collect();
        if missing.is_empty() {
            return;
        }
        let height = decision.height();
        let attesters = decision.value.certificate().map(algorithm::attesters).unwrap_or_default();
        // The baseline has no attesters, but whoever precommits a block holds all of it.
        let signers: NodeSet = decision.commit.votes.iter().map(|vote| vote.validator).collect();
        for id in missing {
            let attesters = attesters.get(id).copied().unwrap_or(signers);
            // Only a quorum beyond the fault budget orders an id twice; the first need stands.
            if !self.missing.contains_key(id) {
                self.missing.insert(*id, Missing { height, attesters, tried: Vec::new(), due });
                self.queue.insert((height, *id));
            }
        }
    }

    pub fn lacks(&self, id: &PayloadId) -> bool {
        self.missing.contains_key(id)
    }

    /// Returns whether the payload had been asked for.
    pub fn arrived(&mut self, id: &PayloadId) -> bool {
        let Some(missing) = self.missing.remove(id) else { return false };
        self.queue.remove(&(missing.height, *id));
        missing.tried.last().map(|peer| self.unhelpful.remove(peer)).is_some()
    }

    /// The requests to send now.
    pub fn poll(
        &mut self,
        links: &Links,
        now: Time,
        tuning: &Tuning,
    ) -> BTreeMap<NodeName, Vec<PayloadId>> {
        let mut requests: BTreeMap<NodeName, Vec<PayloadId>> = BTreeMap::new();
        self.deadline = None;
        for (_, id) in self.queue.iter().take(limits::RETRIEVAL_IDS) {
            let Some(missing) = self.missing.get_mut(id) else { continue };
            if missing.due <= now {
                self.unhelpful.extend(missing.tried.last());
                if links.claims(now).all(|(peer, _)| missing.tried.contains(&peer)) {
                    missing.tried.clear();
                }
                // The id's own bytes spread the requests over equally good peers.
                let spread = |peer: &NodeName| id.as_bytes()[usize::from(peer.index) % 16];
                let peers = links.claims(now).map(|(peer, _)| peer);
                let peer = peers.filter(|peer| !missing.tried.contains(peer)).min_by_key(|peer| {
                    let attested = missing.attesters.contains(peer.index);
                    (self.unhelpful.contains(peer), !attested, spread(peer))
                });
                missing.due = now + tuning.repair_interval;
                if let Some(peer) = peer {
                    missing.tried.push(peer);
                    missing.due = now + tuning.patience();
                    requests.entry(peer).or_default().push(*id);
                }
            }
            self.deadline = Some(self.deadline.map_or(missing.due, |other| other.min(missing.due)));
        }
        requests
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}
