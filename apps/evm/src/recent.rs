//! The state at each recent block: the latest, and the values that each block replaced.
//!
//! What it gives for one block never changes, so a call can take the lock anew for each value that
//! it reads, and the next block need not wait for the call to end.

use std::{
    collections::{HashMap, VecDeque},
    hash::Hash,
};

use alloy_primitives::{Address, B256, U256};

use crate::{
    block::READABLE_HASHES,
    limits,
    world::{Account, Slot, Values},
};

#[derive(Default)]
pub struct RecentStates {
    head: u64,
    world: Values,
    accounts: Replaced<Address, Account>,
    slots: Replaced<Slot, U256>,
    /// Of the blocks up to the head that any of these states can read.
    hashes: VecDeque<B256>,
}

struct Replaced<K, V> {
    /// The old values of each key, each with the block that replaced it, oldest first.
    values: HashMap<K, VecDeque<(u64, V)>>,
    /// The keys that each block changed, oldest first.
    blocks: VecDeque<Vec<K>>,
    count: usize,
}

impl<K, V> Default for Replaced<K, V> {
    fn default() -> Self {
        Self { values: HashMap::new(), blocks: VecDeque::new(), count: 0 }
    }
}

impl<K: Copy + Eq + Hash, V: Clone> Replaced<K, V> {
    fn push(&mut self, block: u64, replaced: HashMap<K, V>) {
        self.count += replaced.len();
        self.blocks.push_back(replaced.keys().copied().collect());
        for (key, value) in replaced {
            let values = self.values.entry(key).or_insert_with(|| VecDeque::with_capacity(1));
            values.push_back((block, value));
        }
    }

    fn forget_oldest(&mut self) {
        for key in self.blocks.pop_front().unwrap_or_default() {
            self.count -= 1;
            let Some(values) = self.values.get_mut(&key) else { continue };
            values.pop_front();
            if values.is_empty() {
                self.values.remove(&key);
            } else if values.len() < values.capacity() / 4 {
                values.shrink_to_fit();
            }
        }
    }

    /// The value after `block`, if a later one has replaced it.
    fn at(&self, key: &K, block: u64) -> Option<V> {
        let values = self.values.get(key)?;
        let first_later = values.partition_point(|(replaced_by, _)| *replaced_by <= block);
        values.get(first_later).map(|(_, value)| value.clone())
    }
}

impl RecentStates {
    /// `hashes` ends with that of the block `head`.
    pub fn starting_at(head: u64, world: Values, hashes: VecDeque<B256>) -> Self {
        Self { head, world, hashes, ..Self::default() }
    }

    pub fn advance(&mut self, hash: B256, changes: &Values) {
        let replaced = self.world.apply(changes);
        self.head += 1;
        self.accounts.push(self.head, replaced.accounts);
        self.slots.push(self.head, replaced.slots);
        self.hashes.push_back(hash);
        // The last block but one stays, however much changed, for calls that began there.
        while self.depth() > limits::RECENT_BLOCKS
            || (self.depth() > 1 && self.accounts.count + self.slots.count > limits::RECENT_VALUES)
        {
            self.accounts.forget_oldest();
            self.slots.forget_oldest();
        }
        self.hashes.drain(..self.hashes.len().saturating_sub(self.depth() + 1 + READABLE_HASHES));
    }

    fn depth(&self) -> usize {
        self.accounts.blocks.len()
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn head_hash(&self) -> Option<B256> {
        self.hashes.back().copied()
    }

    /// What it gives for an earlier block than this is wrong.
    pub fn oldest(&self) -> u64 {
        self.head - self.depth() as u64
    }

    pub fn account(&self, address: Address, block: u64) -> Account {
        self.accounts.at(&address, block).unwrap_or_else(|| self.world.account(address))
    }

    pub fn slot(&self, slot: Slot, block: u64) -> U256 {
        self.slots.at(&slot, block).unwrap_or_else(|| self.world.slot(slot))
    }

    pub fn block_hash(&self, number: u64) -> Option<B256> {
        self.hashes.iter().rev().nth(self.head.checked_sub(number)? as usize).copied()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    fn writes(values: impl IntoIterator<Item = (u64, u64)>) -> Values {
        let slot = |(key, value)| ((Address::ZERO, U256::from(key)), U256::from(value));
        Values { slots: values.into_iter().map(slot).collect(), ..Values::default() }
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn each_block_reads_as_a_copy_that_was_made_then(
            blocks in prop::collection::vec(prop::collection::vec((0..5_u64, 0..3_u64), 0..4), 1..20),
        ) {
            let (mut states, mut copies) = (RecentStates::default(), vec![Values::default()]);
            for changes in blocks.into_iter().map(writes) {
                states.advance(B256::ZERO, &changes);
                copies.push_mut(copies.last().unwrap().clone()).apply(&changes);
            }
            for (copy, block) in copies.iter().zip(0..) {
                for slot in (0..5).map(|key| (Address::ZERO, U256::from(key))) {
                    prop_assert_eq!(states.slot(slot, block), copy.slot(slot));
                }
            }
        }
    }

    #[test]
    fn memory_follows_the_live_state_however_long_the_chain() {
        let mut states = RecentStates::default();
        for block in 1..=2 * limits::RECENT_BLOCKS as u64 {
            states.advance(B256::ZERO, &writes([(block, 1), (block - 1, 0)]));
        }
        assert_eq!((states.oldest(), states.world.slots.len()), (limits::RECENT_BLOCKS as u64, 1));
        assert_eq!(states.slots.values.len(), limits::RECENT_BLOCKS + 1);
        assert_eq!(states.hashes.len(), limits::RECENT_BLOCKS + 1 + READABLE_HASHES);
        states.advance(B256::ZERO, &writes((0..limits::RECENT_VALUES as u64).map(|it| (it, 2))));
        assert_eq!((states.depth(), states.slots.count), (1, limits::RECENT_VALUES));
    }
}
