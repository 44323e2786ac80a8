//! A validator's decisions, payloads, shares, blocks and evidence, for any thread to read.

use std::{collections::BTreeMap, sync::atomic::AtomicU64};

use amp::{
    app::Bytes,
    crypto::{Hash, PayloadId},
    effect::{Archive, Time},
    types::{
        BatchId, Block, Certificate, Decision, Evidence, Genesis, Height, Manifest, Opening,
        Payload, PayloadRecord, ShareRecord, SnapshotId,
    },
};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use self::retention::Span;
use super::{
    disk::Disk,
    index::{Key, SegmentIndexes, height_key},
    log::{Entry, Log, StoreError},
    milestone::Milestone,
    names::{
        BLOCK_INDEX, BLOCKS, DECISIONS, EPOCHS, EVIDENCE, PAYLOAD_INDEX, PAYLOADS, SHARES,
        SNAPSHOTS,
    },
    payload_cache::PayloadCache,
    snapshot_file::SnapshotFile,
};
use crate::limits;

mod retention;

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

/// `place` is the height after which the record's segment was begun, and the record's offset.
fn index_shares(
    index: &mut SegmentIndexes,
    record: &ShareRecord,
    (after, offset): (Height, u64),
) -> Result<(), StoreError> {
    match record {
        ShareRecord::Opened(it) => index.insert(after, opening_key(it.batch), offset),
        ShareRecord::Released { .. } => Ok(()),
    }
}

/// The record at an offset, if there is an offset and the record is not pruned.
fn read_at<T: BorshSerialize + BorshDeserialize>(
    log: &Log<T>,
    offset: Option<u64>,
) -> Result<Option<Entry<T>>, StoreError> {
    offset.map_or(Ok(None), |offset| log.read(offset))
}

