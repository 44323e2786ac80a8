//! What the reader hands from one pass to the next.

use std::collections::BTreeMap;

use amp::types::NodeName;
use amp_nodes::store::{Offsets, StoreError};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{ChainReader, HeightRecords, position::Position, statuses::Statuses};
use crate::audit::{
    chain::{Chain, OrderKey},
    epochs::SavedEpoch,
    index::{Table, fingerprint, key_of_height},
    memory::{Memory, Needs, PastHeight, PastPayload},
};

/// The default is what there is before height 1.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct SavedReader {
    pub(super) chain: Chain,
    pub(super) epochs: Vec<SavedEpoch>,
    pub(super) statuses: Statuses,
    pub(super) memory: Memory,
    pub(super) validators: BTreeMap<NodeName, Position>,
    pub(super) proposers: BTreeMap<NodeName, u64>,
}

impl SavedReader {
    pub fn offsets(&self) -> BTreeMap<NodeName, Offsets> {
        let validators = self.validators.iter().map(|(name, it)| (*name, it.offsets));
        let of_proposer = |proposer: u64| Offsets { proposer, ..Offsets::default() };
        validators
            .chain(self.proposers.iter().map(|(name, it)| (*name, of_proposer(*it))))
            .collect()
    }
}

impl ChainReader<'_> {
    /// Adds the chain's block to what the checkpoint will keep.
    pub(super) fn remember(&mut self, records: &HeightRecords) -> Result<(), StoreError> {
        let Some(chains) = records.blocks.first() else { return Ok(()) };
        let mut payloads: Vec<PastPayload> = Vec::new();
        for (id, (payload, _)) in &chains.payloads {
            let unrun = self.index.get(Table::Unrun, id.as_bytes())?.unwrap_or(0) as u32;
            let body = fingerprint(payload.header.body_hash.as_bytes());
            payloads.push(PastPayload { id: *id, body, unrun });
        }
        let (value, block) = (chains.block.value, fingerprint(chains.hash.as_bytes()));
        self.memory.0.insert(records.height, PastHeight { value, block, snapshot: None, payloads });
        Ok(())
    }

    pub fn save(mut self) -> Result<SavedReader, StoreError> {
        let (genesis, mut validators) =
            (&self.input.genesis, BTreeMap::<NodeName, Position>::new());
        for validator in &mut self.validators {
            for height in validator.snapshots.iter().map(|it| it.id.height) {
                if let Some(past) = self.memory.0.get_mut(&height) {
                    past.snapshot = self.index.get(Table::Snapshot, &key_of_height(height))?;
                }
            }
            let mut position = validator.take_position();
            for (id, stored) in std::mem::take(&mut position.stored) {
                let is_ordered =
                    OrderKey::of(&id, genesis).is_ordered_by(position.decided, &self.index)?;
                // One that it last attested at that height can be ordered by the next.
                if !is_ordered && !self.checker.has_expired(&id, position.decided.saturating_sub(1))
                {
                    position.stored.insert(id, stored);
                }
            }
            validators.insert(validator.name, position);
        }
        let needs = Needs {
            height: self.chain.height,
            retain: self.input.retain,
            validators: self.always_correct().map(|it| validators[&it.name].decided).collect(),
            payloads: self.proposers.iter().flat_map(|it| &it.later_payloads).copied().collect(),
            next_sequences: &self.chain.next_sequences,
        };
        self.memory.forget(&needs, genesis);
        Ok(SavedReader {
            proposers: self.proposers.iter().map(|it| (it.name, it.to)).collect(),
            epochs: self.checker.epochs.save(),
            chain: self.chain,
            statuses: self.statuses,
            memory: self.memory,
            validators,
        })
    }
}
