//! Asks for the payloads that a validator lacks: first those that a decided height orders, and then
//! those that peers offer.
//!
//! Some correct validator attested each ordered one, and so holds it. Attesters are asked first;
//! then, in turns with them, the other peers, which may have fetched it too. An offered one is asked
//! for once for each offer.

use std::{collections::BTreeMap, time::Duration};

use super::{
    context::InputContext,
    pool::{Pool, State},
};
use crate::{
    algorithm,
    crypto::PayloadId,
    effect::{Archive, Time},
    gossip::{Links, Message},
    limits,
    retry::Requests,
    types::{Decision, Lack, NodeName, NodeSet, Tuning},
};

/// What the smallest payload counts for, so that a window bounds the number of requests too.
const LEAST_BYTES: usize = 2048;

type WantsByPeer = BTreeMap<NodeName, Vec<PayloadId>>;

pub struct Retrieval {
    requests: Requests<PayloadId>,
    /// An id does not tell its payload's size, so each is taken to be like the latest ones.
    payload_bytes: usize,
    /// When there may be something new to ask for, other than after a lapse.
    next_poll: Option<Time>,
    /// Until when the link counts as backed up, because payloads are coming late.
    backed_up_until: Time,
    retry_timeout: Duration,
}

impl Retrieval {
    pub fn new(tuning: &Tuning) -> Self {
        let payload_bytes = tuning.payload_bytes.max(LEAST_BYTES);
        let retry_timeout = tuning.retry_timeout();
        let requests = Requests::new(retry_timeout, tuning);
        Self {
            requests,
            payload_bytes,
            next_poll: None,
            backed_up_until: Time::ZERO,
            retry_timeout,
        }
    }

    fn poll_by(&mut self, time: Time) {
        self.next_poll = Some(self.next_poll.map_or(time, |other| other.min(time)));
    }

    /// Ends the way of the `ids` that `decision` orders. Those that are not held become missing,
    /// to be asked for from `due` on.
    pub fn require(
        &mut self,
        decision: &Decision,
        ids: &[PayloadId],
        due: Time,
        pool: &mut Pool,
        archive: &dyn Archive,
    ) {
        let mut missing: Vec<PayloadId> = Vec::new();
        // Only a quorum beyond the fault budget orders an id twice; the first need stands.
        for id in ids {
            if !pool.is_missing(id) {
                let was_waiting = pool.take(id).is_some_and(|state| state.waiting().is_some());
                missing.extend((!was_waiting && !archive.holds(id)).then_some(id));
            }
        }
        if missing.is_empty() {
            return;
        }
        let height = decision.height();
        let attesters = decision.value.certificate().map(algorithm::attesters).unwrap_or_default();
        // The baseline has no attesters, but whoever precommits a block holds all of it.
        let signers: NodeSet = decision.commit.votes.iter().map(|vote| vote.validator).collect();
        for id in missing {
            let attesters = attesters.get(&id).copied().unwrap_or(signers);
            pool.set(id, State::Missing { height, attesters, due, wanted_by: NodeSet::default() });
        }
        self.poll_by(due);
    }

    /// Notes that `peer` offers a payload which is neither held nor ordered.
    pub fn offered(&mut self, id: PayloadId, peer: NodeName, pool: &mut Pool) {
        if pool.offers().get(&peer).is_none_or(|ids| ids.len() < limits::EXTENSION_IDS) {
            pool.change_offers(id, |by| _ = by.insert(peer));
            self.poll_by(Time::ZERO);
        }
    }

    /// Takes note of a payload, new or not. Returns whether it answers a request.
    ///
    /// A copy from someone else leaves the request open: the answer is still on its way, takes its
    /// share of the link, and will show how slow that is.
    pub fn arrived(&mut self, id: &PayloadId, bytes: usize, from: NodeName, now: Time) -> bool {
        let was_asked = self.requests.was_asked(id, from);
        if was_asked {
            let bytes = bytes.clamp(LEAST_BYTES, limits::PAYLOAD_BYTES);
            self.payload_bytes = bytes.max(self.payload_bytes.midpoint(bytes));
            self.requests.answered(id, from, bytes, now);
            self.came_late(now);
        }
        was_asked
    }

    /// Takes note that a payload has come after it was needed.
    pub fn came_late(&mut self, now: Time) {
        self.backed_up_until = now + self.retry_timeout.max(self.requests.least_answer_time());
        self.poll_by(now);
    }

    /// Lets go of the peers that are gone, with their offers.
    pub fn abandon(&mut self, is_gone: impl Fn(NodeName) -> bool, pool: &mut Pool) {
        let offers = pool.offers().iter().filter(|(peer, _)| is_gone(**peer));
        for id in offers.flat_map(|(_, ids)| ids).copied().collect::<Vec<PayloadId>>() {
            pool.change_offers(id, |by| by.retain(|peer| !is_gone(*peer)));
        }
        self.requests.abandon(is_gone);
        self.poll_by(Time::ZERO);
    }

