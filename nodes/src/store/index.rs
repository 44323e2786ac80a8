//! A map from hashes to numbers whose memory stays flat: new entries in a table, old ones in redb.
//!
//! It only ever points into logs, and is rebuilt from them at each start. So it is never synced,
//! and has no stored format to keep.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
};

use amp::types::Height;
use fastbloom::BloomFilter;
use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{disk::Disk, log::StoreError, names::number_of};
use crate::limits;

/// A byte that says what is looked up, and the hash or height by which.
pub type Key = (u8, [u8; 32]);

type StoredKey = (u8, &'static [u8; 32]);

const TABLE: TableDefinition<StoredKey, u64> = TableDefinition::new("index");
const FILTER_HASHES: u32 = 3;

pub struct Index {
    recent: HashMap<Key, u64>,
    /// With no path, everything stays in memory.
    path: Option<PathBuf>,
    /// The path, for messages.
    shown: PathBuf,
    /// Created when the table first fills, so a short run never pays for it.
    spilled: Option<Spilled>,
}

struct Spilled {
    /// A peer can name thousands of ids that do not exist. Each must not cost a read of the file.
    filter: BloomFilter,
    /// As of the last spill.
    table: ReadOnlyTable<StoredKey, u64>,
    database: Database,
}

/// Big-endian, so that neighbouring heights share a page.
pub fn height_key(tag: u8, height: u64) -> Key {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&height.to_be_bytes());
    (tag, bytes)
}

impl Index {
    /// An empty index. Whatever is at `path` is discarded.
    pub fn new(path: Option<PathBuf>) -> Self {
        if let Some(path) = &path {
            // If it cannot be removed it cannot be written either, and the first spill says so.
            let _ = std::fs::remove_file(path);
        }
        let shown = path.clone().unwrap_or_default();
        Self { recent: HashMap::new(), path, shown, spilled: None }
    }

    /// An empty index that spills to the file `name` of `disk`.
    pub fn on(disk: &Disk, name: &str) -> Self {
        Self { shown: disk.path(name), ..Self::new(disk.directory().map(|it| it.join(name))) }
    }

    pub fn get(&self, key: &Key) -> Result<Option<u64>, StoreError> {
        match (self.recent.get(key), &self.spilled) {
            (None, Some(Spilled { filter, table, .. })) if filter.contains(key) => {
                let found = table.get((key.0, &key.1)).map_err(|cause| self.error(cause.into()))?;
                Ok(found.map(|value| value.value()))
            }
            (recent, _) => Ok(recent.copied()),
        }
    }

    pub fn insert(&mut self, key: Key, value: u64) -> Result<(), StoreError> {
        self.recent.insert(key, value);
        if self.recent.len() >= limits::INDEX_ENTRIES {
            self.spill().map_err(|cause| self.error(cause))?;
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<(), redb::Error> {
        let Some(path) = &self.path else { return Ok(()) };
        let (database, mut filter) = match self.spilled.take() {
            Some(Spilled { database, filter, .. }) => (database, filter),
            None => (
                Database::builder().set_cache_size(limits::INDEX_CACHE_BYTES).create(path)?,
                BloomFilter::with_num_bits(8 * limits::INDEX_FILTER_BYTES).hashes(FILTER_HASHES),
            ),
        };
        let mut transaction = database.begin_write()?;
        transaction.set_durability(Durability::None)?;
        let mut entries: Vec<(Key, u64)> = self.recent.drain().collect();
        entries.sort_unstable();
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in entries {
            filter.insert(&key);
            table.insert((key.0, &key.1), value)?;
        }
        drop(table);
        transaction.commit()?;
        let table = database.begin_read()?.open_table(TABLE)?;
        self.spilled = Some(Spilled { filter, table, database });
        Ok(())
    }

    fn error(&self, cause: redb::Error) -> StoreError {
        StoreError::Io { path: self.shown.clone(), cause: std::io::Error::other(cause) }
    }
}

/// An index for each segment of a log, so that it goes when the segment is pruned.
pub struct SegmentIndexes {
    disk: Disk,
    name: &'static str,
    /// By the height after which the segment was begun.
    all: BTreeMap<Height, Index>,
}

impl SegmentIndexes {
    /// Discards the files of the last start.
    pub fn on(disk: &Disk, name: &'static str) -> Result<Self, StoreError> {
        let mut files = disk.list().map_err(|cause| disk.error(name, cause))?;
        files.retain(|file| file == name || number_of(name, file).is_some());
        files.iter().try_for_each(|it| disk.remove(it).map_err(|cause| disk.error(it, cause)))?;
        Ok(Self { disk: disk.clone(), name, all: BTreeMap::new() })
    }

    fn file(&self, after: Height) -> String {
        if after == 0 { self.name.into() } else { format!("{}.{after}", self.name) }
    }

    /// The entry of the latest segment that has one.
    pub fn get(&self, key: &Key) -> Result<Option<u64>, StoreError> {
        self.all.values().rev().find_map(|index| index.get(key).transpose()).transpose()
    }

    pub fn insert(&mut self, after: Height, key: Key, value: u64) -> Result<(), StoreError> {
        if let Some(index) = self.all.get_mut(&after) {
            return index.insert(key, value);
        }
        let index = Index::on(&self.disk, &self.file(after));
        self.all.entry(after).or_insert(index).insert(key, value)
    }

    /// Drops those of the segments that were begun before the height `after`.
    pub fn keep_from(&mut self, after: Height) -> Result<(), StoreError> {
        let kept = self.all.split_off(&after);
        for (after, _) in std::mem::replace(&mut self.all, kept) {
            let file = self.file(after);
            self.disk.remove(&file).map_err(|cause| self.disk.error(&file, cause))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_outlive_their_move_to_disk_and_memory_stays_bounded() {
        let directory = tempfile::tempdir().unwrap();
        let mut index = Index::new(Some(directory.path().join("index")));
        let count = 2 * limits::INDEX_ENTRIES as u64 + 5;
        for height in 0..count {
            index.insert(height_key(1, height), height * 3).unwrap();
        }
        assert_eq!(index.recent.len(), 5);
        for height in [0, count / 2, count - 1] {
            assert_eq!(index.get(&height_key(1, height)).unwrap(), Some(height * 3));
        }
        assert_eq!(index.get(&height_key(2, 0)).unwrap(), None);
    }
}
