//! Reads the correct validators' logs side by side, and hands out one height at a time.

pub mod statuses;
pub mod validator_logs;

use std::{
    cell::RefCell,
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashSet},
};

use amp::{
    crypto::{Hash, PayloadId, Signature, Signed, Statement, ValueId},
    types::{
        Block, ConsensusMessage, Decision, Height, NodeName, Payload, PayloadRecord, Transaction,
        ValidatorId, Value, WalEntry, WalEvent,
    },
};
use amp_nodes::{
    home::Home,
    store::{BLOCKS, DECISIONS, Log, StoreError, index::Index},
};
use ed25519_dalek::VerifyingKey;

use self::{
    statuses::{Statuses, WrongStatus},
    validator_logs::{Messages, OFFSET_BITS, ValidatorLogs},
};
use super::{AuditInput, chain::Chain, checks, index::Table};

pub struct ChainReader<'a> {
    pub input: &'a AuditInput,
    pub validators: Vec<ValidatorLogs<'a>>,
    pub chain: Chain,
    /// Whether nodes may be writing, so that the logs do not all end at one moment.
    pub is_live: bool,
    pub total_power: u64,
    height: Height,
    statuses: Statuses,
    keys: Vec<Option<VerifyingKey>>,
    /// Signatures that passed at this height and at the one before.
    verified: RefCell<[HashSet<(Hash, ValidatorId, Signature)>; 2]>,
    index: RefCell<Index>,
    _scratch: Option<tempfile::TempDir>,
}

/// All that the correct validators hold for one height.
#[derive(Default)]
pub struct HeightRecords {
    pub height: Height,
    /// The distinct blocks. The first, which most validators have, is the chain's.
    pub blocks: Vec<BlockVersion>,
    pub decisions: Vec<(NodeName, Decision)>,
    /// What each really signed. A message for an earlier height is here if it was logged late.
    pub signed: Vec<(NodeName, ConsensusMessage)>,
    /// What each logged as signed by itself and is not, with the flaw. None of it is believed.
    pub forged: Vec<(NodeName, ConsensusMessage, String)>,
    /// The entries of each validator whose WAL still covers the height.
    pub wals: BTreeMap<NodeName, Vec<WalEntry>>,
}

pub struct BlockVersion {
    pub nodes: Vec<NodeName>,
    pub block: Block,
    pub hash: Hash,
    /// Those of its payloads that some correct validator holds, each with its transactions.
    pub payloads: BTreeMap<PayloadId, (Payload, Vec<(Hash, Transaction)>)>,
    pub wrong_statuses: Vec<WrongStatus>,
}

impl HeightRecords {
    /// A decision of the value that `version` says it comes from; its own validators' if possible.
    pub fn decision_of(&self, version: &BlockVersion) -> Option<&Decision> {
        let own = self.decisions.iter().find(|(node, _)| version.nodes.contains(node));
        own.or_else(|| self.decisions.iter().find(|(_, it)| it.value.id() == version.block.value))
            .map(|(_, it)| it)
    }

    /// Every value that a correct validator decided, proposed or heard proposed.
    pub fn values(&self) -> BTreeMap<ValueId, &Value> {
        let heard = self.wals.values().flatten().filter_map(|entry| match &entry.event {
            WalEvent::Heard(message) => Some(message),
            _ => None,
        });
        let proposed =
            self.signed.iter().map(|(_, it)| it).chain(heard).filter_map(|it| match it {
                ConsensusMessage::Proposal(proposed) => Some(&proposed.value),
                _ => None,
            });
        let decided = self.decisions.iter().map(|(_, it)| &it.value);
        proposed.chain(decided).map(|value| (value.id(), value)).collect()
    }

    /// The value that was decided, unless none was or several were.
    pub fn decided(&self) -> Option<&Value> {
        let (_, first) = self.decisions.first()?;
        self.decisions.iter().all(|(_, it)| it.value == first.value).then_some(&first.value)
    }

