//! The part of a correct proposer's log that one pass judges.
//!
//! A pass ends with one of the proposer's summings-up, once that has been held against the records
//! before it, and the next pass begins with the same one.

use std::collections::BTreeSet;

use amp::{
    crypto::PayloadId,
    types::{Height, NodeName, ProposerRecord},
};
use amp_nodes::store::{Disk, Log, PROPOSER, StoreError, log::Entry};

use crate::audit::{
    incarnations::open_if_present,
    index::{ScratchIndex, Table},
};

pub struct ProposerLog<'a> {
    pub name: NodeName,
    pub disk: &'a Disk,
    /// A proposer that has never run has none.
    log: Option<Log<ProposerRecord>>,
    /// The offsets of the first record and of the last.
    pub from: u64,
    pub to: u64,
    /// The payloads with lower numbers were cut before `from`.
    pub first_sequence: u32,
    /// The payloads that the log names from `to` on.
    pub later_payloads: BTreeSet<PayloadId>,
}

impl<'a> ProposerLog<'a> {
    pub fn open(name: NodeName, disk: &'a Disk, from: u64) -> Result<Self, StoreError> {
        let log = open_if_present(disk, &PROPOSER)?;
        log.iter().try_for_each(|log| log.require_from(from))?;
        let later_payloads = BTreeSet::new();
        Ok(Self { name, disk, log, from, to: u64::MAX, first_sequence: 0, later_payloads })
    }

    /// Fails without the log, for a proposer that is known to have run.
    pub fn require(&self) -> Result<(), StoreError> {
        if self.log.is_some() { Ok(()) } else { Log::open(self.disk, &PROPOSER).map(drop) }
    }

    /// Notes each payload that was cut. With a `limit`, it ends the pass at the last summing-up that
    /// is not past that height. A record after one shows that it was synced.
    pub fn survey(
        &mut self,
        limit: Option<Height>,
        index: &ScratchIndex,
    ) -> Result<(), StoreError> {
        let (mut to, mut later) = (self.from, BTreeSet::<PayloadId>::new());
        let mut candidate: Option<(u64, BTreeSet<PayloadId>)> = None;
        for entry in self.all_records() {
            let Entry { offset, record, .. } = entry?;
            if let Some(durable) = candidate.take() {
                (to, later) = durable;
            }
            match record {
                ProposerRecord::Cut { id, .. } | ProposerRecord::Renewed { id, .. } => {
                    index.set(Table::Cut, id.as_bytes(), 1)?;
                    later.extend(limit.map(|_| id));
                }
                ProposerRecord::Carried(state) => {
                    let open: BTreeSet<PayloadId> = state.open.iter().map(|it| it.1.id()).collect();
                    if offset == self.from {
                        self.first_sequence = state.sequence;
                    }
                    later.extend(&open);
                    candidate = limit.filter(|it| state.height <= *it).map(|_| (offset, open));
                }
                _ => {}
            }
        }
        (self.to, self.later_payloads) = (limit.map_or(u64::MAX, |_| to), later);
        Ok(())
    }

    /// Those of this pass.
    pub fn records(
        &self,
    ) -> impl Iterator<Item = Result<Entry<ProposerRecord>, StoreError>> + use<> {
        let to: u64 = self.to;
        self.all_records()
            .take_while(move |entry| entry.as_ref().map_or(true, |it| it.offset <= to))
    }

    /// Those, and all after them.
    pub fn all_records(
        &self,
    ) -> impl Iterator<Item = Result<Entry<ProposerRecord>, StoreError>> + use<> {
        self.log.as_ref().map(|log| log.reader_from(self.from)).into_iter().flatten()
    }
}
