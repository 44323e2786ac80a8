//! Which payloads may start on the way to being pending.
//!
//! A proposer's quota covers that whole way, so all that is pending always fits one extension and
//! no proposer can crowd out another.
//!
//! After a quota is lowered, a proposer may have more payloads open than fit it. If each validator
//! filled its quota with different ones, none would have the attesters to be ordered. So a payload
//! that is overdue gives way to an earlier one of its proposer's, and all come to hold the same.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use super::pool::{Pool, State, WaitingPayload};
use crate::{
    crypto::{PayloadId, PublicKey, Signed},
    effect::Refusal,
    fifo::Fifo,
    limits,
    types::{Evidence, Genesis, Header, Height, NodeName, Payload, ProposerId, Tuning},
};

pub struct Admission {
    genesis: Arc<Genesis>,
    quota: usize,
    blocked: BTreeSet<PublicKey>,
    /// For each proposer whose quota is full, the earliest payload that was refused at this height,
    /// with the peer that brought it; and those for which a decision has just made room.
    deferred: BTreeMap<PublicKey, (NodeName, Payload)>,
    due: Vec<(NodeName, Payload)>,
    recent: BTreeMap<(PublicKey, u32), Signed<Header>>,
    recent_order: VecDeque<(PublicKey, u32)>,
}

impl Admission {
    pub fn new(genesis: Arc<Genesis>, tuning: &Tuning) -> Self {
        Self {
            quota: tuning.quota_in(&genesis),
            genesis,
            blocked: BTreeSet::new(),
            deferred: BTreeMap::new(),
            due: Vec::new(),
            recent: BTreeMap::new(),
            recent_order: VecDeque::new(),
        }
    }

    pub fn admits(&self, header: &Header, pool: &Pool, fifo: Option<&Fifo>) -> Result<(), Refusal> {
        if self.blocked.contains(&header.key) {
            return Err(Refusal::BlockedProposer);
        }
        // Under FIFO, later payloads must leave room for the next in sequence, even those that a
        // larger quota let in. One whose number is used up would be stored and never pending, so no
        // quota would bound its kind.
        let window = fifo.map(|it| it.next(header.proposer)).map(|it| it..it + self.quota as u64);
        let is_in_window =
            |it: &Header| window.as_ref().is_none_or(|window| window.contains(&it.sequence.into()));
        let own: usize = pool.headers_of(&header.key).filter(|it| is_in_window(it)).count();
        // The total can run over only if a power loss has undone decisions that had made room.
        let total: usize = pool.admitted().values().map(BTreeSet::len).sum();
        let is_full = own >= self.quota || total >= limits::EXTENSION_IDS;
        if is_full || !is_in_window(header) || !self.has_proposer_slot(header, pool) {
            return Err(Refusal::OverQuota);
        }
        Ok(())
    }

    fn has_proposer_slot(&self, header: &Header, pool: &Pool) -> bool {
        let is_guest = |key: &&PublicKey| !self.genesis.proposers.contains(key);
        self.genesis.is_listed(header.proposer)
            || pool.admitted().contains_key(&header.key)
            || pool.admitted().keys().filter(is_guest).count() < limits::GUEST_PROPOSERS
    }

    /// Keeps a refused payload until the next decision, if later ones hold its place. Under FIFO
    /// they never do.
    pub fn defer(&mut self, from: NodeName, payload: Payload, pool: &Pool) {
        let Header { key, sequence, .. } = *payload.header;
        let is_earliest = self.deferred.get(&key).is_none_or(|it| sequence < it.1.header.sequence);
        let is_displaced = pool.waiting_of(&key).any(|(_, it)| sequence < it.header.sequence);
        if is_earliest && is_displaced && !self.genesis.fifo && !self.blocked.contains(&key) {
            self.deferred.insert(key, (from, payload));
        }
    }

    /// The payloads that give way to deferred ones, now that `decided` is decided.
    pub fn make_room(&mut self, decided: Height, pool: &Pool) -> Vec<PayloadId> {
        let mut leaving: Vec<PayloadId> = Vec::new();
        for (key, (from, payload)) in std::mem::take(&mut self.deferred) {
            let is_pending = |id: &PayloadId| matches!(pool.state(id), Some(State::Pending(_)));
            let mut later: Vec<(PayloadId, &WaitingPayload)> = pool.waiting_of(&key).collect();
            let excess: usize = (later.len() + 1).saturating_sub(self.quota);
            // What is attested gives way only if it fills the quota by itself.
            let keeps_pending = later.iter().filter(|(id, _)| is_pending(id)).count() < self.quota;
            later.retain(|(id, it)| {
                let is_later = it.header.sequence > payload.header.sequence;
                is_later && it.is_overdue(decided) && !(keeps_pending && is_pending(id))
            });
            later.sort_by_key(|(id, it)| (is_pending(id), Reverse(it.header.sequence)));
            if later.len() >= excess {
                leaving.extend(later.into_iter().take(excess).map(|(id, _)| id));
                self.due.push((from, payload));
            }
        }
        leaving
    }

    pub fn take_deferred(&mut self) -> Vec<(NodeName, Payload)> {
        std::mem::take(&mut self.due)
    }

    /// Remembers an authentic header. Returns proof if its proposer has signed another like it.
    pub fn record_header(&mut self, header: &Signed<Header>) -> Option<Evidence> {
        let place = (header.key, header.sequence);
        if let Some(first) = self.recent.get(&place) {
            return (**first != **header)
                .then(|| Evidence::Payloads([first.clone(), header.clone()]));
        }
        self.recent.insert(place, header.clone());
        self.recent_order.push_back(place);
        if self.recent_order.len() > limits::RECENT_HEADERS {
            self.recent_order.pop_front().and_then(|oldest| self.recent.remove(&oldest));
        }
        None
    }

    pub fn block(&mut self, key: PublicKey, is_blocked: bool) {
        // Guests' keys cost nothing to make, so they must not use up the listed proposers' room.
        let has_room = self.blocked.len() < limits::BLOCKED_PROPOSERS - limits::LISTED_PROPOSERS;
        if !is_blocked {
            self.blocked.remove(&key);
        } else if has_room || self.genesis.proposers.contains(&key) {
            self.blocked.insert(key);
        }
    }

    pub fn blocked(&self) -> Vec<PublicKey> {
        self.blocked.iter().copied().collect()
    }

    pub fn is_blocked(&self, proposer: ProposerId) -> bool {
        self.genesis
            .proposers
            .get(usize::from(proposer.0))
            .is_some_and(|it| self.blocked.contains(it))
    }
}
