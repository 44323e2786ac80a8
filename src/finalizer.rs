//! Turns a decided height's payloads into a block: what is sealed is opened, and then come the
//! paper's sort and execution.
//!
//! The block depends only on the set of payloads, never on the order in which they arrived.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashSet;

use crate::{
    app::{self, Application, BlockInfo, Json, Rejection, Snapshot, State},
    codec,
    crypto::{Hash, Point},
    effect::Ordered,
    limits, sealing,
    types::{Block, Genesis, Height, Payload, Protocol, Receipt, Status, Transaction},
};

pub struct Finalizer {
    app: Arc<dyn Application>,
    state: Box<dyn State>,
    parent: Hash,
    /// The baseline runs transactions as its assembler laid them out.
    is_sorting: bool,
    /// The chain's id, if it takes sealed transactions.
    sealed_chain: Option<Hash>,
    /// The transactions that ran, by expiry. One that has expired cannot run again anyway.
    ran: BTreeMap<Height, HashSet<Hash>>,
}

type RanByExpiry = Vec<(Height, Vec<Hash>)>;

/// The finalizer's part of a snapshot.
pub struct Frozen {
    parent: Hash,
    ran: RanByExpiry,
    state: Snapshot,
}

impl Frozen {
    pub fn encode_into(mut self, body: &mut Vec<u8>) {
        self.ran.iter_mut().for_each(|(_, hashes)| hashes.sort_unstable());
        codec::encode_into(&(self.parent, self.ran, self.state.into_bytes()), body);
    }
}

struct Entry {
    /// Under FIFO, how many of the same proposer's payloads come before this one in the block.
    wave: usize,
    payload: u32,
    /// That of the transaction as it was sent.
    hash: Hash,
    transaction: Transaction,
    /// If that was sealed, the hash of what it opened to, which is now `transaction`.
    opened: Option<Hash>,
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
                opened: None,
            }));
        }
        entries
    }

    fn receipt(&self, status: Status, mut note: String) -> Receipt {
        note.truncate(note.floor_char_boundary(limits::RECEIPT_NOTE_BYTES));
        let Self { hash, payload, transaction: Transaction { priority_fee, gas, .. }, .. } = *self;
        let is_sealed = self.opened.is_some() || gas == 0;
        Receipt { hash, payload, priority_fee, gas, status, is_sealed, note }
    }
}

impl Finalizer {
    pub fn new(app: Arc<dyn Application>) -> Self {
        let (state, ran) = (app.genesis(), BTreeMap::new());
        Self { app, state, parent: Hash::ZERO, is_sorting: true, sealed_chain: None, ran }
    }

    pub fn under(genesis: &Genesis, app: Arc<dyn Application>) -> Self {
        let is_sorting = genesis.protocol == Protocol::Amp;
        let sealed_chain = genesis.sealing.as_ref().map(|_| genesis.chain_id);
        Self { is_sorting, sealed_chain, ..Self::new(app) }
    }

    /// `payloads` are those that `ordered` names, in its order. Heights come one by one, from 1.
    /// Returns the block and its hash.
    pub fn finalize(&mut self, ordered: Ordered, payloads: &[Payload]) -> (Block, Hash) {
        let Ordered { height, value, stamp, payloads: ids, keys, .. } = ordered;
        let epoch = stamp.map_or(0, |it| it.epoch);
        self.state.begin_block(&BlockInfo::new(height, epoch, stamp.map(|it| it.time_ms)));
        self.ran = self.ran.split_off(&height);
        let mut entries = Entry::all_in(payloads);
        let unrun = self.open(height, &mut entries, &keys);
        entries.retain(|entry| entry.transaction.gas > 0);
        let entries: Vec<&Entry> = self.sort(entries.iter().collect());
        // Each lookup misses the processor's cache. In a loop of their own, the misses overlap.
        let bars: Vec<Option<Status>> = entries.iter().map(|it| self.admit(height, it)).collect();
        let mut receipts: Vec<Receipt> = self.execute(&entries, &bars);
        receipts.extend(unrun);
        let (parent, state_hash) = (self.parent, self.state.state_hash());
        let block = Block { height, parent, value, state_hash, stamp, payloads: ids, receipts };
        self.parent = block.hash();
        (block, self.parent)
    }

