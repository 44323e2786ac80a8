//! Follows logs that may still be growing.

use std::collections::{BTreeMap, BTreeSet};

use amp::types::NodeName;
use amp_nodes::store::{
    Disk, Log, Name, StoreError,
    log::{Entry, Reader},
};
use borsh::{BorshDeserialize, BorshSerialize};

/// One log of each of several nodes, with the number of records read from it.
pub struct LogReaders<T>(BTreeMap<NodeName, (Reader<T>, u64)>);

impl<T> Default for LogReaders<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: BorshSerialize + BorshDeserialize> LogReaders<T> {
    /// Opens the logs as they now are, each at the place where reading stopped.
    pub fn open<'a>(
        &mut self,
        disks: impl Iterator<Item = &'a (NodeName, Disk)>,
        log: &Name<T>,
        unread: &mut BTreeSet<String>,
    ) {
        for (name, disk) in disks {
            match Log::open(disk, log) {
                Ok(log) => {
                    let (mut reader, mut count) = (log.reader(), 0);
                    if let Some((old, read)) = self.0.get(name) {
                        (reader.offset, count) = (old.offset, *read);
                    }
                    self.0.insert(*name, (reader, count));
                }
                // The node has not started yet.
                Err(StoreError::Io { cause, .. })
                    if cause.kind() == std::io::ErrorKind::NotFound => {}
                Err(error) => drop(unread.insert(error.to_string())),
            }
        }
    }

    pub fn next(&mut self, name: NodeName, unread: &mut BTreeSet<String>) -> Option<Entry<T>> {
        let (reader, count) = self.0.get_mut(&name)?;
        let entry = reader.next()?.map_err(|error| unread.insert(error.to_string())).ok()?;
        *count += 1;
        Some(entry)
    }

    /// The record with this number, counted from 1. Those before it are passed over.
    pub fn nth(
        &mut self,
        name: NodeName,
        number: u64,
        unread: &mut BTreeSet<String>,
    ) -> Option<Entry<T>> {
        loop {
            let entry = self.next(name, unread)?;
            if self.0.get(&name)?.1 >= number {
                return Some(entry);
            }
        }
    }
}
