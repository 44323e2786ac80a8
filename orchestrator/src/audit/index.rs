//! What the auditor remembers about a whole run. It goes into a scratch index on disk.

use std::{cell::RefCell, collections::HashMap};

use amp::{
    crypto::{Hash, PayloadId},
    types::Height,
};
use amp_nodes::store::{
    StoreError,
    index::{Index, height_key},
};
use borsh::BorshSerialize;

/// Maps a table and a key to a number. It spills to disk unless the audited logs are in memory.
pub struct ScratchIndex {
    index: RefCell<Index>,
    /// What a checkpoint says of the heights before this pass.
    recalled: HashMap<(u8, [u8; 32]), u64>,
    _directory: Option<tempfile::TempDir>,
}

impl ScratchIndex {
    pub fn new(may_use_disk: bool) -> Result<Self, StoreError> {
        let directory = may_use_disk
            .then(tempfile::tempdir)
            .transpose()
            .map_err(|cause| StoreError::Io { path: std::env::temp_dir(), cause })?;
        let index = Index::new(directory.as_ref().map(|it| it.path().join("index")));
        Ok(Self { index: RefCell::new(index), recalled: HashMap::new(), _directory: directory })
    }

    pub fn get(&self, table: Table, key: &[u8; 32]) -> Result<Option<u64>, StoreError> {
        let key = (table as u8, *key);
        Ok(self.index.borrow().get(&key)?.or_else(|| self.recalled.get(&key).copied()))
    }

    pub fn recall(&mut self, table: Table, key: [u8; 32], value: u64) {
        self.recalled.insert((table as u8, key), value);
    }

    pub fn set(&self, table: Table, key: &[u8; 32], value: u64) -> Result<(), StoreError> {
        self.index.borrow_mut().insert((table as u8, *key), value)
    }

    pub fn set_if_absent(
        &self,
        table: Table,
        key: &[u8; 32],
        value: u64,
    ) -> Result<(), StoreError> {
        self.get(table, key)?.map_or_else(|| self.set(table, key, value), |_| Ok(()))
    }
}

/// What the scratch index maps a key to.
#[derive(Clone, Copy)]
pub enum Table {
    /// Which validator holds an intact copy of a payload, and at which offset.
    Copy,
    /// By [`key_at`], the offset at which a validator first stored a payload.
    Held,
    /// By [`key_at`], one more than the height since which a payload is pending, or 0 if it aged.
    Pending,
    /// By id and height, that some validator had the right to stop attesting a payload there.
    Aged,
    /// By a validator's place and a batch, the offset at which it logged that batch as opened.
    Opening,
    /// By height and first point, the expiry of a ciphertext that the height orders.
    Ciphertext,
    /// The height at which a payload was first finalized.
    Finalized,
    /// The height whose decision ordered a payload or, under FIFO, filled its sequence number.
    Ordered,
    /// The height of a value that was decided, or 0 for one that was only voted for.
    Value,
    /// By value and payload or sequence number, that a value which was not decided would have
    /// ordered it.
    OrderedBy,
    /// A digest of what a validator signed for one step.
    Signed,
    /// By id and signature, that a payload has passed every check.
    Valid,
    /// How many of a finalized payload's transactions were outside their lifetime.
    Unrun,
    /// That a payload is in its proposer's log.
    Cut,
    /// By key and sequence number, a digest of the payload that reliable broadcast delivered.
    Delivered,
    /// By [`key_of_height`], fingerprints of the chain's value, of its block, and of its snapshot.
    Decided,
    Block,
    Snapshot,
    /// A fingerprint of the body of a payload that was finalized before this pass.
    Body,
}

pub fn key_of_height(height: Height) -> [u8; 32] {
    height_key(0, height).1
}

pub fn key_of(parts: &impl BorshSerialize) -> [u8; 32] {
    *Hash::of("audit", parts).as_bytes()
}

/// The key of a payload at the validator in `place`. An id starts with a digest, so it needs no
/// other.
pub fn key_at(place: usize, id: &PayloadId) -> [u8; 32] {
    let mut key: [u8; 32] = *id.as_bytes();
    key[0] = place as u8;
    key
}

/// Enough of a digest to tell two things apart.
pub fn fingerprint(digest: &[u8; 32]) -> u64 {
    digest.first_chunk().copied().map_or(0, u64::from_le_bytes)
}
