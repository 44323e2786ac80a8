//! Admission: which payloads may start on the way to being pending.
//!
//! A proposer's quota covers that whole way, so all that is pending always fits one extension and
//! no proposer can crowd out another.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use crate::{
    algorithm::Algorithm,
    crypto::{PayloadId, PublicKey, Signed},
    effect::{Refusal, Time},
    limits,
    types::{Evidence, Genesis, Header, Height, NodeName, ProposerId, Tuning},
};

/// What is remembered about a payload that is pending, or about to be.
#[derive(Clone, Debug)]
pub struct Details {
    pub header: Header,
    /// The last decided height, and the time, when it got this far.
    pub height: Height,
    pub time: Time,
}

impl Details {
    pub fn new(header: &Header, height: Height, time: Time) -> Self {
        Self { header: header.clone(), height, time }
    }
}

pub struct Pool {
    genesis: Arc<Genesis>,
    quota: usize,
    /// Payloads that the application is checking, each with the peer that brought it.
    pub checking: BTreeMap<PayloadId, (Header, NodeName)>,
    /// Valid, stored payloads that reliable broadcast has not delivered yet.
    pub undelivered: BTreeMap<PayloadId, Details>,
    blocked: BTreeSet<PublicKey>,
    recent: BTreeMap<(PublicKey, u32), Signed<Header>>,
    recent_order: VecDeque<(PublicKey, u32)>,
    /// Offered payloads that were asked for, by the peer asked, with the time of asking.
    wanted: BTreeMap<NodeName, BTreeMap<PayloadId, Time>>,
}

impl Pool {
    pub fn new(genesis: Arc<Genesis>, tuning: &Tuning) -> Self {
        Self {
            quota: tuning.quota_in(&genesis),
            genesis,
            checking: BTreeMap::new(),
            undelivered: BTreeMap::new(),
            blocked: BTreeSet::new(),
            recent: BTreeMap::new(),
            recent_order: VecDeque::new(),
            wanted: BTreeMap::new(),
        }
    }

    pub fn admits(&self, header: &Header, algorithm: &Algorithm<Details>) -> Result<(), Refusal> {
        if self.blocked.contains(&header.key) {
            return Err(Refusal::BlockedProposer);
        }
        let waiting = algorithm.pending().values().chain(self.undelivered.values());
        let all = waiting.map(|it| &it.header).chain(self.checking.values().map(|it| &it.0));
        let (mut total, mut own, mut guests) = (0, 0, BTreeSet::<PublicKey>::new());
        for other in all {
            total += 1;
            own += usize::from(other.key == header.key);
            if !self.genesis.is_listed(other.proposer) {
                guests.insert(other.key);
            }
        }
        let is_new_guest = !self.genesis.is_listed(header.proposer) && own == 0;
        // Under FIFO, later payloads must leave room for the one whose turn it is. One whose turn
        // has passed would be stored and never pending, so no quota would bound its kind.
        let is_out_of_turn = algorithm.fifo().is_some_and(|fifo| {
            let next: u64 = fifo.next(header.proposer);
            !(next..next + self.quota as u64).contains(&header.sequence.into())
        });
        // The total can run over only if the quota was changed across a restart.
        let is_full = own >= self.quota || total >= limits::EXTENSION_IDS;
        if is_full || is_out_of_turn || (is_new_guest && guests.len() >= limits::GUEST_PROPOSERS) {
            return Err(Refusal::OverQuota);
        }
        Ok(())
    }

    /// Remembers an authentic header. Returns proof if its proposer has signed another like it.
    pub fn witness(&mut self, header: &Signed<Header>) -> Option<Evidence> {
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

    /// Whether to ask `peer` for a payload that it offers. One validator is asked at a time, and
    /// another gets its turn before the same one is asked again.
    pub fn want(&mut self, peer: NodeName, id: PayloadId, now: Time, tuning: &Tuning) -> bool {
        let is_awaited = |ids: &BTreeMap<PayloadId, Time>| {
            ids.get(&id).is_some_and(|asked| now < *asked + tuning.patience())
        };
        if peer.is_validator() && self.wanted.values().any(is_awaited) {
            return false;
        }
        let ids = self.wanted.entry(peer).or_default();
        let is_wanted = ids.len() < limits::EXTENSION_IDS && !ids.contains_key(&id);
        if is_wanted {
            ids.insert(id, now);
        }
        is_wanted
    }

    pub fn arrived(&mut self, id: &PayloadId) {
        self.wanted.retain(|_, ids| {
            ids.remove(id);
            !ids.is_empty()
        });
    }

    /// Forgets requests that were never answered.
    pub fn expire(&mut self, now: Time, tuning: &Tuning) {
        for ids in self.wanted.values_mut() {
            ids.retain(|_, asked| now < *asked + 2 * tuning.patience());
        }
    }
}
