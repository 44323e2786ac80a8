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

use super::{
    chain::OrderKey,
    incarnations::{Incarnation, Incarnations},
    reader::ChainReader,
};

pub struct Waiting {
    pub header: Header,
    /// The last decided height when it became pending.
    pub since: Height,
    /// Where, and when, its record was written.
    pub incarnation: Incarnation,
    pub offset: u64,
    pub time: Time,
    pub ordered_at: Option<Height>,
}

pub struct Pending<'a> {
    incarnations: &'a Incarnations,
    entries: BTreeMap<PayloadId, Waiting>,
    /// The height up to which ordered payloads were last dropped.
    pruned: Height,
}

impl<'a> Pending<'a> {
    pub fn new(incarnations: &'a Incarnations) -> Self {
        Self { incarnations, entries: BTreeMap::new(), pruned: 0 }
    }

    pub fn insert(
        &mut self,
        header: Header,
        since: Height,
        (offset, time): (u64, Time),
        reader: &ChainReader,
    ) -> Result<(), StoreError> {
        let (id, incarnation) = (header.id(), self.incarnations.of_payload_record(offset));
        let durable: Height = since.min(self.incarnations.floor(incarnation));
        if durable != self.pruned {
            self.pruned = durable;
            self.entries.retain(|_, it| it.ordered_at.is_none_or(|at| at > durable));
        }
        let ordered_at = OrderKey::of(&id, &reader.input.genesis).ordered_at(&reader.index)?;
        self.entries.entry(id).or_insert(Waiting {
            header,
            since,
            incarnation,
            offset,
            time,
            ordered_at,
        });
        Ok(())
    }

    pub fn remove(&mut self, id: &PayloadId) -> Option<Waiting> {
        self.entries.remove(id)
    }

    /// What is pending once `decided` is decided, ascending.
    pub fn after(&self, decided: Height) -> impl Iterator<Item = (&PayloadId, &Waiting)> {
        self.entries.iter().filter(move |(_, it)| it.ordered_at.is_none_or(|at| at > decided))
    }
}
