//! The FIFO option: each proposer's payloads are ordered by sequence number, with no gap.
//!
//! The rule reads only ids and earlier decisions, so all validators apply it alike, whatever
//! payloads they hold and whatever a proposer signed.

use std::collections::BTreeMap;

use crate::{crypto::PayloadId, types::ProposerId};

/// The sequence number that is next for each proposer.
#[derive(Clone, Debug, Default)]
pub struct Fifo(BTreeMap<ProposerId, u64>);

impl Fifo {
    pub fn next(&self, proposer: ProposerId) -> u64 {
        self.0.get(&proposer).copied().unwrap_or(0)
    }

    /// Whether some payload has already taken this one's turn.
    pub fn is_passed(&self, id: &PayloadId) -> bool {
        let (proposer, sequence) = id.fifo_place();
        u64::from(sequence) < self.next(proposer)
    }

    /// Keeps the ids whose turn comes, ascending, and moves the turns on. Of two ids for one
    /// turn, the lower takes it.
    pub fn take_in_turn(&mut self, mut ids: Vec<PayloadId>) -> Vec<PayloadId> {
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
