//! The Ethereum blocks that a validator keeps for its clients: in a file, and the latest in memory
//! until they are saved.
//!
//! The blocks form one unbroken run. After a restart the file may reach past the chain's head, so
//! each reader says where that is.

use std::{
    collections::{BTreeMap, HashMap},
    ops::RangeInclusive,
    path::Path,
    sync::Arc,
};

use alloy_primitives::{B256, Bloom};
use alloy_rlp::{Decodable, Encodable};
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use crate::{block::Block, limits};

const FORMAT: u64 = 1;
const SETTINGS: TableDefinition<&[u8], u64> = TableDefinition::new("settings");
const BLOCKS: TableDefinition<u64, &[u8]> = TableDefinition::new("blocks");
/// Of those blocks that have logs.
const BLOOMS: TableDefinition<u64, &[u8]> = TableDefinition::new("blooms");
/// The block that each hash names, or that holds the transaction of that hash.
const NUMBERS: TableDefinition<&[u8], u64> = TableDefinition::new("numbers");

#[derive(Debug, thiserror::Error)]
pub enum HistoryError {
    #[error("{0}")]
    Database(#[source] redb::Error),
    #[error("a block in it is damaged")]
    Damaged,
    #[error("it has format {0}, and this release reads format {FORMAT}")]
    Format(u64),
}

impl<E: Into<redb::Error>> From<E> for HistoryError {
    fn from(cause: E) -> Self {
        Self::Database(cause.into())
    }
}

type Result<T> = std::result::Result<T, HistoryError>;

pub struct History {
    file: Database,
    unsaved: RwLock<Unsaved>,
    /// Held by whoever writes the file.
    saving: Mutex<()>,
}

#[derive(Default)]
struct Unsaved {
    blocks: BTreeMap<u64, Arc<Block>>,
    numbers: HashMap<B256, u64>,
    bytes: usize,
}

fn hashes_in(block: &Block) -> impl Iterator<Item = &B256> {
    block.transactions.iter().map(|it| &it.hash).chain([&block.hash])
}

/// The database checks its own sums only after a crash, so each block and bloom ends with one.
fn encode(value: &impl Encodable) -> Vec<u8> {
    let mut bytes = alloy_rlp::encode(value);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn decode<T: Decodable>(stored: &[u8]) -> Result<T> {
    let intact = stored
        .split_last_chunk()
        .filter(|(bytes, sum)| crc32fast::hash(bytes).to_le_bytes() == **sum);
    intact.and_then(|(bytes, _)| alloy_rlp::decode_exact(bytes).ok()).ok_or(HistoryError::Damaged)
}

impl History {
    pub fn open(path: &Path) -> Result<Self> {
        let file = Database::builder().set_cache_size(limits::HISTORY_CACHE_BYTES).create(path)?;
        let this = Self { file, unsaved: RwLock::default(), saving: Mutex::default() };
        this.write(|writing| {
            match writing.open_table(SETTINGS)?.insert(&b"format"[..], FORMAT)?.map(|it| it.value())
            {
                None | Some(FORMAT) => store(writing, &[]),
                Some(other) => Err(HistoryError::Format(other)),
            }
        })?;
        Ok(this)
    }

    fn write(&self, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        let mut writing = self.file.begin_write()?;
        // Otherwise a start after a crash would read the whole file.
        writing.set_quick_repair(true);
        change(&writing)?;
        Ok(writing.commit()?)
    }

    /// Adds a block that need not follow the last one. If it is not part of what is kept, and does
    /// not go on from that, it takes the place of it all.
    pub fn start_at(&self, block: &Arc<Block>) -> Result<()> {
        self.save(0)?;
        let has = |number: u64, hash: B256| -> Result<bool> {
            Ok(self.block(number)?.is_some_and(|it| it.hash == hash))
        };
        let number = block.number();
        if !has(number, block.hash)? && !has(number.wrapping_sub(1), block.header.parent_hash)? {
            let _saving = self.saving.lock();
            self.write(|writing| {
                writing.delete_table(BLOCKS)?;
                writing.delete_table(BLOOMS)?;
                writing.delete_table(NUMBERS)?;
                store(writing, std::slice::from_ref(block))
            })?;
        }
        self.push(block)
    }

    /// Adds the block that follows the last one.
    pub fn push(&self, block: &Arc<Block>) -> Result<()> {
        let (mut unsaved, number) = (self.unsaved.write(), block.number());
        unsaved.numbers.extend(hashes_in(block).map(|hash| (*hash, number)));
        unsaved.blocks.insert(number, block.clone());
        unsaved.bytes += block.length();
        let is_full = unsaved.bytes > limits::UNSAVED_BYTES;
        drop(unsaved);
        if is_full { self.save(0) } else { Ok(()) }
    }

    /// Makes every block durable, and deletes those before `oldest`, but never the last one added.
    pub fn save(&self, oldest: u64) -> Result<()> {
        let _saving = self.saving.lock();
        let blocks: Vec<Arc<Block>> = self.unsaved.read().blocks.values().cloned().collect();
        let Some(last) = blocks.last().map(|it| it.number()) else { return Ok(()) };
        self.write(|writing| {
            store(writing, &blocks).and_then(|()| prune(writing, oldest.min(last)))
        })?;
        let bytes: usize = blocks.iter().map(|it| it.length()).sum();
        let mut unsaved = self.unsaved.write();
        unsaved.blocks.retain(|number, _| *number > last);
        unsaved.numbers.retain(|_, number| *number > last);
        unsaved.bytes = unsaved.bytes.saturating_sub(bytes);
        Ok(())
    }

    /// The first block that is kept.
    pub fn oldest(&self) -> Result<u64> {
        let unsaved = self.unsaved.read().blocks.keys().next().copied();
        let saved = self.file.begin_read()?.open_table(BLOCKS)?.first()?.map(|it| it.0.value());
        Ok(saved.or(unsaved).unwrap_or(0))
    }

    pub fn block(&self, number: u64) -> Result<Option<Arc<Block>>> {
        if let Some(block) = self.unsaved.read().blocks.get(&number) {
            return Ok(Some(block.clone()));
        }
        let saved = self.file.begin_read()?.open_table(BLOCKS)?;
        saved.get(number)?.map(|bytes| decode(bytes.value()).map(Arc::new)).transpose()
    }

    /// The block up to `head` that has this hash, or that has a transaction with it.
    pub fn find(&self, hash: &B256, head: u64) -> Result<Option<Arc<Block>>> {
        let unsaved = self.unsaved.read().numbers.get(hash).copied();
        let number = match unsaved {
            Some(number) => Some(number),
            None => {
                self.file.begin_read()?.open_table(NUMBERS)?.get(&hash[..])?.map(|it| it.value())
            }
        };
        let block = number.filter(|it| *it <= head).map_or(Ok(None), |it| self.block(it))?;
        Ok(block.filter(|block| hashes_in(block).any(|it| it == hash)))
    }

    /// The blocks in `range` that have logs, and whose blooms `may_match`.
    pub fn search(
        &self,
        range: RangeInclusive<u64>,
        may_match: impl Fn(&Bloom) -> bool,
    ) -> Result<Vec<u64>> {
        let unsaved: Vec<Arc<Block>> = self.unsaved.read().blocks.values().cloned().collect();
        let end =
            unsaved.first().map_or(u64::MAX, |it| it.number()).min(range.end().saturating_add(1));
        let mut numbers: Vec<u64> = Vec::new();
        let blooms = self.file.begin_read()?.open_table(BLOOMS)?;
        for entry in blooms.range(*range.start()..end.max(*range.start()))? {
            let (number, bloom) = entry?;
            if may_match(&decode(bloom.value())?) {
                numbers.push(number.value());
            }
        }
        let is_found = |it: &&Arc<Block>| {
            let bloom = &it.header.logs_bloom;
            range.contains(&it.number()) && !bloom.is_zero() && may_match(bloom)
        };
        numbers.extend(unsaved.iter().filter(is_found).map(|it| it.number()));
        Ok(numbers)
    }
}

fn store(writing: &WriteTransaction, new: &[Arc<Block>]) -> Result<()> {
    let (mut blocks, mut blooms) = (writing.open_table(BLOCKS)?, writing.open_table(BLOOMS)?);
    let mut numbers = writing.open_table(NUMBERS)?;
    for block in new {
        blocks.insert(block.number(), &encode(&**block)[..])?;
        if !block.header.logs_bloom.is_zero() {
            blooms.insert(block.number(), &encode(&block.header.logs_bloom)[..])?;
        }
        for hash in hashes_in(block) {
            numbers.insert(&hash[..], block.number())?;
        }
    }
    Ok(())
}

fn prune(writing: &WriteTransaction, oldest: u64) -> Result<()> {
    let (mut blocks, mut blooms) = (writing.open_table(BLOCKS)?, writing.open_table(BLOOMS)?);
    let mut numbers = writing.open_table(NUMBERS)?;
    while blocks.first()?.is_some_and(|(number, _)| number.value() < oldest) {
        let Some((number, bytes)) = blocks.pop_first()? else { break };
        blooms.remove(number.value())?;
        for hash in hashes_in(&decode(bytes.value())?) {
            numbers.remove(&hash[..])?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Chain, pay};

    #[test]
    fn a_changed_byte_and_a_later_format_are_both_refused() {
        let (home, mut chain) = (tempfile::tempdir().unwrap(), Chain::new(serde_json::json!({})));
        let (path, signed) = (home.path().join("db"), pay(0, 0, 1));
        chain.run_signed(std::slice::from_ref(&signed));
        History::open(&path).unwrap().start_at(&chain.evm().head).unwrap();
        let mut bytes = std::fs::read(&path).unwrap();
        let place = bytes.windows(signed.bytes.len()).position(|it| *it == signed.bytes[..]);
        bytes[place.unwrap() + 50] ^= 1;
        std::fs::write(&path, bytes).unwrap();
        let history = History::open(&path).unwrap();
        assert!(matches!(history.block(1), Err(HistoryError::Damaged)));
        let upgrade = |writing: &WriteTransaction| {
            writing.open_table(SETTINGS)?.insert(&b"format"[..], 2)?;
            Ok(())
        };
        history.write(upgrade).unwrap();
        drop(history);
        for _ in 0..2 {
            assert!(matches!(History::open(&path), Err(HistoryError::Format(2))));
        }
    }
}
