//! Follows logs that may still be growing.

use std::collections::{BTreeMap, BTreeSet};

use amp::types::{Height, NodeName};
use amp_nodes::store::{
    Disk, Log, Name, StoreError,
    log::{Entry, Reader},
};
use borsh::{BorshDeserialize, BorshSerialize};

/// One log of each of several nodes, with a record that was read before its height.
pub struct LogReaders<T>(BTreeMap<NodeName, (Reader<T>, Option<Entry<T>>)>);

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
                    let (offset, early) =
                        self.0.remove(name).map_or((0, None), |it| (it.0.offset, it.1));
                    self.0.insert(*name, (log.reader_from(offset), early));
                }
                // The node has not started yet.
                Err(StoreError::Io { cause, .. })
                    if cause.kind() == std::io::ErrorKind::NotFound => {}
                Err(error) => drop(unread.insert(error.to_string())),
            }
        }
    }

    pub fn next(&mut self, name: NodeName, unread: &mut BTreeSet<String>) -> Option<Entry<T>> {
        let (reader, early) = self.0.get_mut(&name)?;
        early
            .take()
            .or_else(|| reader.next()?.map_err(|error| unread.insert(error.to_string())).ok())
    }

    /// Passes over the records before `height`, and gives the height of the next.
    pub fn seek(
        &mut self,
        name: NodeName,
        (height, height_of): (Height, fn(&T) -> Height),
        unread: &mut BTreeSet<String>,
    ) -> Option<Height> {
        let entry = std::iter::from_fn(|| self.next(name, unread))
            .find(|it| height_of(&it.record) >= height)?;
        Some(height_of(&self.0.get_mut(&name)?.1.insert(entry).record))
    }

    /// The record of `height`, unless the node has pruned it or skipped it.
    pub fn at(
        &mut self,
        name: NodeName,
        wanted @ (height, _): (Height, fn(&T) -> Height),
        unread: &mut BTreeSet<String>,
    ) -> Option<Entry<T>> {
        self.seek(name, wanted, unread).filter(|it| *it == height)?;
        self.next(name, unread)
    }
}