    fn add_block(&mut self, node: NodeName, block: Block) {
        match self.blocks.iter_mut().find(|version| version.block == block) {
            Some(version) => version.nodes.push(node),
            None => self.blocks.push(BlockVersion {
                nodes: vec![node],
                hash: block.hash(),
                block,
                payloads: BTreeMap::new(),
                wrong_statuses: Vec::new(),
            }),
        }
    }

    fn add_messages(
        &mut self,
        node: NodeName,
        Messages { signed, wal }: Messages,
        reader: &ChainReader,
    ) {
        for message in signed {
            let outcome = match message.author() {
                Some((by, _)) if node == by.into() => checks::message(&message, reader),
                _ => Err("it is not its own".into()),
            };
            match outcome {
                Ok(()) => self.signed.push((node, message)),
                Err(flaw) => self.forged.push((node, message, flaw)),
            }
        }
        if !wal.is_empty() {
            self.wals.insert(node, wal);
        }
    }
}

impl<'a> ChainReader<'a> {
    pub fn open(input: &'a AuditInput) -> Result<Self, StoreError> {
        let journal = &input.journal;
        let disks = input.disks.iter().filter(|(name, _)| {
            name.is_validator() && !name.twin && journal.correct_until(*name) > 0
        });
        let homes = || input.disks.iter().filter_map(|(_, disk)| disk.directory());
        let is_live = (journal.starts > 0 && journal.obligations.is_none())
            || homes().any(|home| Home(home.into()).is_running());
        // A log's length is fixed when it is opened. If the nodes are running, this order makes
        // sure that all which an opened block rests on is within the logs that are opened later.
        // An error comes again when its validator is opened.
        disks.clone().for_each(|(_, disk)| drop(Log::open(disk, &BLOCKS)));
        disks.clone().for_each(|(_, disk)| drop(Log::open(disk, &DECISIONS)));
        let mut validators: Vec<ValidatorLogs> = Vec::new();
        for (name, disk) in disks {
            match ValidatorLogs::open(*name, disk, input, is_live) {
                Err(_) if !journal.is_correct(*name) => {}
                opened => validators.push(opened?),
            }
        }
        let scratch = homes()
            .next()
            .map(|_| tempfile::tempdir())
            .transpose()
            .map_err(|cause| StoreError::Io { path: std::env::temp_dir(), cause })?;
        let members = &input.genesis.validators.members;
        let mut reader = Self {
            input,
            validators,
            chain: Chain::default(),
            is_live,
            total_power: members.iter().map(|member| member.power).sum(),
            height: 0,
            statuses: Statuses::default(),
            keys: members.iter().map(|member| checks::expand(&member.key)).collect(),
            verified: RefCell::default(),
            index: RefCell::new(Index::new(scratch.as_ref().map(|it| it.path().join("index")))),
            _scratch: scratch,
        };
        // A payload's copy is taken from the holder that stayed correct the longest.
        let mut places: Vec<usize> = (0..reader.validators.len()).collect();
        places.sort_by_key(|place| Reverse(reader.validators[*place].until));
        for place in places {
            let corrupt = reader.validators[place].index_payloads(place, &reader);
            reader.validators[place].corrupt = reader.validators[place].read(1, |_| corrupt)?;
        }
        Ok(reader)
    }

