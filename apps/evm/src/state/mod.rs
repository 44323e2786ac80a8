//! The state that all validators agree on, and how a height changes it.

mod invariants;
mod schedule;

use std::{collections::VecDeque, sync::Arc};

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use amp::app::{BlockInfo, Hash, Json, Rejection, Snapshot, State, Transaction};
use serde_json::json;

use self::schedule::Schedule;
pub use self::schedule::Skipped;
use crate::{
    accounts::LOAD,
    block::{Block, READABLE_HASHES, open_header},
    config::Rules,
    contracts, load,
    machine::{Machine, Overlay},
    signers::Signers,
    world::{Account, Slot, Values, View},
};

const SNAPSHOT_VERSION: u8 = 1;

#[derive(Clone)]
pub struct EvmState {
    rules: Rules,
    signers: Arc<Signers>,
    pub world: Values,
    /// The last block.
    pub head: Arc<Block>,
    /// Those of the blocks that the next can read, up to the head's.
    pub hashes: VecDeque<B256>,
    /// How the head came about, unless it is from the genesis or a snapshot.
    pub step: Option<Step>,
    /// In seconds, for the next block.
    time: u64,
}

/// What one height did, beside making its block.
#[derive(Clone, Default)]
pub struct Step {
    pub changes: Values,
    /// The values that those replaced.
    pub replaced: Values,
    pub skipped: Vec<Skipped>,
    /// The transactions as AMP sorted them, and the place among them of each in the block.
    sorted: Vec<Transaction>,
    places: Vec<usize>,
    has_destroyed: bool,
}

#[derive(RlpEncodable, RlpDecodable)]
struct StoredState {
    head: Block,
    hashes: Vec<B256>,
    world: Bytes,
}

impl EvmState {
    pub fn genesis(rules: Rules, signers: Arc<Signers>, world: Values) -> Self {
        let root = keccak256([&rules.chain_id.to_be_bytes()[..], &world.encode()].concat());
        let head = Arc::new(Block::new(open_header(&rules, 0, B256::ZERO, 0), root, Vec::new()));
        Self { rules, signers, world, hashes: [head.hash].into(), head, step: None, time: 0 }
    }

    pub fn restore(rules: Rules, signers: Arc<Signers>, bytes: &[u8]) -> Result<Self, Rejection> {
        let Some((&SNAPSHOT_VERSION, stored)) = bytes.split_first() else {
            return Err(Rejection::new(
                "the EVM's state has a version that this release cannot read",
            ));
        };
        let StoredState { head, hashes, world } =
            alloy_rlp::decode_exact(stored).map_err(Rejection::new)?;
        let (world, time) =
            (Values::decode(&world).map_err(Rejection::new)?, head.header.timestamp);
        Ok(Self {
            rules,
            signers,
            world,
            head: head.into(),
            hashes: hashes.into(),
            step: None,
            time,
        })
    }

    /// Leaves out what a transaction wrote back as it was.
    fn without_repeats(&self, mut changes: Values) -> Values {
        changes.accounts.retain(|address, it| *it != self.world.account(*address));
        changes.slots.retain(|slot, it| *it != self.world.slot(*slot));
        changes
    }
}

impl View for EvmState {
    fn account(&self, address: Address) -> Account {
        self.world.account(address)
    }

    fn slot(&self, slot: Slot) -> U256 {
        self.world.slot(slot)
    }

    fn block_hash(&self, number: u64) -> B256 {
        let age = self.head.number().checked_sub(number);
        age.and_then(|age| self.hashes.iter().rev().nth(age as usize)).copied().unwrap_or_default()
    }
}

impl State for EvmState {
    fn begin_block(&mut self, block: &BlockInfo) {
        self.time = block.time_ms.map_or(self.time, |time| time / 1000);
    }

    fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection> {
        self.execute_block(&[transaction]).remove(0)
    }

    fn execute_block(&mut self, transactions: &[&Transaction]) -> Vec<Result<String, Rejection>> {
        let header = open_header(&self.rules, self.head.number() + 1, self.head.hash, self.time);
        let mut machine = Machine::new(Overlay::new(self), &self.rules, &header);
        let Schedule { outcomes, included, places, skipped, .. } =
            Schedule::run(transactions, &mut machine, &self.rules, &self.signers);
        let has_destroyed = machine.has_destroyed;
        let changes = self.without_repeats(machine.into_changes());
        // The chain of all changes since the genesis fixes the state, and costs only what changed.
        let root = keccak256([&self.head.header.state_root[..], &changes.encode()].concat());
        self.head = Arc::new(Block::new(header, root, included));
        self.hashes.drain(..(self.hashes.len() + 1).saturating_sub(READABLE_HASHES));
        self.hashes.push_back(self.head.hash);
        let replaced = self.world.apply(&changes);
        let sorted = transactions.iter().copied().cloned().collect();
        self.step = Some(Step { changes, replaced, skipped, sorted, places, has_destroyed });
        outcomes
    }

    fn state_hash(&mut self) -> Hash {
        Hash::from_bytes(self.head.hash.0)
    }

    fn check_invariants(&mut self) -> Result<(), Rejection> {
        let check = |step: &Step| invariants::check(self, step).map_err(Rejection::new);
        self.step.iter().try_for_each(check)
    }

    fn account(&self, name: &str) -> Option<Json> {
        if name == load::WATCHED_ACCOUNT {
            let nonces = LOAD.iter().map(|key| self.world.account(key.address).nonce);
            return Some(json!({"nonces": nonces.collect::<Vec<u64>>()}));
        }
        let address = contracts::resolve(name)?;
        let account = self.world.account(address);
        Some(json!({
            "address": address.to_string(),
            "balance": account.balance.to_string(),
            "nonce": account.nonce,
            "tokens": self.world.slot(contracts::token_balance_slot(address)).to_string(),
            "code_bytes": account.code_bytes().len(),
        }))
    }

    fn snapshot(&self) -> Option<Snapshot> {
        let (head, hashes, world) = (self.head.clone(), self.hashes.clone(), self.world.clone());
        Some(Snapshot::deferred(move || {
            let (head, world) = (Block::clone(&head), world.encode().into());
            let stored = alloy_rlp::encode(StoredState { head, hashes: hashes.into(), world });
            [&[SNAPSHOT_VERSION][..], &stored].concat()
        }))
    }
}

#[cfg(test)]
mod tests;
