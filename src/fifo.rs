//! The FIFO option: each proposer's payloads are ordered by sequence number, with no gap.
//!
//! The rule reads only ids and earlier decisions, so all validators apply it alike, whatever
//! payloads they hold and whatever a proposer signed.

use std::collections::BTreeMap;

use crate::{crypto::PayloadId, types::ProposerId};

/// The sequence number that is next for each proposer.
#[derive(Clone, Debug, Default)]
pub struct Fifo(pub BTreeMap<ProposerId, u64>);

impl Fifo {
    pub fn next(&self, proposer: ProposerId) -> u64 {
        self.0.get(&proposer).copied().unwrap_or(0)
    }

    /// Whether some payload has already been ordered with this one's sequence number.
    pub fn is_passed(&self, id: &PayloadId) -> bool {
        let (proposer, sequence) = id.fifo_place();
        u64::from(sequence) < self.next(proposer)
    }

    /// Keeps the ids that continue their proposers' sequences, ascending, and advances past them.
    /// Of two ids with one sequence number, the lower is kept.
    pub fn take_in_sequence(&mut self, mut ids: Vec<PayloadId>) -> Vec<PayloadId> {
        ids.sort_by_key(|id| (id.fifo_place(), *id));
        ids.retain(|id| {
            let (proposer, sequence) = id.fifo_place();
            let is_next = u64::from(sequence) == self.next(proposer);
            if is_next {
                self.0.insert(proposer, u64::from(sequence) + 1);
            }
            is_next
        });
        ids.sort();
        ids
    }
}
