//! Reads the correct validators' logs side by side, and hands out one height at a time.

mod height;
mod openings;
mod payload_survey;
mod position;
mod proposer_log;
mod saved;
mod statuses;
mod stream;
mod validator_logs;
mod wal_survey;

use std::cmp::Reverse;

use amp::{
    crypto::PayloadId,
    types::{Height, NodeName, Payload},
};
use amp_nodes::{
    home::Home,
    store::{BLOCKS, DECISIONS, Log, SHARES, SNAPSHOTS, StoreError},
};

use self::{payload_survey::OFFSET_BITS, statuses::Statuses};
use super::{
    chain::Chain,
    checks::Checker,
    epochs::Epoch,
    index::{ScratchIndex, Table, fingerprint, key_of_height},
    input::AuditInput,
    memory::Memory,
    report::Tally,
};

pub use self::{
    height::{BlockVersion, Content, HeightRecords, LateRecord},
    position::Goal,
    proposer_log::ProposerLog,
    saved::SavedReader,
    statuses::lifetime_bar,
    validator_logs::{Records, ValidatorLogs},
};

pub struct ChainReader<'a> {
    pub input: &'a AuditInput,
    pub validators: Vec<ValidatorLogs<'a>>,
    /// The correct ones.
    pub proposers: Vec<ProposerLog<'a>>,
    pub chain: Chain,
    /// The height of the checkpoint that this pass goes on from, or 0.
    pub resumed: Height,
    pub goal: Goal,
    /// Whether nodes may be writing, so that the logs do not all end at one moment.
    pub is_live: bool,
    pub checker: Checker<'a>,
    pub index: ScratchIndex,
    height: Height,
    statuses: Statuses,
    memory: Memory,
}

impl<'a> ChainReader<'a> {
    pub fn open(
        checker: Checker<'a>,
        mut saved: SavedReader,
        goal: Goal,
    ) -> Result<Self, StoreError> {
        let (input, journal) = (checker.input, &checker.input.journal);
        let disks = input.disks.iter().filter(|(name, _)| {
            name.is_validator() && !name.twin && journal.correct_until(*name) > 0
        });
        let homes = || input.disks.iter().filter_map(|(_, disk)| disk.directory());
        let is_live = goal != Goal::End
            || (journal.starts > 0 && journal.obligations.is_none())
            || homes().any(|home| Home(home.into()).is_running());
        // A log's length is fixed when it is opened. If the nodes are running, this order makes
        // sure that all which an opened block rests on is within the logs that are opened later.
        // An error comes again when its validator is opened.
        let with_snapshots = disks.clone().filter(|_| input.genesis.snapshot_interval.is_some());
        with_snapshots.for_each(|(_, disk)| drop(Log::open(disk, &SNAPSHOTS)));
        disks.clone().for_each(|(_, disk)| drop(Log::open(disk, &BLOCKS)));
        let sealed = disks.clone().filter(|_| input.genesis.sealing.is_some());
        sealed.for_each(|(_, disk)| drop(Log::open(disk, &SHARES)));
        disks.clone().for_each(|(_, disk)| drop(Log::open(disk, &DECISIONS)));
        let mut validators: Vec<ValidatorLogs> = Vec::new();
        for (name, disk) in disks {
            let (from, span) =
                (saved.validators.remove(name).unwrap_or_default(), (saved.chain.height, goal));
            match ValidatorLogs::open((*name, disk), input, from, span, is_live) {
                Err(_) if !journal.is_correct(*name) => {}
                opened => validators.push(opened?),
            }
        }
        let mut reader = Self {
            input,
            validators,
            proposers: Vec::new(),
            resumed: saved.chain.height,
            height: saved.chain.height,
            chain: saved.chain,
            goal,
            is_live,
            checker,
            index: ScratchIndex::new(homes().next().is_some())?,
            statuses: saved.statuses,
            memory: saved.memory,
        };
        reader.checker.epochs.resume(saved.epochs);
        reader.memory.recall(&input.genesis, &mut reader.index);
        // A payload's copy is taken from the holder that stayed correct the longest.
        let mut places: Vec<usize> = (0..reader.validators.len()).collect();
        places.sort_by_key(|place| Reverse(reader.validators[*place].until));
        for place in places {
            let (validator, first) = (&mut reader.validators[place], reader.resumed + 1);
            validator.read(first, |it| it.index_payloads(place, &reader.checker, &reader.index))?;
            validator.read(first, |it| it.index_openings(place, &reader.index))?;
        }
        for (name, disk) in
            input.disks.iter().filter(|it| !it.0.is_validator() && journal.is_correct(it.0))
        {
            let mut log =
                ProposerLog::open(*name, disk, saved.proposers.get(name).copied().unwrap_or(0))?;
            if goal.limit().is_some() || journal.lost_power.contains(name) {
                log.survey(goal.limit(), &reader.index)?;
            }
            reader.proposers.push(log);
        }
        Ok(reader)
    }

