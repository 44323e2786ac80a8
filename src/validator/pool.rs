//! Where each payload stands at a validator.
//!
//! ```text
//! Offered ──▶ Checking ──▶ Undelivered ──▶ Pending ──▶ ordered, or aged out
//!                 └───── best effort ────────▲
//! ordered, and not held ──▶ Missing ──▶ stored
//! ```
//!
//! A payload has no state here before it is heard of, nor once it is only in the archive. One that
//! comes unasked begins at `Checking`, and one that returns from the archive just after it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    crypto::{PayloadId, PublicKey},
    effect::Time,
    limits,
    retry::Backoff,
    types::{Header, Height, NodeName, NodeSet},
};

#[derive(Debug)]
pub enum State {
    /// These peers say that they hold it, and have not been asked since they said so.
    Offered { by: BTreeSet<NodeName> },
    /// It is authentic, and the application is checking it. A part of a baseline block is only to
    /// be stored, so it takes up no quota.
    Checking { header: Header, from: NodeName, is_part: bool },
    /// It is valid and stored, and reliable broadcast has not delivered it yet.
    Undelivered(WaitingPayload),
    /// It is in Algorithm 1's `pending`, so it is attested.
    Pending(WaitingPayload),
    /// `height` orders it, and waits for it. It is asked for from `due` on. The validators in
    /// `wanted_by` have asked this one for it, and get it when it comes.
    Missing { height: Height, attesters: NodeSet, due: Time, wanted_by: NodeSet },
}

/// What is remembered about a payload that is pending, or about to be.
#[derive(Clone, Debug)]
pub struct WaitingPayload {
    pub header: Header,
    /// The last decided height, and the time, when it got this far.
    pub height: Height,
    pub time: Time,
    /// Whether it came back from the archive on a validator's word, and not on its proposer's.
    pub is_second_hand: bool,
    pub offers: Backoff,
}

impl WaitingPayload {
    pub fn new(header: &Header, height: Height, time: Time) -> Self {
        let offers = Backoff::starting_at(time);
        Self { header: header.clone(), height, time, is_second_hand: false, offers }
    }

    /// Whether it should have been ordered by now.
    pub fn is_overdue(&self, decided: Height) -> bool {
        decided > self.height + limits::HEIGHTS_TO_ORDER
    }
}

impl State {
    /// Its header, if it counts against its proposer's quota.
    fn admitted(&self) -> Option<&Header> {
        match self {
            Self::Checking { header, is_part, .. } => (!is_part).then_some(header),
            Self::Undelivered(it) | Self::Pending(it) => Some(&it.header),
            Self::Offered { .. } | Self::Missing { .. } => None,
        }
    }

    /// What is known of it, if it is stored and waits to be ordered.
    pub fn waiting(&self) -> Option<&WaitingPayload> {
        match self {
            Self::Undelivered(it) | Self::Pending(it) => Some(it),
            Self::Offered { .. } | Self::Checking { .. } | Self::Missing { .. } => None,
        }
    }
}

/// The states, and indexes into them which only [`Pool::set`] and [`Pool::take`] change.
#[derive(Default)]
pub struct Pool {
    states: BTreeMap<PayloadId, State>,
    offers: BTreeMap<NodeName, BTreeSet<PayloadId>>,
    admitted: BTreeMap<PublicKey, BTreeSet<PayloadId>>,
    missing: BTreeSet<(Height, PayloadId)>,
}

fn unlist<K: Ord>(index: &mut BTreeMap<K, BTreeSet<PayloadId>>, key: &K, id: &PayloadId) {
    if index.get_mut(key).is_some_and(|ids| ids.remove(id) && ids.is_empty()) {
        index.remove(key);
    }
}

impl Pool {
    pub fn state(&self, id: &PayloadId) -> Option<&State> {
        self.states.get(id)
    }

