//! What a run finalized and when, read from the logs once the nodes have stopped.

use std::iter::Peekable;

use amp::{effect::Time, types::Block};
use amp_nodes::store::{BLOCKS, Disk, Log, StoreError, log::Reader};

use crate::audit::AuditInput;

/// The disks of the correct validators.
pub struct FinalizedBlocks(Vec<Disk>);

impl FinalizedBlocks {
    pub fn of(input: AuditInput) -> Self {
        let disks = input.disks.into_iter();
        let correct =
            disks.filter(|(name, _)| name.is_validator() && input.journal.is_correct(*name));
        Self(correct.map(|(_, disk)| disk).collect())
    }

    /// Shows each block in turn, with the time by which most validators had finalized it.
    pub fn for_each(&self, mut visit: impl FnMut(&Block, Time)) -> Result<(), StoreError> {
        let open = |disk: &Disk| Ok(Log::open(disk, &BLOCKS)?.reader().peekable());
        let mut readers: Vec<Peekable<Reader<Block>>> =
            self.0.iter().map(open).collect::<Result<_, StoreError>>()?;
        // They may have pruned to different heights.
        let first =
            readers.iter_mut().filter_map(|it| Some(it.peek()?.as_ref().ok()?.record.height)).max();
        for reader in &mut readers {
            while reader
                .next_if(|it| it.as_ref().is_ok_and(|it| Some(it.record.height) < first))
                .is_some()
            {}
        }
        loop {
            let mut entries =
                readers.iter_mut().filter_map(Iterator::next).collect::<Result<Vec<_>, _>>()?;
            entries.sort_by_key(|entry| entry.time);
            let Some(median) = entries.get(self.0.len() / 2) else { return Ok(()) };
            visit(&median.record, median.time);
        }
    }
}
