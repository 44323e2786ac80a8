//! A validator's decisions, payloads, shares, blocks and evidence, for any thread to read.

use amp::{
    crypto::{Hash, PayloadId},
    effect::{Archive, Time},
    types::{
        BatchId, Block, Decision, Evidence, Genesis, Height, Opening, Payload, PayloadRecord,
        ShareRecord,
    },
};
use parking_lot::Mutex;

use super::{
    disk::Disk,
    index::{Index, Key, height_key},
    log::{Entry, Log, StoreError},
    names::{BLOCK_INDEX, BLOCKS, DECISIONS, EVIDENCE, PAYLOAD_INDEX, PAYLOADS, SHARES},
    payload_cache::PayloadCache,
};

/// What an index entry gives.
const PAYLOAD_OFFSET: u8 = 0;
const PAYLOAD_HEIGHT: u8 = 1;
const DECISION_OFFSET: u8 = 2;
const BLOCK_OFFSET: u8 = 3;
const TRANSACTION_HEIGHT: u8 = 4;
const OPENING_OFFSET: u8 = 5;

fn opening_key(BatchId { height, part }: BatchId) -> Key {
    let (tag, mut bytes) = height_key(OPENING_OFFSET, height);
    bytes[8..12].copy_from_slice(&part.to_be_bytes());
    (tag, bytes)
}

fn index_shares(index: &mut Index, record: &ShareRecord, offset: u64) -> Result<(), StoreError> {
    match record {
        ShareRecord::Opened(it) => index.insert(opening_key(it.batch), offset),
        ShareRecord::Released { .. } => Ok(()),
    }
}

pub struct Store {
    pub decisions: Log<Decision>,
    pub payloads: Log<PayloadRecord>,
    pub blocks: Log<Block>,
    pub evidence: Log<Evidence>,
    shares: Option<Log<ShareRecord>>,
    payload_cache: Mutex<PayloadCache>,
    index: Mutex<Index>,
    /// The finalizer's own, so that its many writes never hold up consensus.
    block_index: Mutex<Index>,
    indexes_transactions: bool,
    /// The first error behind an answer given through [`Archive`], which has no room for errors.
    failure: Mutex<Option<StoreError>>,
}

impl Store {
    /// Repairs the logs and indexes the payloads and the shares. Replay indexes the decisions and
    /// the blocks.
    pub fn recover(
        disk: &Disk,
        genesis: &Genesis,
        indexes_transactions: bool,
    ) -> Result<Self, StoreError> {
        let new_index = |name: &str| Index::on(disk, name);
        let mut index = new_index(PAYLOAD_INDEX);
        let payloads = Log::recover(disk, &PAYLOADS, |entry| match &entry.record {
            PayloadRecord::Held(it) => {
                index.insert((PAYLOAD_OFFSET, *it.id().as_bytes()), entry.offset)
            }
            _ => Ok(()),
        })?;
        let recover_shares =
            |_| Log::recover(disk, &SHARES, |it| index_shares(&mut index, &it.record, it.offset));
        Ok(Self {
            shares: genesis.sealing.as_ref().map(recover_shares).transpose()?,
            decisions: Log::recover(disk, &DECISIONS, |_| Ok(()))?,
            payloads,
            blocks: Log::recover(disk, &BLOCKS, |_| Ok(()))?,
            evidence: Log::recover(disk, &EVIDENCE, |_| Ok(()))?,
            payload_cache: Mutex::default(),
            index: Mutex::new(index),
            block_index: Mutex::new(new_index(BLOCK_INDEX)),
            indexes_transactions,
            failure: Mutex::new(None),
        })
    }

    pub fn append_payload(&self, record: &PayloadRecord, now: Time) -> Result<(), StoreError> {
        let offset = self.payloads.append(record, now)?;
        match record {
            PayloadRecord::Held(payload) => {
                let id = payload.id();
                self.payload_cache.lock().offer(id, payload);
                self.index.lock().insert((PAYLOAD_OFFSET, *id.as_bytes()), offset)?;
            }
            PayloadRecord::Aged { ids, .. } => {
                ids.iter().for_each(|id| drop(self.payload_cache.lock().take(id)));
            }
            PayloadRecord::Pending { .. } => {}
        }
        Ok(())
    }

    pub fn append_shares(&self, record: &ShareRecord, now: Time) -> Result<(), StoreError> {
        let Some(log) = &self.shares else { return Ok(()) };
        let offset = log.append(record, now)?;
        index_shares(&mut self.index.lock(), record, offset)
    }