    pub fn next_height(&mut self) -> Result<Option<HeightRecords>, StoreError> {
        if self.goal == Goal::Checkpoint(self.height) {
            return Ok(None);
        }
        self.height += 1;
        let (height, is_live) = (self.height, self.is_live);
        let mut records = HeightRecords { height, ..HeightRecords::default() };
        for validator in self.validators.iter_mut().filter(|validator| !validator.has_forked) {
            let late =
                validator.read(height, |it| it.take_late(height, &self.checker, &self.index))?;
            records.late.extend(late);
            let (decision, block) = validator.read(height, |it| it.take_height(height))?;
            records.decisions.extend(decision.map(|it| (validator.name, it)));
            if let Some(block) = block {
                records.add_block(validator.name, block);
            }
        }
        // Past the last decision, whatever was signed comes in one last set of records.
        let is_past_end = records.blocks.is_empty() && records.decisions.is_empty();
        let last: Height = if is_past_end { Height::MAX } else { height };
        for place in 0..self.validators.len() {
            let validator = &mut self.validators[place];
            if !(is_past_end && validator.has_forked) {
                let messages = validator.read(height, |it| it.messages_to(last, is_live))?;
                records.add_messages(validator.name, messages, &self.checker);
            }
        }
        records.blocks.sort_by_key(|version| Reverse(version.nodes.len()));
        for version in &mut records.blocks {
            for id in &version.block.payloads {
                let Some(payload) = self.copy(id, height)? else { continue };
                let transactions = payload.transactions().unwrap_or_default();
                let transactions = transactions.into_iter().map(|it| (it.hash(), it));
                version.payloads.insert(*id, (payload, transactions.collect()));
            }
            self.open_sealed(height, version)?;
        }
        self.statuses.judge(height, &mut records.blocks);
        let is_empty = records.signed.is_empty()
            && records.forged.is_empty()
            && records.wals.is_empty()
            && records.late.is_empty();
        Ok(Some(records).filter(|_| !(is_past_end && is_empty)))
    }

    /// Whether the heights have run out, though a validator that fetched a snapshot has later ones.
    pub fn has_skipped_heights(&mut self) -> bool {
        let is_cut_short = self.goal != Goal::Checkpoint(self.chain.height) && !self.has_forked();
        is_cut_short && self.validators.iter_mut().any(|it| it.is_always_correct() && it.has_more())
    }

    /// Whether `node`'s record of `height` can be judged. If it comes too late for that, that is noted.
    pub fn can_judge(&self, node: NodeName, height: Height, tally: &mut Tally) -> bool {
        let is_too_late = Memory::may_lack(height, self.resumed, self.input.retain);
        if is_too_late {
            tally.not_judged(|| {
                format!("what {node} had pending at height {height}, far behind the others")
            });
        }
        !is_too_late
    }

    /// Whether no later pass will count again what this one finds outside the heights.
    pub fn is_last_pass(&self) -> bool {
        self.goal.limit().is_none()
    }

