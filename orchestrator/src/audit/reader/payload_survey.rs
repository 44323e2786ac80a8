//! Reads a validator's payloads and openings ahead of the heights, and notes where each is.

use amp::{
    crypto::PayloadId,
    types::{Payload, PayloadRecord, ShareRecord},
};
use amp_nodes::store::{StoreError, log::Entry};

use super::{ValidatorLogs, position::Stored};
use crate::audit::{
    checks::Checker,
    index::{ScratchIndex, Table, key_at, key_of},
};

/// A [`Table::Copy`] has the validator's place above this many bits of offset.
pub const OFFSET_BITS: u32 = 56;

impl ValidatorLogs<'_> {
    pub fn index_openings(&self, place: usize, index: &ScratchIndex) -> Result<(), StoreError> {
        for entry in self.shares.iter().flat_map(|log| log.reader_from(self.from.offsets.shares)) {
            if let Entry { offset, record: ShareRecord::Opened(it), .. } = entry? {
                index.set(Table::Opening, &key_of(&(place as u64, it.batch)), offset)?;
            }
        }
        Ok(())
    }

    /// Notes what this validator, which is in `place`, stored, made pending and rightly aged out,
    /// and the payloads whose bytes are corrupt.
    pub fn index_payloads(
        &mut self,
        place: usize,
        checker: &Checker,
        index: &ScratchIndex,
    ) -> Result<(), StoreError> {
        let copy = |offset: u64| (place as u64) << OFFSET_BITS | offset;
        for (id, Stored { offset, pending, .. }) in &self.from.stored {
            index.set(Table::Held, &key_at(place, id), *offset)?;
            pending.map_or(Ok(()), |it| index.set(Table::Pending, &key_at(place, id), it))?;
        }
        // What is ordered is not known yet, so this only bounds what one proposer has pending.
        // `attestation` holds each record to the exact count.
        let mut ever_pending = self.from.stored.len() as u64;
        for entry in self.payloads.reader_from(self.from.offsets.payloads) {
            let Entry { offset, record, .. } = entry?;
            match record {
                PayloadRecord::Held(payload) | PayloadRecord::Carried { payload, .. } => {
                    let id = payload.id();
                    let is_intact = Payload::hash_body(&payload.body) == payload.header.body_hash;
                    index.set_if_absent(Table::Held, &key_at(place, &id), offset)?;
                    match is_intact {
                        true => index.set_if_absent(Table::Copy, id.as_bytes(), copy(offset))?,
                        false => self.corrupt.push(id),
                    }
                    if let Some(to) = self.to.as_mut().filter(|to| offset < to.offsets.payloads) {
                        let pending = to.stored.get(&id).and_then(|it| it.pending);
                        to.stored.insert(id, Stored { offset, is_intact, pending });
                    }
                }
                PayloadRecord::Pending { header, height } => {
                    ever_pending += 1;
                    let id = header.id();
                    if index.get(Table::Pending, &key_at(place, &id))?.unwrap_or(0) == 0 {
                        self.set_pending((place, offset), &id, height.saturating_add(1), index)?;
                    }
                }
                PayloadRecord::Aged { ids, height } => {
                    let incarnation = self.incarnations.of_payload_record(offset);
                    for id in ids {
                        let since = index.get(Table::Pending, &key_at(place, &id))?;
                        let since = since.and_then(|it| it.checked_sub(1));
                        self.set_pending((place, offset), &id, 0, index)?;
                        let pending = (&id, since, ever_pending);
                        if self.ageing_flaw(incarnation, pending, height, checker).is_some() {
                            continue;
                        }
                        index.set(Table::Aged, &key_of(&(id, height)), 1)?;
                        // A crash can keep this record and lose the decision that led to it. The
                        // validator then votes at that height again, without the payload.
                        if self.incarnations.floor(incarnation) < height {
                            index.set(Table::Aged, &key_of(&(id, height - 1)), 1)?;
                        }
                    }
                }
            }
        }
        let kept: u64 = self.payloads.place_of(0).base;
        let mut earlier =
            self.from.stored.iter().filter(|(_, it)| it.is_intact && it.offset >= kept);
        earlier.try_for_each(|(id, it)| {
            index.set_if_absent(Table::Copy, id.as_bytes(), copy(it.offset))
        })
    }

    /// `offset` is that of the record which says so.
    fn set_pending(
        &mut self,
        (place, offset): (usize, u64),
        id: &PayloadId,
        value: u64,
        index: &ScratchIndex,
    ) -> Result<(), StoreError> {
        let to = self.to.as_mut().filter(|to| offset < to.offsets.payloads);
        if let Some(stored) = to.and_then(|to| to.stored.get_mut(id)) {
            stored.pending = Some(value);
        }
        index.set(Table::Pending, &key_at(place, id), value)
    }
}