    pub fn sync_shares(&self) -> Result<(), StoreError> {
        self.shares.iter().try_for_each(Log::sync)
    }

    pub fn read_opening(&self, batch: BatchId) -> Result<Option<Opening>, StoreError> {
        let offset = self.index.lock().get(&opening_key(batch))?;
        let entry = self.shares.as_ref().zip(offset).map(|(log, offset)| log.read(offset));
        Ok(match entry.transpose()? {
            Some(Entry { record: ShareRecord::Opened(opening), .. }) => Some(opening),
            _ => None,
        })
    }

    pub fn index_decision(
        &self,
        height: Height,
        offset: u64,
        ordered: &[PayloadId],
    ) -> Result<(), StoreError> {
        let mut index = self.index.lock();
        index.insert(height_key(DECISION_OFFSET, height), offset)?;
        ordered.iter().try_for_each(|id| index.insert((PAYLOAD_HEIGHT, *id.as_bytes()), height))
    }

    pub fn index_block(&self, block: &Block, offset: u64) -> Result<(), StoreError> {
        let mut index = self.block_index.lock();
        index.insert(height_key(BLOCK_OFFSET, block.height), offset)?;
        for receipt in block.receipts.iter().filter(|_| self.indexes_transactions) {
            let key: Key = (TRANSACTION_HEIGHT, *receipt.hash.as_bytes());
            // The instance that ran is the one that a client wants to hear of.
            if receipt.status.ran() || index.get(&key)?.is_none() {
                index.insert(key, block.height)?;
            }
        }
        Ok(())
    }

    pub fn read_decision(&self, height: Height) -> Result<Option<Entry<Decision>>, StoreError> {
        let offset = self.index.lock().get(&height_key(DECISION_OFFSET, height))?;
        offset.map(|offset| self.decisions.read(offset)).transpose()
    }

    pub fn read_payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        let offset = self.index.lock().get(&(PAYLOAD_OFFSET, *id.as_bytes()))?;
        Ok(match offset.map(|offset| self.payloads.read(offset)).transpose()? {
            Some(Entry { record: PayloadRecord::Held(payload), .. }) => Some(payload),
            _ => None,
        })
    }

    /// Reads a payload for the finalizer, which wants each only once.
    pub fn take_payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        let kept = self.payload_cache.lock().take(id);
        if kept.is_some() { Ok(kept) } else { self.read_payload(id) }
    }

    pub fn read_block(&self, height: Height) -> Result<Option<Entry<Block>>, StoreError> {
        let offset = self.block_index.lock().get(&height_key(BLOCK_OFFSET, height))?;
        offset.map(|offset| self.blocks.read(offset)).transpose()
    }

    pub fn ordered_at(&self, id: &PayloadId) -> Result<Option<Height>, StoreError> {
        self.index.lock().get(&(PAYLOAD_HEIGHT, *id.as_bytes()))
    }

    pub fn indexes_transactions(&self) -> bool {
        self.indexes_transactions
    }

    pub fn finalized_at(&self, transaction: &Hash) -> Result<Option<Height>, StoreError> {
        self.block_index.lock().get(&(TRANSACTION_HEIGHT, *transaction.as_bytes()))
    }

    /// Fails if any answer through [`Archive`] was a guess. Nothing that followed from it may be
    /// acted on.
    pub fn check(&self) -> Result<(), StoreError> {
        self.failure.lock().take().map_or(Ok(()), Err)
    }

    fn or_fail<T>(&self, result: Result<Option<T>, StoreError>) -> Option<T> {
        result.unwrap_or_else(|error| {
            self.failure.lock().get_or_insert(error);
            None
        })
    }
}

impl Archive for Store {
    fn decision(&self, height: Height) -> Option<Decision> {
        self.or_fail(self.read_decision(height)).map(|entry| entry.record)
    }

    fn payload(&self, id: &PayloadId) -> Option<Payload> {
        let kept = self.payload_cache.lock().get(id).cloned();
        kept.or_else(|| self.or_fail(self.read_payload(id)))
    }

    fn holds(&self, id: &PayloadId) -> bool {
        let offset = self.index.lock().get(&(PAYLOAD_OFFSET, *id.as_bytes()));
        self.or_fail(offset).is_some()
    }

    fn is_ordered(&self, id: &PayloadId) -> bool {
        self.or_fail(self.ordered_at(id)).is_some()
    }

    fn opening(&self, batch: BatchId) -> Option<Opening> {
        self.or_fail(self.read_opening(batch))
    }
}