pub struct Store {
    disk: Disk,
    pub decisions: Log<Decision>,
    pub payloads: Log<PayloadRecord>,
    pub blocks: Log<Block>,
    pub evidence: Log<Evidence>,
    shares: Option<Log<ShareRecord>>,
    /// Two threads write it, and each syncs its record before the other may write.
    milestones: Option<Mutex<Log<Milestone>>>,
    /// The decisions that adopted epochs, and the offset of each by its height.
    adoptions: Option<Log<Decision>>,
    adopted: Mutex<BTreeMap<Height, u64>>,
    snapshots: Mutex<BTreeMap<SnapshotId, SnapshotFile>>,
    /// Those of the decisions and of the blocks, when they were opened.
    spans: (Span, Span),
    oldest: AtomicU64,
    payload_cache: Mutex<PayloadCache>,
    index: Mutex<SegmentIndexes>,
    /// The finalizer's own, so that its many writes never hold up consensus.
    block_index: Mutex<SegmentIndexes>,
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
        let mut index = SegmentIndexes::on(disk, PAYLOAD_INDEX)?;
        let payloads = Log::recover_by_segment(disk, &PAYLOADS, |after, entry| {
            let key = entry.record.payload().map(|it| (PAYLOAD_OFFSET, *it.id().as_bytes()));
            key.map_or(Ok(()), |key| index.insert(after, key, entry.offset))
        })?;
        let recover_shares = |_| {
            Log::recover_by_segment(disk, &SHARES, |after, it| {
                index_shares(&mut index, &it.record, (after, it.offset))
            })
        };
        let shares = genesis.sealing.as_ref().map(recover_shares).transpose()?;
        let [mut decided, mut finalized, mut adopted] = [(); 3].map(|()| BTreeMap::new());
        let decisions = Log::recover_by_segment(disk, &DECISIONS, |after, entry| {
            decided.insert(after, entry.record.height());
            index.insert(after, height_key(DECISION_OFFSET, entry.record.height()), entry.offset)
        })?;
        let blocks = Log::recover_by_segment(disk, &BLOCKS, |after, entry| {
            finalized.insert(after, entry.record.height);
            Ok(())
        })?;
        let recover_milestones = |_| Log::recover(disk, &SNAPSHOTS, |_| Ok(())).map(Mutex::new);
        let recover_adoptions = |_| {
            Log::recover(disk, &EPOCHS, |entry| {
                adopted.insert(entry.record.height(), entry.offset);
                Ok(())
            })
        };
        let spans =
            (Span::of(&decisions.places(), &decided), Span::of(&blocks.places(), &finalized));
        let store = Self {
            disk: disk.clone(),
            decisions,
            payloads,
            blocks,
            evidence: Log::recover(disk, &EVIDENCE, |_| Ok(()))?,
            shares,
            milestones: genesis.snapshot_interval.map(recover_milestones).transpose()?,
            adoptions: genesis.snapshot_interval.map(recover_adoptions).transpose()?,
            adopted: Mutex::new(adopted),
            snapshots: Mutex::default(),
            spans,
            oldest: AtomicU64::new(spans.0.first.max(spans.1.first)),
            payload_cache: Mutex::default(),
            index: Mutex::new(index),
            block_index: Mutex::new(SegmentIndexes::on(disk, BLOCK_INDEX)?),
            indexes_transactions,
            failure: Mutex::new(None),
        };
        store.forget_pruned().map(|()| store)
    }

    pub fn append_payload(&self, record: &PayloadRecord, now: Time) -> Result<(), StoreError> {
        let offset = self.payloads.append(record, now)?;
        match record {
            PayloadRecord::Held(payload) | PayloadRecord::Carried { payload, .. } => {
                let (id, after) = (payload.id(), self.payloads.place_of(Height::MAX).after);
                if matches!(record, PayloadRecord::Held(_)) {
                    self.payload_cache.lock().offer(id, payload);
                }
                // Otherwise all validators would wait for their disks at once, before a precommit.
                if payload.body.len() >= limits::WRITE_AHEAD_BYTES {
                    self.payloads.write_ahead(offset);
                }
                self.index.lock().insert(after, (PAYLOAD_OFFSET, *id.as_bytes()), offset)?;
            }
            PayloadRecord::Aged { ids, .. } => {
                ids.iter().for_each(|id| drop(self.payload_cache.lock().take(id)));
            }
            PayloadRecord::Pending { .. } => {}
        }
        Ok(())
    }

    pub fn append_decision(
        &self,
        decision: &Decision,
        ordered: &[PayloadId],
        now: Time,
    ) -> Result<(), StoreError> {
        let (height, offset) = (decision.height(), self.decisions.append(decision, now)?);
        let after = self.decisions.place_of(height).after;
        self.index.lock().insert(after, height_key(DECISION_OFFSET, height), offset)?;
        self.index_ordered(height, ordered, now)
    }

    pub fn append_adoption(&self, decision: &Decision, now: Time) -> Result<(), StoreError> {
        let (height, mut adopted) = (decision.height(), self.adopted.lock());
        if let Some(log) = self.adoptions.as_ref().filter(|_| !adopted.contains_key(&height)) {
            adopted.insert(height, log.append(decision, now)?);
            log.sync()?;
        }
        Ok(())
    }

    pub fn append_shares(&self, record: &ShareRecord, now: Time) -> Result<(), StoreError> {
        let Some(log) = &self.shares else { return Ok(()) };
        let place = (log.place_of(Height::MAX).after, log.append(record, now)?);
        index_shares(&mut self.index.lock(), record, place)
    }

    pub fn sync_shares(&self) -> Result<(), StoreError> {
        self.shares.iter().try_for_each(Log::sync)
    }

    pub fn read_opening(&self, batch: BatchId) -> Result<Option<Opening>, StoreError> {
        let offset = self.index.lock().get(&opening_key(batch))?;
        Ok(match self.shares.as_ref().map_or(Ok(None), |log| read_at(log, offset))? {
            Some(Entry { record: ShareRecord::Opened(opening), .. }) => Some(opening),
            _ => None,
        })
    }

    /// Notes the payloads that `height` orders, and keeps them for as long as that height.
    pub fn index_ordered(
        &self,
        height: Height,
        ordered: &[PayloadId],
        now: Time,
    ) -> Result<(), StoreError> {
        let after = self.decisions.place_of(height).after;
        ordered.iter().try_for_each(|id| {
            self.index.lock().insert(after, (PAYLOAD_HEIGHT, *id.as_bytes()), height)?;
            self.carry((*id, None), height, now)
        })
    }

    pub fn index_block(&self, block: &Block, offset: u64) -> Result<(), StoreError> {
        let (after, mut index) =
            (self.blocks.place_of(block.height).after, self.block_index.lock());
        index.insert(after, height_key(BLOCK_OFFSET, block.height), offset)?;
        for receipt in block.receipts.iter().filter(|_| self.indexes_transactions) {
            let key: Key = (TRANSACTION_HEIGHT, *receipt.hash.as_bytes());
            // The instance that ran is the one that a client wants to hear of.
            if receipt.status.ran() || index.get(&key)?.is_none() {
                index.insert(after, key, block.height)?;
            }
        }
        Ok(())
    }

    pub fn read_decision(&self, height: Height) -> Result<Option<Entry<Decision>>, StoreError> {
        let offset = self.index.lock().get(&height_key(DECISION_OFFSET, height))?;
        match (read_at(&self.decisions, offset)?, &self.adoptions) {
            (None, Some(log)) => read_at(log, self.adopted.lock().get(&height).copied()),
            (found, _) => Ok(found),
        }
    }

    pub fn read_payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        let offset = self.index.lock().get(&(PAYLOAD_OFFSET, *id.as_bytes()))?;
        Ok(read_at(&self.payloads, offset)?.and_then(|entry| entry.record.payload().cloned()))
    }

    /// Reads a payload for the finalizer, which wants each only once.
    pub fn take_payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        let kept = self.payload_cache.lock().take(id);
        if kept.is_some() { Ok(kept) } else { self.read_payload(id) }
    }

    pub fn read_block(&self, height: Height) -> Result<Option<Entry<Block>>, StoreError> {
        let offset = self.block_index.lock().get(&height_key(BLOCK_OFFSET, height))?;
        read_at(&self.blocks, offset)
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
        // The index also serves other logs, which may keep a segment for longer.
        self.or_fail(offset).is_some_and(|offset| offset >= self.payloads.place_of(0).base)
    }

    fn is_ordered(&self, id: &PayloadId) -> bool {
        self.or_fail(self.ordered_at(id)).is_some()
    }

    fn opening(&self, batch: BatchId) -> Option<Opening> {
        self.or_fail(self.read_opening(batch))
    }

    fn oldest(&self) -> Height {
        self.oldest_height()
    }

    fn snapshot(&self, height: Height) -> Option<(Manifest, Certificate)> {
        let snapshots = self.snapshots.lock();
        let file = snapshots.values().find(|file| file.manifest.height == height)?;
        Some((file.manifest.clone(), file.commit.clone()))
    }

    /// The validator needs none of its snapshots while it runs, so a damaged one does not end it.
    fn chunk(&self, snapshot: SnapshotId, index: u32) -> Option<Bytes> {
        self.snapshots.lock().get(&snapshot)?.chunk(index as usize).ok()
    }
}
