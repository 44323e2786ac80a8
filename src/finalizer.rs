//! Turns a decided height's payloads into a block: the paper's sort, then execution.
//!
//! The block depends only on the set of payloads, never on the order in which they arrived.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashSet;

use crate::{
    app::{Application, BlockInfo, Json, State},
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

impl Entry {
    fn all_in(payloads: &[Payload]) -> Vec<Self> {
        let mut entries: Vec<Self> = Vec::new();
        for (place, Payload { header, body }) in payloads.iter().enumerate() {
            let is_earlier = |other: &&Payload| {
                other.header.key == header.key && other.header.sequence < header.sequence
            };
            let wave = if header.fifo { payloads.iter().filter(is_earlier).count() } else { 0 };
            // Only a quorum beyond the fault budget can order a payload that does not parse.
            let transactions = Transaction::split_all(body.clone()).unwrap_or_default();
            entries.extend(transactions.into_iter().map(|transaction| Self {
                wave,
                payload: place as u32,
                hash: transaction.hash(),
                transaction,
            }));
        }
        entries.retain(|entry| entry.transaction.gas > 0);
        entries
    }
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
        let Ordered { height, value, stamp, payloads: ids } = ordered;
        let epoch = stamp.map_or(0, |it| it.epoch);
        self.state.begin_block(&BlockInfo::new(height, epoch, stamp.map(|it| it.time_ms)));
        self.ran = self.ran.split_off(&height);
        let entries = Entry::all_in(payloads);
        let entries: Vec<&Entry> = self.sort(entries.iter().collect());
        // Each lookup misses the processor's cache. In a loop of their own, the misses overlap.
        let bars: Vec<Option<Status>> = entries.iter().map(|it| self.admit(height, it)).collect();
        let receipts: Vec<Receipt> =
            entries.iter().zip(bars).map(|(entry, bar)| self.execute(entry, bar)).collect();
        let (parent, state_hash) = (self.parent, self.state.state_hash());
        let block = Block { height, parent, value, state_hash, stamp, payloads: ids, receipts };
        self.parent = block.hash();
        (block, self.parent)
    }

    pub fn account(&self, name: &str) -> Option<Json> {
        self.state.account(name)
    }

    fn sort<'a>(&self, mut entries: Vec<&'a Entry>) -> Vec<&'a Entry> {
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

    /// Remembers a transaction that may run, or gives the status of one that may not.
    fn admit(&mut self, height: Height, entry: &Entry) -> Option<Status> {
        let expiry = entry.transaction.expiry;
        if expiry < height {
            Some(Status::Expired)
        } else if expiry - height > limits::TRANSACTION_LIFETIME_HEIGHTS {
            Some(Status::Premature)
        } else {
            (!self.ran.entry(expiry).or_default().insert(entry.hash)).then_some(Status::Duplicate)
        }
    }

    fn execute(&mut self, entry: &Entry, bar: Option<Status>) -> Receipt {
        let Entry { payload, hash, ref transaction, .. } = *entry;
        let (status, mut note) = match bar {
            Some(status) => (status, String::new()),
            None => match self.state.execute(transaction) {
                Ok(note) => (Status::Ok, note),
                Err(rejection) => (Status::Failed, rejection.to_string()),
            },
        };
        note.truncate(note.floor_char_boundary(limits::RECEIPT_NOTE_BYTES));
        let (priority_fee, gas) = (transaction.priority_fee, transaction.gas);
        Receipt { hash, payload, priority_fee, gas, status, note }
    }
}

#[cfg(test)]
mod tests;
