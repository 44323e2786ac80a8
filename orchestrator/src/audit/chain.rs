//! What the decided values order, as far as all correct validators decided alike.
//!
//! A validator acts on its decisions, which may be far ahead of its blocks.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{Height, ProposerId, Value},
};
use amp_nodes::store::StoreError;

use super::{
    index::{Table, key_of},
    reader::ChainReader,
};

/// Under FIFO, each proposer's next sequence number.
#[derive(Clone, Default)]
pub struct NextSequences(BTreeMap<ProposerId, u64>);

#[derive(Clone, Default)]
pub struct Chain {
    /// The last height of the common chain, and the value decided there.
    pub height: Height,
    pub value: Option<ValueId>,
    pub next_sequences: NextSequences,
    /// How many payloads it has ordered.
    pub payloads: u64,
    /// Whether correct validators decided different values at the height after.
    pub is_split: bool,
}

/// What a decision uses up: a payload or, under FIFO, a sequence number, whichever payload takes it.
#[derive(Clone, Copy)]
pub struct OrderKey([u8; 32]);

impl OrderKey {
    pub fn of(id: &PayloadId, reader: &ChainReader) -> Self {
        let (proposer, sequence) = id.fifo_place();
        if reader.input.genesis.fifo {
            Self::of_sequence(proposer, sequence)
        } else {
            Self(*id.as_bytes())
        }
    }

    pub fn of_sequence(proposer: ProposerId, sequence: u32) -> Self {
        let mut key = [0; 32];
        key[..2].copy_from_slice(&proposer.0.to_be_bytes());
        key[2..6].copy_from_slice(&sequence.to_be_bytes());
        Self(key)
    }

    pub fn ordered_at(self, reader: &ChainReader) -> Result<Option<Height>, StoreError> {
        reader.recall(Table::Ordered, &self.0)
    }

    pub fn is_ordered_by(self, height: Height, reader: &ChainReader) -> Result<bool, StoreError> {
        Ok(self.ordered_at(reader)?.is_some_and(|at| at <= height))
    }

    /// Its key under [`Table::OrderedBy`].
    pub fn key_in(self, value: ValueId) -> [u8; 32] {
        key_of(&(value, self.0))
    }
}

impl NextSequences {
    /// The ids that `value` orders. The sequence numbers move on past them.
    pub fn order(&mut self, value: &Value, reader: &ChainReader) -> BTreeSet<PayloadId> {
        let mut powers: BTreeMap<PayloadId, u64> = BTreeMap::new();
        let mut signers: BTreeSet<u16> = BTreeSet::new();
        for vote in value.certificate().into_iter().flat_map(|it| &it.votes) {
            if signers.insert(vote.validator.0) {
                let power: u64 = reader.power([vote.validator]);
                vote.extension.ids.iter().for_each(|id| *powers.entry(*id).or_default() += power);
            }
        }
        let f = reader.input.genesis.validators.faulty_power;
        let mut sound: Vec<PayloadId> =
            powers.into_iter().filter(|(_, power)| *power > f).map(|(id, _)| id).collect();
        sound.extend(value.parts());
        if reader.input.genesis.fifo {
            sound.sort_by_key(PayloadId::fifo_place);
            sound.retain(|id| {
                let (proposer, sequence) = id.fifo_place();
                let next = self.0.entry(proposer).or_default();
                let is_next = *next == u64::from(sequence);
                *next += u64::from(is_next);
                is_next
            });
        }
        sound.into_iter().collect()
    }
}

impl Chain {
    /// Adds the next height, at which `value` was decided.
    pub fn extend(&mut self, value: &Value, reader: &ChainReader) -> Result<(), StoreError> {
        (self.height, self.value) = (self.height + 1, Some(value.id()));
        for id in self.next_sequences.order(value, reader) {
            let slot = OrderKey::of(&id, reader);
            if slot.ordered_at(reader)?.is_none() {
                self.payloads += 1;
                reader.note(Table::Ordered, &slot.0, self.height)?;
            }
        }
        reader.note(Table::Value, value.id().as_bytes(), self.height)
    }
}
