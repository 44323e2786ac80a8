//! What the decided values order, as far as all correct validators decided alike.
//!
//! A validator acts on its decisions, which may be far ahead of its blocks.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{Genesis, Height, ProposerId, Value},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    checks::Checker,
    index::{ScratchIndex, Table, fingerprint, key_of, key_of_height},
};

/// Under FIFO, each proposer's next sequence number.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct NextSequences(BTreeMap<ProposerId, u64>);

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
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

/// What a decision uses up: a payload or, under FIFO, a sequence number, whichever payload takes
/// it.
#[derive(Clone, Copy)]
pub struct OrderKey([u8; 32]);

impl OrderKey {
    pub fn of(id: &PayloadId, genesis: &Genesis) -> Self {
        let (proposer, sequence) = id.fifo_place();
        if genesis.fifo { Self::of_sequence(proposer, sequence) } else { Self(*id.as_bytes()) }
    }

    pub fn of_sequence(proposer: ProposerId, sequence: u32) -> Self {
        let mut key = [0; 32];
        key[..2].copy_from_slice(&proposer.0.to_be_bytes());
        key[2..6].copy_from_slice(&sequence.to_be_bytes());
        Self(key)
    }

    pub fn bytes(self) -> [u8; 32] {
        self.0
    }

    pub fn ordered_at(self, index: &ScratchIndex) -> Result<Option<Height>, StoreError> {
        index.get(Table::Ordered, &self.0)
    }

    pub fn is_ordered_by(self, height: Height, index: &ScratchIndex) -> Result<bool, StoreError> {
        Ok(self.ordered_at(index)?.is_some_and(|at| at <= height))
    }

    /// Its key under [`Table::OrderedBy`].
    pub fn key_in(self, value: ValueId) -> [u8; 32] {
        key_of(&(value, self.0))
    }
}

impl NextSequences {
    pub fn of(&self, proposer: ProposerId) -> u64 {
        self.0.get(&proposer).copied().unwrap_or(0)
    }
    /// The ids that `value` orders. Each proposer's next sequence number advances past them.
    pub fn order(&mut self, value: &Value, checker: &Checker) -> BTreeSet<PayloadId> {
        let mut powers: BTreeMap<PayloadId, u64> = BTreeMap::new();
        let mut signers: BTreeSet<u16> = BTreeSet::new();
        let epoch = checker.epochs.at(value.certificate().map_or(0, |it| it.height));
        for vote in value.certificate().into_iter().flat_map(|it| &it.votes) {
            if signers.insert(vote.validator.0) {
                let power: u64 = epoch.power([vote.validator]);
                vote.extension.ids.iter().for_each(|id| *powers.entry(*id).or_default() += power);
            }
        }
        let f = epoch.f();
        let mut sound: Vec<PayloadId> =
            powers.into_iter().filter(|(_, power)| *power > f).map(|(id, _)| id).collect();
        sound.extend(value.parts());
        if checker.input.genesis.fifo {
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
    pub fn extend(
        &mut self,
        value: &Value,
        checker: &Checker,
        index: &ScratchIndex,
    ) -> Result<(), StoreError> {
        (self.height, self.value) = (self.height + 1, Some(value.id()));
        for id in self.next_sequences.order(value, checker) {
            let key = OrderKey::of(&id, &checker.input.genesis);
            if key.ordered_at(index)?.is_none() {
                self.payloads += 1;
                index.set(Table::Ordered, &key.0, self.height)?;
            }
        }
        index.set(
            Table::Decided,
            &key_of_height(self.height),
            fingerprint(value.id().as_bytes()),
        )?;
        index.set(Table::Value, value.id().as_bytes(), self.height)
    }
}
