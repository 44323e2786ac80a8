//! Turns a decided height's payloads into a block: the paper's sort, then execution.
//!
//! The block depends only on the set of payloads, never on the order in which they arrived.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::{
    app::{Application, Json, State},
    crypto::Hash,
    effect::Ordered,
    limits,
    types::{Block, Height, Payload, Protocol, Receipt, Status, Transaction},
};

pub struct Finalizer {
    app: Arc<dyn Application>,
    state: Box<dyn State>,
    parent: Hash,
    /// The baseline runs transactions as its assembler laid them out.
    is_sorting: bool,
    /// The transactions that ran, by expiry. One that has expired cannot run again anyway.
    ran: BTreeMap<Height, HashSet<Hash>>,
}

struct Entry {
    /// Under FIFO, how many of the same proposer's payloads come before this one in the block.
    wave: usize,
    payload: u32,
    hash: Hash,
    transaction: Transaction,
}

impl Finalizer {
    pub fn new(app: Arc<dyn Application>) -> Self {
        Self::under(Protocol::Amp, app)
    }

    pub fn under(protocol: Protocol, app: Arc<dyn Application>) -> Self {
        let is_sorting = protocol == Protocol::Amp;
        Self { state: app.genesis(), app, parent: Hash::ZERO, is_sorting, ran: BTreeMap::new() }
    }

    /// `payloads` are those that `ordered` names, in its order. Heights come one by one, from 1.
    /// Returns the block and its hash.
    pub fn finalize(&mut self, ordered: Ordered, payloads: &[Payload]) -> (Block, Hash) {
        let Ordered { height, value, payloads: ids } = ordered;
        self.ran = self.ran.split_off(&height);
        let entries = self.sort(payloads);
        let receipts: Vec<Receipt> = entries.iter().map(|it| self.execute(height, it)).collect();
        let state_hash = self.state.state_hash();
        let block =
            Block { height, parent: self.parent, value, state_hash, payloads: ids, receipts };
        self.parent = block.hash();
        (block, self.parent)
    }

    pub fn account(&self, name: &str) -> Option<Json> {
        self.state.account(name)
    }

    fn sort(&self, payloads: &[Payload]) -> Vec<Entry> {
        let mut entries: Vec<Entry> = Vec::new();
        for (place, Payload { header, body }) in payloads.iter().enumerate() {
            let is_earlier = |other: &&Payload| {
                other.header.key == header.key && other.header.sequence < header.sequence
            };
            let wave = if header.fifo { payloads.iter().filter(is_earlier).count() } else { 0 };
            // Only a quorum beyond the fault budget can order a payload that does not parse.
            for transaction in Transaction::split_all(body.clone()).unwrap_or_default() {
                let hash = transaction.hash();
                entries.push(Entry { wave, payload: place as u32, hash, transaction });
            }
        }
        entries.retain(|entry| entry.transaction.gas > 0);
        if !self.is_sorting {
            return entries;
        }
        entries.sort_unstable_by(|a, b| {
            (a.wave.cmp(&b.wave))
                .then_with(|| self.app.order(&a.transaction, &b.transaction))
                .then_with(|| (a.payload, &a.hash).cmp(&(b.payload, &b.hash)))
        });
        entries
    }

    fn execute(&mut self, height: Height, entry: &Entry) -> Receipt {
        let Entry { payload, hash, ref transaction, .. } = *entry;
        let (status, mut note) = if transaction.expiry < height {
            (Status::Expired, String::new())
        } else if transaction.expiry - height > limits::TRANSACTION_LIFETIME_HEIGHTS {
            (Status::Premature, String::new())
        } else if !self.ran.entry(transaction.expiry).or_default().insert(hash) {
            (Status::Duplicate, String::new())
        } else {
            match self.state.execute(transaction) {
                Ok(note) => (Status::Ok, note),
                Err(rejection) => (Status::Failed, rejection.to_string()),
            }
        };
        note.truncate(note.floor_char_boundary(limits::RECEIPT_NOTE_BYTES));
        let (priority_fee, gas) = (transaction.priority_fee, transaction.gas);
        Receipt { hash, payload, priority_fee, gas, status, note }
    }
}

#[cfg(test)]
mod tests;
