//! What a correct validator stored is valid, and what it made pending was within its quotas and
//! had spread as its kind of broadcast demands.

use std::collections::BTreeSet;

use amp::{
    crypto::{PayloadId, PublicKey},
    limits,
    types::{Header, Height, NodeName, Payload, PayloadRecord, Protocol, ValidatorId},
};
use amp_nodes::store::{
    Start, StoreError,
    log::{self, Entry},
};

use crate::audit::{
    chain::OrderKey,
    incarnations::{self, Incarnation},
    index::{Table, fingerprint, key_at, key_of},
    pending::{Pending, SavedPending},
    reader::{ChainReader, ValidatorLogs},
    report::{Tally, Violation},
};

/// Which promises of reliable broadcast the run can be held to.
#[derive(Clone, Copy)]
pub struct BroadcastGuarantees {
    /// What is delivered was echoed by a quorum. One validator on other settings undoes that.
    quorum: bool,
    /// One payload is delivered for each number, since no validator can have forgotten a number,
    /// and one set has counted them all.
    uniqueness: bool,
}

impl BroadcastGuarantees {
    pub fn of(reader: &ChainReader) -> Self {
        let are_all = |holds: &dyn Fn(&[Start]) -> bool| {
            reader.always_correct().all(|it| holds(&it.incarnations.0))
        };
        // A support names no height, so a validator that is behind counts those of a past set.
        let epochs = &reader.checker.epochs.all;
        let quorum = !reader.is_live
            && reader.resumed == 0
            && epochs.iter().all(|epoch| reader.is_epoch_within_budget(epoch, Height::MAX))
            && are_all(&|starts| {
                starts.first().is_some_and(|it| it.payloads_offset <= log::START)
                    && starts.iter().all(|it| it.is_reliable)
            });
        // A power loss at the end may have taken decisions that had made payloads age.
        let uniqueness = quorum
            && epochs.len() == 1
            && reader.input.journal.lost_power.iter().all(|node| !node.is_validator())
            && reader.chain.payloads <= limits::RECENT_HEADERS as u64
            && are_all(&|starts| {
                let ageing = incarnations::ageing(&starts[0], &reader.input.genesis);
                starts.len() == 1 && ageing.is_none_or(|heights| reader.chain.height <= heights)
            });
        Self { quorum, uniqueness }
    }
}

/// One validator's payload log, read up to the record that is being judged.
pub struct Admission<'a> {
    reader: &'a ChainReader<'a>,
    validator: &'a ValidatorLogs<'a>,
    place: usize,
    guarantees: BroadcastGuarantees,
    pending: Pending<'a>,
    incarnation: Incarnation,
    /// A power loss can undo decisions that had freed seats, so an incarnation may start with too
    /// many.
    guest_seats: usize,
    /// The payload of the record before, if that stored one.
    just_stored: Option<PayloadId>,
    /// Of the payloads lately stored and not made pending, the last to be ordered, and when.
    passed_over: Option<(Height, PayloadId)>,
}

/// What is pending, the incarnation and its seats for guests, in a checkpoint.
pub type SavedAdmission = (SavedPending, Incarnation, usize);

impl<'a> Admission<'a> {
    pub fn new(
        place: usize,
        guarantees: BroadcastGuarantees,
        saved: Option<SavedAdmission>,
        reader: &'a ChainReader<'a>,
    ) -> Result<Self, StoreError> {
        let validator = &reader.validators[place];
        let (pending, incarnation, guest_seats) =
            saved.unwrap_or((SavedPending::new(), None, limits::GUEST_PROPOSERS));
        Ok(Self {
            reader,
            validator,
            place,
            guarantees,
            pending: Pending::resume(&validator.incarnations, pending, reader)?,
            incarnation,
            guest_seats,
            just_stored: None,
            passed_over: None,
        })
    }

    fn fail(&self, height: Option<Height>, id: PayloadId, deed: (&str, &str), tally: &mut Tally) {
        let (node, payload, (verb, why)) = (self.validator.name, self.reader.describe(&id), deed);
        let at = height.map(|height| format!("after height {height}, ")).unwrap_or_default();
        let message = format!("{at}{node} {verb} {payload}, though {why}");
        tally.violated(Violation::new(height, &[node], message).about(id));
    }

    fn guests(&self, decided: Height) -> usize {
        let headers = self.pending.after(decided).map(|(_, it)| &it.header);
        let guests = headers.filter(|it| !self.reader.checker.is_listed(it.proposer));
        guests.map(|it| it.key).collect::<BTreeSet<PublicKey>>().len()
    }