    pub fn next_height(&mut self) -> Result<Option<HeightRecords>, StoreError> {
        self.height += 1;
        let (height, is_live) = (self.height, self.is_live);
        let mut records = HeightRecords { height, ..HeightRecords::default() };
        for validator in self.validators.iter_mut().filter(|validator| !validator.has_forked) {
            let (decision, block) = validator.read(height, ValidatorLogs::next_height)?;
            records.decisions.extend(decision.map(|it| (validator.name, it)));
            if let Some(block) = block {
                validator.finalized = height;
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
                records.add_messages(validator.name, messages, self);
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
        }
        self.statuses.judge(height, &mut records.blocks);
        let is_empty =
            records.signed.is_empty() && records.forged.is_empty() && records.wals.is_empty();
        Ok(Some(records).filter(|_| !(is_past_end && is_empty)))
    }

    /// Adds a height's decision and block to the chain.
    pub fn append_to_chain(&mut self, records: HeightRecords) -> Result<(), StoreError> {
        let verified = self.verified.get_mut();
        verified.swap(0, 1);
        verified[0].clear();
        if self.follows_chain(&records) {
            let mut chain = std::mem::take(&mut self.chain);
            match records.decided() {
                Some(value) => chain.extend(value, self)?,
                None => chain.is_split = !records.decisions.is_empty(),
            }
            self.chain = chain;
        }
        let Some((chains, others)) = records.blocks.split_first() else { return Ok(()) };
        for validator in &mut self.validators {
            validator.has_forked |=
                others.iter().any(|version| version.nodes.contains(&validator.name));
        }
        let mut ids = chains.block.payloads.iter();
        ids.try_for_each(|id| self.note_first(Table::Finalized, id.as_bytes(), records.height))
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

    /// Whether at most f had turned Byzantine when `height` was decided.
    pub fn is_within_budget(&self, height: Height) -> bool {
        let correct: u64 = self.power(self.correct_at(height).map(|validator| validator.id));
        self.total_power - correct <= self.input.genesis.validators.faulty_power
    }

    pub fn recall(&self, table: Table, key: &[u8; 32]) -> Result<Option<u64>, StoreError> {
        self.index.borrow().get(&(table as u8, *key))
    }

    pub fn note(&self, table: Table, key: &[u8; 32], value: u64) -> Result<(), StoreError> {
        self.index.borrow_mut().insert((table as u8, *key), value)
    }

    /// Notes `value`, unless `key` has one already.
    pub fn note_first(&self, table: Table, key: &[u8; 32], value: u64) -> Result<(), StoreError> {
        self.recall(table, key)?.map_or_else(|| self.note(table, key, value), |_| Ok(()))
    }

    pub fn finalized_at(&self, id: &PayloadId) -> Result<Option<Height>, StoreError> {
        self.recall(Table::Finalized, id.as_bytes())
    }

    pub fn payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        self.copy(id, 0)
    }

    /// A payload, if a validator that was correct at `height` holds it.
    fn copy(&self, id: &PayloadId, height: Height) -> Result<Option<Payload>, StoreError> {
        let Some(place) = self.recall(Table::Copy, id.as_bytes())? else { return Ok(None) };
        let holder = &self.validators[(place >> OFFSET_BITS) as usize];
        Ok(match holder.payloads.read(place & ((1 << OFFSET_BITS) - 1))?.record {
            PayloadRecord::Held(payload) if height <= holder.until => Some(payload),
            _ => None,
        })
    }

    /// "payload 9f3a… from p1", as far as that is known.
    pub fn describe(&self, id: &PayloadId) -> String {
        match self.payload(id) {
            Ok(Some(payload)) => format!("payload {} from {}", id.short(), payload.header.proposer),
            _ => format!("payload {}", id.short()),
        }
    }

    pub fn is_signed_by<T: Statement>(&self, validator: ValidatorId, signed: &Signed<T>) -> bool {
        let entry = (signed.digest(&self.input.genesis.chain_id), validator, signed.signature);
        let mut verified = self.verified.borrow_mut();
        let key = self.keys.get(usize::from(validator.0)).and_then(Option::as_ref);
        if verified[0].contains(&entry) {
            return true;
        }
        let is_valid = verified[1].contains(&entry)
            || key.is_some_and(|key| checks::verifies(key, &entry.0, &entry.2));
        if is_valid {
            verified[0].insert(entry);
        }
        is_valid
    }

    pub fn is_quorum(&self, power: u64) -> bool {
        3 * power > 2 * self.total_power
    }

    /// The power of `validators`, each counted once.
    pub fn power(&self, validators: impl IntoIterator<Item = ValidatorId>) -> u64 {
        let distinct: BTreeSet<ValidatorId> = validators.into_iter().collect();
        distinct
            .into_iter()
            .filter_map(|it| self.input.genesis.validators.get(it))
            .map(|it| it.power)
            .sum()
    }
}
