//! The payloads that must not be ordered again, on a chain whose payloads expire.
//!
//! An id spells out its expiry, and no correct validator attests one that has expired. So an
//! ordered id need be remembered only until then, and a validator can do without its history.

use std::collections::BTreeSet;

use crate::{crypto::PayloadId, types::Height};

/// The ordered ids that have not expired, by expiry.
#[derive(Default)]
pub struct Spent(BTreeSet<(Height, PayloadId)>);

/// Whether it is too late for `id`, once `decided` is decided. What is attested at the next height
/// is ordered by the one after.
pub fn has_expired(id: &PayloadId, decided: Height) -> bool {
    id.expiry() < decided.saturating_add(2)
}

impl Spent {
    pub fn of(ordered: &[PayloadId]) -> Self {
        Self(ordered.iter().map(|id| (id.expiry(), *id)).collect())
    }

    /// Takes in what the decision of `height` orders.
    pub fn follow(&mut self, height: Height, ordered: &[PayloadId]) {
        self.0.extend(ordered.iter().map(|id| (id.expiry(), *id)));
        while self.0.first().is_some_and(|(_, id)| has_expired(id, height)) {
            self.0.pop_first();
        }
    }

    pub fn contains(&self, id: &PayloadId) -> bool {
        self.0.contains(&(id.expiry(), *id))
    }

    pub fn ids(&self) -> Vec<PayloadId> {
        self.0.iter().map(|(_, id)| *id).collect()
    }
}