    fn check_stored(&self, payload: &Payload, tally: &mut Tally) -> Result<(), StoreError> {
        let (reader, id, header) = (self.reader, payload.id(), &payload.header);
        let is_vouched_for = reader.is_within_budget(Height::MAX)
            || !reader.chain.is_split
                && OrderKey::of(&id, &reader.input.genesis).ordered_at(&reader.index)?.is_none();
        let (proposer, journal): (NodeName, _) = (header.proposer.into(), &reader.input.journal);
        tally.checked += 1;
        if let Some(flaw) = reader.checker.payload_flaw(payload, is_vouched_for, &reader.index)? {
            self.fail(None, id, ("stored", &flaw), tally);
        } else if reader.checker.is_listed(header.proposer)
            && journal.is_correct(proposer)
            && journal.lost_power.contains(&proposer)
            && reader
                .proposers
                .iter()
                .any(|it| it.name == proposer && header.sequence >= it.first_sequence)
            && reader.index.get(Table::Cut, id.as_bytes())?.is_none()
        {
            let message = format!(
                "{proposer} sent {}, and a power loss took its record of it",
                reader.describe(&id)
            );
            tally.violated(Violation::new(None, &[proposer], message).about(id));
        }
        Ok(())
    }

    /// `header` has just been added to what is pending.
    fn quota_flaw(
        &self,
        header: &Header,
        decided: Height,
        start: &Start,
    ) -> Result<Option<String>, StoreError> {
        let (genesis, quota) =
            (&self.reader.input.genesis, incarnations::quota(start, &self.reader.input.genesis));
        // Under FIFO, what a higher quota once let in must not keep out the one that is next in
        // sequence.
        let is_counted =
            |incarnation: Incarnation| !genesis.fifo || incarnation == self.incarnation;
        let own = self.pending.after(decided).filter(|(_, it)| it.header.key == header.key);
        let own = own.filter(|(_, it)| is_counted(it.incarnation)).count() as u64;
        let must_follow = header.sequence.checked_sub(quota as u32).filter(|_| genesis.fifo);
        Ok(if own > quota {
            Some(format!("that makes {own} of its proposer's, and the quota is {quota}"))
        } else if let Some(sequence) = must_follow
            && !OrderKey::of_sequence(header.proposer, sequence)
                .is_ordered_by(decided, &self.reader.index)?
        {
            Some(format!("it is not among its proposer's next {quota}"))
        } else if !self.reader.checker.is_listed(header.proposer)
            && self.guests(decided) > self.guest_seats
        {
            Some(format!("all {} seats for guests were taken", limits::GUEST_PROPOSERS))
        } else {
            None
        })
    }

    fn broadcast_flaw(&self, header: &Header) -> Result<Option<String>, StoreError> {
        let (reader, id) = (self.reader, header.id());
        if !self.guarantees.quorum || !self.validator.is_always_correct() {
            return Ok(None);
        }
        let (number, digest) = (key_of(&(header.key, header.sequence)), fingerprint(id.as_bytes()));
        match reader.index.get(Table::Delivered, &number)? {
            Some(first) if first == digest => return Ok(None),
            Some(_) if self.guarantees.uniqueness => {
                return Ok(Some("reliable broadcast had delivered another with its number".into()));
            }
            _ => reader.index.set(Table::Delivered, &number, digest)?,
        }
        let mut lacking: Vec<ValidatorId> = Vec::new();
        for (place, other) in reader.validators.iter().enumerate() {
            let is_sure =
                other.is_always_correct() && !reader.input.journal.lost_power.contains(&other.name);
            if is_sure && reader.index.get(Table::Held, &key_at(place, &id))?.is_none() {
                lacking.push(other.id);
            }
        }
        let mut epochs = reader.checker.epochs.all.iter();
        let is_held = epochs.any(|it| it.is_quorum(it.power_without(lacking.iter().copied())));
        Ok((!is_held).then(|| "broadcast is reliable, and no quorum held it".into()))
    }