    /// Adds a height's decision and block to the chain.
    pub fn append_to_chain(&mut self, records: HeightRecords) -> Result<(), StoreError> {
        self.checker.next_height();
        if self.follows_chain(&records) {
            match records.decided() {
                Some(value) => self.chain.extend(value, &self.checker, &self.index)?,
                None => self.chain.is_split = !records.decisions.is_empty(),
            }
        }
        // After a fork, the sets are those of the side that is read on.
        let chains = records.blocks.first().and_then(|version| records.decision_of(version));
        if let Some(decision) = chains.or(records.decisions.first().map(|(_, it)| it)) {
            self.checker.epochs.extend(records.height, &decision.value);
        }
        let Some((chains, others)) = records.blocks.split_first() else { return Ok(()) };
        for validator in &mut self.validators {
            validator.has_forked |=
                others.iter().any(|version| version.nodes.contains(&validator.name));
        }
        self.index.set(
            Table::Block,
            &key_of_height(records.height),
            fingerprint(chains.hash.as_bytes()),
        )?;
        if !self.is_last_pass() {
            self.remember(&records)?;
        }
        let mut ids = chains.block.payloads.iter();
        ids.try_for_each(|id| {
            self.index.set_if_absent(Table::Finalized, id.as_bytes(), records.height)
        })
    }

    /// Whether all correct validators decided alike at every height before this one.
    pub fn follows_chain(&self, records: &HeightRecords) -> bool {
        records.height == self.chain.height + 1
    }

    pub fn has_forked(&self) -> bool {
        self.validators.iter().any(|validator| validator.has_forked)
    }

    /// The validators that were still correct when `height` was decided.
    pub fn correct_at(&self, height: Height) -> impl Iterator<Item = &ValidatorLogs<'a>> {
        self.validators.iter().filter(move |validator| height <= validator.until)
    }

    pub fn always_correct(&self) -> impl Iterator<Item = &ValidatorLogs<'a>> {
        self.correct_at(Height::MAX)
    }

    /// Whether at most f of `epoch` had turned Byzantine when `height` was decided.
    pub fn is_epoch_within_budget(&self, epoch: &Epoch, height: Height) -> bool {
        epoch.power_without(self.correct_at(height).map(|validator| validator.id)) <= epoch.f()
    }

    /// Whether that holds of each epoch so far. One that turned after the handoff from an epoch
    /// does not count against it.
    pub fn is_within_budget(&self, height: Height) -> bool {
        let epochs = &self.checker.epochs.all;
        let ends = epochs.iter().skip(1).map(|next| next.handoff).chain([None]);
        let mut spans = epochs.iter().zip(ends.map(|end| end.unwrap_or(Height::MAX)));
        spans.all(|(epoch, end)| self.is_epoch_within_budget(epoch, height.min(end)))
    }

    pub fn finalized_at(&self, id: &PayloadId) -> Result<Option<Height>, StoreError> {
        self.index.get(Table::Finalized, id.as_bytes())
    }

    pub fn payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        self.copy(id, 0)
    }

    /// A payload, if a validator that was correct at `height` holds it.
    fn copy(&self, id: &PayloadId, height: Height) -> Result<Option<Payload>, StoreError> {
        let Some(place) = self.index.get(Table::Copy, id.as_bytes())? else { return Ok(None) };
        let holder = &self.validators[(place >> OFFSET_BITS) as usize];
        let entry = holder.payloads.read(place & ((1 << OFFSET_BITS) - 1))?;
        Ok(entry.and_then(|it| it.record.payload().cloned()).filter(|_| height <= holder.until))
    }

    /// "payload 9f3a… from p1", as far as that is known.
    pub fn describe(&self, id: &PayloadId) -> String {
        match self.payload(id) {
            Ok(Some(payload)) => format!("payload {} from {}", id.short(), payload.header.proposer),
            _ => format!("payload {}", id.short()),
        }
    }
}