    /// Sends the requests that are due. `lack_of` says which stripes of a payload have not come, if
    /// some have. The first request is only for those.
    pub fn poll(
        &mut self,
        pool: &mut Pool,
        links: &Links,
        lack_of: impl Fn(&PayloadId) -> Option<Lack>,
        context: &mut InputContext,
    ) {
        let has_lapsed = self.requests.lapse(context.now);
        if self.next_poll.take_if(|due| *due <= context.now).is_none() && !has_lapsed {
            return;
        }
        // A request outlives the need for it, in case the answer is only late.
        if self.requests.keys().len() > limits::LAPSED_REQUESTS {
            self.requests.close(|id| !pool.is_missing(id));
        }
        let mut wants = WantsByPeer::new();
        self.want_missing(pool, links, context.now, &mut wants);
        self.want_offered(pool, context.now, &mut wants);
        for (peer, ids) in wants {
            let mut whole: Vec<PayloadId> = Vec::new();
            for id in ids {
                match (self.requests.tries(&id) == 1).then(|| lack_of(&id)).flatten() {
                    Some(lack) => context.out.send(vec![peer], Message::WantStripes(lack)),
                    None => whole.push(id),
                }
            }
            for ids in whole.chunks(limits::EXTENSION_IDS) {
                context.out.send(vec![peer], Message::Want(ids.to_vec()));
            }
        }
    }

    fn want_missing(&mut self, pool: &Pool, links: &Links, now: Time, wants: &mut WantsByPeer) {
        let mut peers: Vec<NodeName> = links.claims(now).map(|(peer, _)| peer).collect();
        // All peers' answers may share one link, so their sum is bounded too.
        let most = (limits::IN_FLIGHT_BYTES / self.payload_bytes).min(limits::RETRIEVAL_IDS);
        // On a link that is backed up, the proposer's copy may still be queueing. To ask for
        // another would double the load, and keep the link backed up for good.
        let queueing = 2 * self.requests.least_answer_time();
        for id in pool.missing().take(most) {
            let Some(State::Missing { attesters, due, .. }) = pool.state(&id) else { continue };
            let due = (*due + queueing).min(self.backed_up_until).max(*due);
            if now < due {
                self.poll_by(due);
            } else if self.requests.awaited(&id).is_none() {
                // The id's own bytes spread the requests over equally good peers.
                let spread = |peer: &NodeName| id.as_bytes()[usize::from(peer.index) % 16];
                peers.sort_by_key(|peer| (!attesters.contains(peer.index), spread(peer)));
                // The others may all be waiting for it as well, so they get only every other try.
                let free = self.with_room(peers.iter().filter(|it| attesters.contains(it.index)));
                let tries: u32 = self.requests.tries(&id);
                let is_holders_turn = !free.is_empty() && tries > 0 && tries.is_multiple_of(2);
                self.want(id, if is_holders_turn { &free } else { &peers }, now, wants);
            }
        }
    }

    fn want_offered(&mut self, pool: &mut Pool, now: Time, wants: &mut WantsByPeer) {
        let mut asked: Vec<(PayloadId, NodeName)> = Vec::new();
        for (peer, ids) in pool.offers() {
            for id in ids {
                if !self.has_room(*peer) {
                    break;
                }
                let Some(State::Offered { by }) = pool.state(id) else { continue };
                // A peer can keep its own window full of junk, so nothing waits for its turn.
                let peers = self.with_room(by.iter());
                asked.extend(self.want(*id, &peers, now, wants).map(|peer| (*id, peer)));
            }
        }
        for (id, peer) in asked {
            pool.change_offers(id, |by| _ = by.remove(&peer));
        }
    }

    fn has_room(&self, peer: NodeName) -> bool {
        self.requests.has_room(peer, self.payload_bytes)
    }

    fn with_room<'a>(&self, peers: impl Iterator<Item = &'a NodeName>) -> Vec<NodeName> {
        peers.copied().filter(|peer| self.has_room(*peer)).collect()
    }

    fn want(
        &mut self,
        id: PayloadId,
        peers: &[NodeName],
        now: Time,
        wants: &mut WantsByPeer,
    ) -> Option<NodeName> {
        let peer = self.requests.choose(&id, self.payload_bytes, peers.iter().copied())?;
        self.requests.ask(id, peer, self.payload_bytes, now);
        wants.entry(peer).or_default().push(id);
        Some(peer)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_poll.into_iter().chain(self.requests.deadline()).min()
    }
}
