//! Finalizes decided heights into the finalized log. It shares only the store with consensus.

use std::sync::Arc;

use amp::{
    app::{Application, Json},
    crypto::Hash,
    effect::{Ordered, Time},
    finalizer::Finalizer,
    types::{Block, Genesis, Height, Payload},
};

use crate::store::{Store, StoreError, log::Entry};

/// The last finalized block, with totals since height 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Finalized {
    pub height: Height,
    pub hash: Hash,
    pub total_payloads: u64,
    /// Transactions that ran, and the bytes of all payloads.
    pub total_txs: u64,
    pub total_bytes: u64,
}

pub struct Executor {
    finalizer: Finalizer,
    store: Arc<Store>,
    latest: Finalized,
}

impl Executor {
    pub(super) fn new(genesis: &Genesis, app: Arc<dyn Application>, store: Arc<Store>) -> Self {
        let latest = Finalized {
            height: 0,
            hash: Hash::ZERO,
            total_payloads: 0,
            total_txs: 0,
            total_bytes: 0,
        };
        Self { finalizer: Finalizer::under(genesis, app), store, latest }
    }

    /// The block is not synced: a restart derives it again from the decisions, which are.
    pub fn finalize(&mut self, ordered: Ordered, now: Time) -> Result<Finalized, StoreError> {
        if !ordered.keys.is_empty() {
            self.store.sync_shares()?;
        }
        let block = self.execute(ordered)?;
        let offset = self.store.blocks.append(&block, now)?;
        self.store.index_block(&block, offset)?;
        Ok(self.latest)
    }

    /// Executes a height that is in the finalized log already, and checks that it comes out alike.
    pub(super) fn replay(
        &mut self,
        ordered: Ordered,
        logged: &Entry<Block>,
    ) -> Result<(), StoreError> {
        let block = self.execute(ordered)?;
        if block != logged.record {
            let cause = format!("height {} now executes to another block", block.height);
            return Err(self.store.blocks.damaged(logged.offset, cause));
        }
        self.store.index_block(&block, logged.offset)
    }

    fn execute(&mut self, ordered: Ordered) -> Result<Block, StoreError> {
        let read = |id| {
            let lost = || self.store.payloads.damaged(0, format!("payload {id} has gone"));
            self.store.take_payload(id)?.ok_or_else(lost)
        };
        let payloads: Vec<Payload> = ordered.payloads.iter().map(read).collect::<Result<_, _>>()?;
        let (block, hash) = self.finalizer.finalize(ordered, &payloads);
        (self.latest.height, self.latest.hash) = (block.height, hash);
        self.latest.total_payloads += payloads.len() as u64;
        self.latest.total_txs += block.receipts.iter().filter(|it| it.status.ran()).count() as u64;
        self.latest.total_bytes += payloads.iter().map(|it| it.body.len() as u64).sum::<u64>();
        Ok(block)
    }

    pub fn latest(&self) -> Finalized {
        self.latest
    }

    /// What the application holds for an account, with the height as of which it does.
    pub fn account(&self, name: &str) -> Option<Json> {
        let mut account = self.finalizer.account(name)?;
        if let Some(fields) = account.as_object_mut() {
            fields.entry("height").or_insert(self.latest.height.into());
        }
        Some(account)
    }
}