    pub fn set(&mut self, id: PayloadId, state: State) {
        self.take(&id);
        if let Some(header) = state.admitted() {
            self.admitted.entry(header.key).or_default().insert(id);
        } else if let State::Missing { height, .. } = state {
            self.missing.insert((height, id));
        } else if let State::Offered { by } = &state {
            for peer in by {
                self.offers.entry(*peer).or_default().insert(id);
            }
        }
        self.states.insert(id, state);
    }

    pub fn take(&mut self, id: &PayloadId) -> Option<State> {
        let state = self.states.remove(id)?;
        if let Some(header) = state.admitted() {
            unlist(&mut self.admitted, &header.key, id);
        } else if let State::Missing { height, .. } = state {
            self.missing.remove(&(height, *id));
        } else if let State::Offered { by } = &state {
            by.iter().for_each(|peer| unlist(&mut self.offers, peer, id));
        }
        Some(state)
    }

    /// Changes who offers a payload that is not held. With nobody left, it has no state.
    pub fn change_offers(&mut self, id: PayloadId, change: impl FnOnce(&mut BTreeSet<NodeName>)) {
        let mut by = match self.take(&id) {
            None => BTreeSet::new(),
            Some(State::Offered { by }) => by,
            Some(other) => return self.set(id, other),
        };
        change(&mut by);
        if !by.is_empty() {
            self.set(id, State::Offered { by });
        }
    }

    pub fn offers(&self) -> &BTreeMap<NodeName, BTreeSet<PayloadId>> {
        &self.offers
    }

    /// For each proposer's key, the payloads that count against its quota.
    pub fn admitted(&self) -> &BTreeMap<PublicKey, BTreeSet<PayloadId>> {
        &self.admitted
    }

    pub fn headers_of(&self, key: &PublicKey) -> impl Iterator<Item = &Header> {
        self.admitted.get(key).into_iter().flatten().filter_map(|id| self.states[id].admitted())
    }

    /// The payloads that are stored and wait to be ordered.
    pub fn waiting(&self) -> impl Iterator<Item = (PayloadId, &WaitingPayload)> {
        self.admitted.keys().flat_map(|key| self.waiting_of(key))
    }

    pub fn waiting_of(
        &self,
        key: &PublicKey,
    ) -> impl Iterator<Item = (PayloadId, &WaitingPayload)> {
        let admitted = self.admitted.get(key).into_iter().flatten();
        admitted.filter_map(|id| Some((*id, self.states[id].waiting()?)))
    }

    pub fn is_waiting(&self, id: &PayloadId) -> bool {
        self.state(id).and_then(State::waiting).is_some()
    }

    /// When a waiting payload is next offered to the other validators.
    pub fn next_offer(&mut self, id: &PayloadId) -> Option<&mut Backoff> {
        match self.states.get_mut(id)? {
            State::Undelivered(it) | State::Pending(it) => Some(&mut it.offers),
            State::Offered { .. } | State::Checking { .. } | State::Missing { .. } => None,
        }
    }

    /// In the order in which the finalizer needs them.
    pub fn missing(&self) -> impl Iterator<Item = PayloadId> {
        self.missing.iter().map(|(_, id)| *id)
    }

    /// Notes that `peer` asks for `id`, if that is a validator and the payload is missing here too.
    pub fn note_wanted(&mut self, id: &PayloadId, peer: NodeName) {
        if let Some(State::Missing { wanted_by, .. }) = self.states.get_mut(id)
            && peer.is_validator()
        {
            wanted_by.insert(peer.index);
        }
    }

    /// Stops waiting for the payloads of `height` and of earlier ones.
    pub fn forget_missing(&mut self, height: Height) {
        while let Some((_, id)) = self.missing.first().copied().filter(|it| it.0 <= height) {
            self.take(&id);
        }
    }

    pub fn is_missing(&self, id: &PayloadId) -> bool {
        matches!(self.state(id), Some(State::Missing { .. }))
    }
}
