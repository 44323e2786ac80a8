//! What a validator had pending, rebuilt record by record from its payload log.
//!
//! A decision takes payloads out without a record, and a power loss can undo the decision. So each
//! entry keeps the height that ordered it, and is dropped only when no start goes back that far.

use std::collections::BTreeMap;

use amp::{
    crypto::PayloadId,
    effect::Time,
    types::{Header, Height},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    chain::OrderKey,
    incarnations::{Incarnation, Incarnations},
    reader::ChainReader,
};

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Waiting {
    pub header: Header,
    /// The last decided height when it became pending.
    pub since: Height,
    /// Where, and when, its record was written.
    pub incarnation: Incarnation,
    pub offset: u64,
    pub micros: u128,
    pub ordered_at: Option<Height>,
    /// The height whose decision makes it too late to attest, if payloads expire.
    expired_at: Option<Height>,
}

impl Waiting {
    fn is_pending_after(&self, decided: Height) -> bool {
        self.ordered_at.into_iter().chain(self.expired_at).all(|at| at > decided)
    }
}

/// What is pending at one validator, in a checkpoint.
pub type SavedPending = BTreeMap<PayloadId, Waiting>;

pub struct Pending<'a> {
    incarnations: &'a Incarnations,
    entries: BTreeMap<PayloadId, Waiting>,
    /// The height up to which ordered payloads were last dropped.
    pruned: Height,
}

impl<'a> Pending<'a> {
    pub fn resume(
        incarnations: &'a Incarnations,
        mut entries: SavedPending,
        reader: &ChainReader,
    ) -> Result<Self, StoreError> {
        for (id, waiting) in entries.iter_mut().filter(|(_, it)| it.ordered_at.is_none()) {
            waiting.ordered_at =
                OrderKey::of(id, &reader.input.genesis).ordered_at(&reader.index)?;
        }
        Ok(Self { incarnations, entries, pruned: 0 })
    }

    /// What can still be pending, once the validator has made `decided` durable.
    pub fn save(mut self, decided: Height) -> SavedPending {
        self.entries.retain(|_, it| it.is_pending_after(decided));
        self.entries
    }

    /// Drops what a wipe has taken before `incarnation`.
    pub fn enter(&mut self, incarnation: Incarnation) {
        let wipes: usize = self.incarnations.wipes_before(incarnation);
        if wipes > 0 {
            self.entries.retain(|_, it| self.incarnations.wipes_before(it.incarnation) >= wipes);
        }
    }

    pub fn insert(
        &mut self,
        header: Header,
        since: Height,
        (offset, time): (u64, Time),
        reader: &ChainReader,
    ) -> Result<(), StoreError> {
        let (id, incarnation) = (header.id(), self.incarnations.of_payload_record(offset));
        self.enter(incarnation);
        let durable: Height = since.min(self.incarnations.floor(incarnation));
        if durable != self.pruned {
            self.pruned = durable;
            self.entries.retain(|_, it| it.is_pending_after(durable));
        }
        let ordered_at = OrderKey::of(&id, &reader.input.genesis).ordered_at(&reader.index)?;
        let (micros, expired_at) = (time.as_micros(), header.expiry.map(|it| it.saturating_sub(1)));
        self.entries.entry(id).or_insert(Waiting {
            header,
            since,
            incarnation,
            offset,
            micros,
            ordered_at,
            expired_at,
        });
        Ok(())
    }

    pub fn remove(&mut self, id: &PayloadId) -> Option<Waiting> {
        self.entries.remove(id)
    }

    /// What is pending once `decided` is decided, ascending.
    pub fn after(&self, decided: Height) -> impl Iterator<Item = (&PayloadId, &Waiting)> {
        self.entries.iter().filter(move |(_, it)| it.is_pending_after(decided))
    }
}