    fn pending_flaw(
        &self,
        header: &Header,
        decided: Height,
        offset: u64,
    ) -> Result<Option<String>, StoreError> {
        let (reader, id) = (self.reader, header.id());
        if reader.index.get(Table::Held, &key_at(self.place, &id))?.is_none_or(|held| held > offset)
        {
            return Ok(Some("it had not stored it".into()));
        }
        if OrderKey::of(&id, &reader.input.genesis).is_ordered_by(decided, &reader.index)? {
            return Ok(Some("it was ordered already".into()));
        }
        if let Some(flaw) = reader.checker.lifetime_flaw(&id, decided) {
            return Ok(Some(flaw));
        }
        let Some(start) = self.validator.incarnations.start(self.incarnation) else {
            return Ok(None);
        };
        Ok(self.quota_flaw(header, decided, start)?.or(self.broadcast_flaw(header)?))
    }

    /// Under best-effort broadcast, a payload that is stored is made pending at once, unless it is
    /// ordered. Only the next record that has a height shows how far the validator had come.
    fn check_passed_over(
        &mut self,
        record: &PayloadRecord,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let reader = self.reader;
        let is_prompt = reader.input.genesis.protocol == Protocol::Amp
            && self
                .validator
                .incarnations
                .start(self.incarnation)
                .is_some_and(|it| !it.is_reliable);
        if let Some(id) = self.just_stored.take()
            && !matches!(record, PayloadRecord::Pending { header, .. } if header.id() == id)
        {
            let ordered_at = OrderKey::of(&id, &reader.input.genesis)
                .ordered_at(&reader.index)?
                .unwrap_or(Height::MAX);
            let expired_at =
                reader.input.genesis.payload_lifetime.map(|_| id.expiry().saturating_sub(1));
            let ordered_at = ordered_at.min(expired_at.unwrap_or(Height::MAX));
            self.passed_over = self.passed_over.max(Some((ordered_at, id)));
        }
        match record {
            PayloadRecord::Carried { .. } => {}
            PayloadRecord::Held(payload) => self.just_stored = is_prompt.then(|| payload.id()),
            PayloadRecord::Pending { height, .. } | PayloadRecord::Aged { height, .. } => {
                if let Some((ordered_at, id)) = self.passed_over.take()
                    && *height < ordered_at
                    && *height <= reader.chain.height
                    && reader.can_judge(self.validator.name, *height, tally)
                {
                    self.fail(
                        Some(*height),
                        id,
                        ("had stored", "it was neither ordered nor made pending"),
                        tally,
                    );
                }
            }
        }
        Ok(())
    }

    pub fn run(mut self, tally: &mut Tally) -> Result<SavedAdmission, StoreError> {
        let (reader, validator) = (self.reader, self.validator);
        for entry in validator.payload_records() {
            let Entry { offset, time, record } = entry?;
            if let PayloadRecord::Pending { height, .. } | PayloadRecord::Aged { height, .. } =
                record
                && height > validator.until
            {
                break;
            }
            let incarnation = validator.incarnations.of_payload_record(offset);
            if let Some(start) = validator
                .incarnations
                .start(incarnation)
                .filter(|_| incarnation != self.incarnation)
            {
                self.pending.enter(incarnation);
                self.guest_seats = self.guests(start.decided).max(limits::GUEST_PROPOSERS);
                (self.incarnation, self.just_stored, self.passed_over) = (incarnation, None, None);
            }
            self.check_passed_over(&record, tally)?;
            match record {
                // Corrupt bytes are reported under `validity`.
                PayloadRecord::Held(payload) | PayloadRecord::Carried { payload, .. }
                    if validator.corrupt.contains(&payload.id()) => {}
                PayloadRecord::Held(payload) | PayloadRecord::Carried { payload, .. } => {
                    self.check_stored(&payload, tally)?
                }
                PayloadRecord::Aged { ids, .. } => {
                    for id in &ids {
                        self.pending.remove(id);
                    }
                }
                PayloadRecord::Pending { header, height } => {
                    self.pending.insert(header.clone(), height, (offset, time), reader)?;
                    if incarnation.is_none() {
                        let node = validator.name;
                        tally.not_judged(|| {
                            format!("quotas, since {node} has no starts.log for height {height}")
                        });
                    }
                    if height <= reader.chain.height
                        && reader.can_judge(validator.name, height, tally)
                    {
                        tally.checked += 1;
                        if let Some(flaw) = self.pending_flaw(&header, height, offset)? {
                            self.fail(Some(height), header.id(), ("made pending", &flaw), tally);
                        }
                    }
                }
            }
        }
        let decided: Height = validator.to.as_ref().map_or(Height::MAX, |to| to.decided);
        Ok((self.pending.save(decided), self.incarnation, self.guest_seats))
    }
}
