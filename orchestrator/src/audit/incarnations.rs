//! Splits a node's logs into incarnations, by its record of its own starts.
//!
//! Within an incarnation the settings are fixed, and neither the clock nor the decided height goes
//! back. What a release without that record wrote belongs to no incarnation.

use std::io::ErrorKind;

use amp::{
    limits,
    types::{Genesis, Height},
};
use amp_nodes::store::{Disk, Log, Name, STARTS, Start, StoreError};
use borsh::{BorshDeserialize, BorshSerialize};

/// The place of a start among the node's starts. `None` is the time before the first on record.
pub type Incarnation = Option<usize>;

/// The starts, and where `payloads.log` ended at each wipe.
pub struct Incarnations(pub Vec<Start>, pub Vec<u64>);

/// Opens a log that a node need not have.
pub fn open_if_present<T: BorshSerialize + BorshDeserialize>(
    disk: &Disk,
    name: &Name<T>,
) -> Result<Option<Log<T>>, StoreError> {
    match Log::open(disk, name) {
        Err(StoreError::Io { cause, .. }) if cause.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

impl Incarnations {
    pub fn read(disk: &Disk, genesis: &Genesis) -> Result<Self, StoreError> {
        let mut starts: Vec<Start> = Vec::new();
        for entry in open_if_present(disk, &STARTS)?.iter().flat_map(Log::reader) {
            starts.extend(Some(entry?.record).filter(|start| start.chain == genesis.chain_id));
        }
        Ok(Self(starts, Vec::new()))
    }

    pub fn of_payload_record(&self, offset: u64) -> Incarnation {
        self.0.iter().rposition(|start| start.payloads_offset <= offset)
    }

    pub fn of_signed_record(&self, offset: u64) -> Incarnation {
        self.0.iter().rposition(|start| start.signed_offset <= offset)
    }

    pub fn start(&self, incarnation: Incarnation) -> Option<&Start> {
        self.0.get(incarnation?)
    }

    /// The starts that came after `incarnation`.
    pub fn after(&self, incarnation: Incarnation) -> &[Start] {
        &self.0[incarnation.map_or(0, |place| place + 1)..]
    }

    /// How often the node had been wiped before `incarnation`.
    pub fn wipes_before(&self, incarnation: Incarnation) -> usize {
        self.start(incarnation).map_or(0, |start| self.wipes_at(start))
    }

    fn wipes_at(&self, start: &Start) -> usize {
        self.1.iter().filter(|offset| **offset < start.payloads_offset).count()
    }

    /// The lowest height to which a later start found the decisions cut back, other than by a wipe.
    pub fn floor(&self, incarnation: Incarnation) -> Height {
        let wipes: usize = self.wipes_before(incarnation);
        let later = self.after(incarnation).iter().filter(|start| self.wipes_at(start) == wipes);
        later.map(|start| start.decided).min().unwrap_or(Height::MAX)
    }
}

/// The quota in force: the setting, or each proposer's share of one extension if that is less.
pub fn quota(start: &Start, genesis: &Genesis) -> u64 {
    let guests: usize = if genesis.permissioned { 0 } else { limits::GUEST_PROPOSERS };
    let seats: usize = genesis.proposers.len() + guests;
    start.quota.min((limits::EXTENSION_IDS / seats.max(1)) as u64)
}

/// The heights after which a pending payload ages out, if any does.
pub fn ageing(start: &Start, genesis: &Genesis) -> Option<u64> {
    (start.ageing > 0 && !genesis.fifo).then_some(start.ageing)
}
