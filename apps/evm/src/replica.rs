//! A validator's own copy of the chain, for its clients. Nothing here can reach the agreed state.

use std::{sync::Arc, time::Instant};

use alloy_primitives::{Address, B256, U256};
use amp::app::ServiceSetup;
use parking_lot::{Mutex, RwLock};

use crate::{
    config::Rules,
    history::{History, HistoryError},
    pool::{Pool, PoolError},
    recent::RecentStates,
    signers::Signers,
    state::EvmState,
    transaction::SignedTransaction,
    world::{Account, Slot, View},
};

/// Whoever takes both locks takes the pool's first.
pub struct Replica {
    pub rules: Rules,
    pub signers: Arc<Signers>,
    pub history: History,
    pub pool: Mutex<Pool>,
    states: RwLock<RecentStates>,
}

impl Replica {
    pub fn open(
        rules: Rules,
        signers: Arc<Signers>,
        setup: &ServiceSetup,
    ) -> Result<Self, HistoryError> {
        let (history, pool) =
            (History::open(&setup.file)?, Pool::new(rules, setup.proposers).into());
        Ok(Self { rules, signers, history, pool, states: RwLock::default() })
    }

    /// The block is kept before it becomes the head, and the pool lets go of its transactions
    /// last. So a client finds each of them in one place or the other.
    pub fn follow(&self, state: &EvmState) -> Result<(), HistoryError> {
        let (block, last) = (&state.head, self.states.read().head_hash());
        let step = state.step.as_ref().filter(|_| last == Some(block.header.parent_hash));
        if let Some(step) = step {
            self.history.push(block)?;
            self.states.write().advance(block.hash, &step.changes);
        } else {
            self.history.start_at(block)?;
            let (world, hashes) = (state.world.clone(), state.hashes.clone());
            *self.states.write() = RecentStates::starting_at(block.number(), world, hashes);
        }
        let skipped = step.map_or(&[][..], |it| &it.skipped);
        let nonce_of = |address: Address| state.world.account(address).nonce;
        self.pool.lock().follow(block.number(), skipped, nonce_of, Instant::now());
        Ok(())
    }

    pub fn head(&self) -> u64 {
        self.states.read().head()
    }

    /// The hash of one of the recent blocks, without reading the file.
    pub fn recent_hash(&self, number: u64) -> Option<B256> {
        self.states.read().block_hash(number)
    }

    /// What `read` makes of the state after `block`; or, if that is gone, the oldest that is not.
    pub fn read<T>(&self, block: u64, read: impl FnOnce(&dyn View) -> T) -> Result<T, u64> {
        let check =
            || Some(self.states.read().oldest()).filter(|it| block < *it).map_or(Ok(()), Err);
        check()?;
        let value = read(&StateAt { states: &self.states, block });
        check().map(|()| value)
    }

    fn account_at_head(&self, address: Address) -> Account {
        let states = self.states.read();
        states.account(address, states.head())
    }

    pub fn next_nonce(&self, address: Address) -> u64 {
        let pool = self.pool.lock();
        pool.next_nonce(address, self.account_at_head(address).nonce)
    }

    pub fn submit(&self, transaction: SignedTransaction, sender: Address) -> Result<(), PoolError> {
        let mut pool = self.pool.lock();
        pool.add(transaction, (sender, &self.account_at_head(sender)), Instant::now())
    }
}

struct StateAt<'a> {
    states: &'a RwLock<RecentStates>,
    block: u64,
}

impl View for StateAt<'_> {
    fn account(&self, address: Address) -> Account {
        self.states.read().account(address, self.block)
    }

    fn slot(&self, slot: Slot) -> U256 {
        self.states.read().slot(slot, self.block)
    }

    fn block_hash(&self, number: u64) -> B256 {
        self.states.read().block_hash(number).unwrap_or_default()
    }
}
