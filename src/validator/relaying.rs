//! Which of the stripes that it is dealt a validator passes on.
//!
//! A quota counts only whole payloads. So until a payload is whole here, what was relayed of it
//! counts against an allowance of its proposer's. Stripes that never make a payload soon use that up.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    crypto::PayloadId,
    effect::Time,
    limits,
    types::{Genesis, Header, ProposerId, Stripe},
};

/// What the smallest stripe counts for, so that the allowance bounds their number too.
const LEAST_BYTES: usize = 16 * 1024;

/// Who answers for a payload. A guest's key and number cost nothing, so guests count as one.
pub type Owner = Option<ProposerId>;

pub fn owner_of(header: &Header, genesis: &Genesis) -> Owner {
    Some(header.proposer).filter(|proposer| genesis.is_listed(*proposer))
}

#[derive(Default)]
pub struct Relaying(BTreeMap<Owner, BTreeMap<PayloadId, Relayed>>);

struct Relayed {
    indexes: BTreeSet<u8>,
    bytes: usize,
    since: Time,
}

impl Relaying {
    /// Whether to pass on `stripe`: it has not been, and its owner has room.
    pub fn admit(&mut self, owner: Owner, stripe: &Stripe, now: Time) -> bool {
        let own = self.0.entry(owner).or_default();
        if own.values().map(|it| it.bytes).sum::<usize>() >= limits::RELAYED_BYTES {
            return false;
        }
        let fresh = || Relayed { indexes: BTreeSet::new(), bytes: 0, since: now };
        let relayed = own.entry(stripe.layout.id).or_insert_with(fresh);
        let is_new = relayed.indexes.insert(stripe.index);
        if is_new {
            relayed.bytes += stripe.bytes.len().max(LEAST_BYTES);
        }
        is_new
    }

    /// The payload is stored here, so its proposer's quota takes over.
    pub fn settle(&mut self, owner: Owner, id: &PayloadId) {
        self.0.entry(owner).and_modify(|own| _ = own.remove(id));
    }

    /// Forgets what was relayed more than `age` ago.
    pub fn forgive(&mut self, age: Duration, now: Time) {
        self.0.values_mut().for_each(|own| own.retain(|_, it| now < it.since + age));
    }
}