    /// What execution has come to, unless the application takes no snapshots. It copies, and
    /// leaves the sorting and the encoding to [`Frozen::encode_into`].
    pub fn freeze(&self) -> Option<Frozen> {
        let ran = self.ran.iter().map(|(expiry, all)| (*expiry, all.iter().copied().collect()));
        Some(Frozen { parent: self.parent, state: self.state.snapshot()?, ran: ran.collect() })
    }

    /// Goes on from what [`Frozen::encode_into`] wrote. Returns the hash of the last block.
    pub fn resume(&mut self, bytes: &[u8]) -> Result<Hash, Rejection> {
        let (parent, ran, state): (Hash, RanByExpiry, Vec<u8>) =
            codec::decode(bytes).map_err(Rejection::new)?;
        (self.state, self.parent) = (self.app.restore(&state)?, parent);
        self.ran = ran.into_iter().map(|(expiry, all)| (expiry, HashSet::from_iter(all))).collect();
        Ok(parent)
    }

    pub fn state(&self) -> &dyn State {
        &*self.state
    }

    pub fn account(&self, name: &str) -> Option<Json> {
        self.state.account(name)
    }

    /// Puts in each sealed entry's place what it opens to, if that is valid. The others keep their
    /// lack of gas, and their receipts are returned.
    fn open(&self, height: Height, entries: &mut [Entry], keys: &[Point]) -> Vec<Receipt> {
        let Some(chain) = &self.sealed_chain else { return Vec::new() };
        let sealed: Vec<&mut Entry> =
            entries.iter_mut().filter(|it| sealing::is_sealed(&it.transaction)).collect();
        let mut keys = keys.iter();
        let mut open = |sealed: &Transaction| -> Result<Transaction, (Status, String)> {
            let key = match sealing::lifetime_bar(sealed.expiry, height) {
                Some(status) => return Err((status, String::new())),
                None => keys.next().ok_or((Status::Invalid, "it has no key".into()))?,
            };
            sealing::open(sealed, key).map_err(|cause| (Status::Invalid, cause.to_string()))
        };
        let contents: Vec<_> = sealed.iter().map(|entry| open(&entry.transaction)).collect();
        let validate = |all: &[Transaction]| {
            app::validate(&*self.app, chain, all).map_err(|it| (Status::Invalid, it.to_string()))
        };
        // One by one is slower, so it is done only to find the culprits.
        let all: Vec<Transaction> = contents.iter().flatten().cloned().collect();
        let are_valid = all.is_empty() || validate(&all).is_ok();
        let mut unrun: Vec<Receipt> = Vec::new();
        for (entry, content) in sealed.into_iter().zip(contents) {
            let valid = content.and_then(|it| match are_valid {
                true => Ok(it),
                false => validate(std::slice::from_ref(&it)).map(|()| it),
            });
            match valid {
                Ok(it) => (entry.opened, entry.transaction) = (Some(it.hash()), it),
                Err((status, note)) => unrun.push(entry.receipt(status, note)),
            }
        }
        unrun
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

    /// Remembers a transaction that may run, or gives the status of one that may not. One that
    /// was sealed is known by its content, which anyone can send again once it is open.
    fn admit(&mut self, height: Height, entry: &Entry) -> Option<Status> {
        let (expiry, hash) = (entry.transaction.expiry, entry.opened.unwrap_or(entry.hash));
        sealing::lifetime_bar(expiry, height).or_else(|| {
            (!self.ran.entry(expiry).or_default().insert(hash)).then_some(Status::Duplicate)
        })
    }

    /// Runs the entries that nothing bars.
    fn execute(&mut self, entries: &[&Entry], bars: &[Option<Status>]) -> Vec<Receipt> {
        let admitted = entries.iter().zip(bars).filter(|(_, bar)| bar.is_none());
        let admitted: Vec<&Transaction> = admitted.map(|(entry, _)| &entry.transaction).collect();
        let mut outcomes = self.state.execute_block(&admitted).into_iter();
        let receipt = |(entry, bar): (&&Entry, &Option<Status>)| match *bar {
            Some(status) => entry.receipt(status, String::new()),
            None => match outcomes.next() {
                Some(Ok(note)) => entry.receipt(Status::Ok, note),
                Some(Err(rejection)) => entry.receipt(Status::Failed, rejection.to_string()),
                None => entry.receipt(Status::Failed, "`execute_block` gave no outcome".into()),
            },
        };
        entries.iter().zip(bars).map(receipt).collect()
    }
}

#[cfg(test)]
mod tests;
