//! Reads the correct validators' logs side by side, and hands out one height at a time.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashSet},
    iter::Peekable,
};

use amp::{
    crypto::{ExpandedKey, Hash, PayloadId, Signature, Signed, Statement},
    types::{
        Block, ConsensusMessage, Decision, Height, NodeName, Payload, PayloadRecord, Transaction,
        ValidatorId, WalEvent,
    },
};
use amp_nodes::{
    home::Home,
    store::{
        BLOCKS, DECISIONS, Disk, Log, PAYLOADS, SIGNED, StoreError, WAL,
        index::{Index, Key},
        log::Reader,
    },
};

use super::Case;

/// What the scratch index maps a key to.
#[derive(Clone, Copy)]
pub enum Memo {
    /// Which witness holds an intact copy of a payload, and at which offset.
    Copy,
    /// That some witness aged a payload out at a height; see [`aged_key`].
    Aged,
    /// The height at which a payload was first finalized.
    Finalized,
    /// A digest of what a validator signed for one step.
    Signed,
}

pub fn aged_key(id: &PayloadId, height: Height) -> [u8; 32] {
    *Hash::of("audit", &(id, height)).as_bytes()
}

const OFFSET_BITS: u32 = 56;

pub struct Walk<'a> {
    pub case: &'a Case,
    pub witnesses: Vec<Witness<'a>>,
    height: Height,
    keys: Vec<Option<ExpandedKey>>,
    /// Signatures that passed at this height and at the one before.
    verified: RefCell<[HashSet<(Hash, ValidatorId, Signature)>; 2]>,
    index: RefCell<Index>,
    _scratch: Option<tempfile::TempDir>,
}

/// A correct validator.
pub struct Witness<'a> {
    pub name: NodeName,
    pub disk: &'a Disk,
    pub finalized: Height,
    /// The payloads of its own whose bytes do not match their header.
    pub spoilt: Vec<PayloadId>,
    /// Whether it left the chain that the others are on. Its later heights are not read.
    has_forked: bool,
    blocks: Reader<Block>,
    decisions: Reader<Decision>,
    payloads: Log<PayloadRecord>,
    signed: Peekable<Reader<ConsensusMessage>>,
    /// Signed messages in the WAL. After a power loss, the last of them are nowhere else.
    in_wal: Vec<ConsensusMessage>,
}

/// All that the correct validators hold for one height.
pub struct Level {
    pub height: Height,
    /// The distinct blocks. The first, which most validators have, is the chain's.
    pub blocks: Vec<Version>,
    pub decisions: Vec<(NodeName, Decision)>,
    /// What each signed. A message for an earlier height is here if it was logged late.
    pub signed: Vec<(NodeName, ConsensusMessage)>,
}

pub struct Version {
    pub nodes: Vec<NodeName>,
    pub block: Block,
    pub hash: Hash,
    /// Those of its payloads that some correct validator holds, each with its transactions.
    pub payloads: BTreeMap<PayloadId, (Payload, Vec<(Hash, Transaction)>)>,
}

impl Level {
    /// A decision of the value that `version` says it comes from; its own validators' if possible.
    pub fn decision_of(&self, version: &Version) -> Option<&Decision> {
        let own = self.decisions.iter().find(|(node, _)| version.nodes.contains(node));
        own.or_else(|| self.decisions.iter().find(|(_, it)| it.value.id() == version.block.value))
            .map(|(_, it)| it)
    }
}

impl<'a> Walk<'a> {
    pub fn open(case: &'a Case) -> Result<Self, StoreError> {
        let correct = case
            .disks
            .iter()
            .filter(|(name, _)| name.is_validator() && !name.twin && case.facts.is_correct(*name));
        // A log's length is fixed when it is opened. If the nodes are running, this order makes
        // sure that all which an opened block rests on is within the logs that are opened later.
        correct.clone().try_for_each(|(_, disk)| Log::open(disk, &BLOCKS).map(drop))?;
        correct.clone().try_for_each(|(_, disk)| Log::open(disk, &DECISIONS).map(drop))?;
        let is_on_disk = case.disks.iter().any(|(_, disk)| disk.directory().is_some());
        let scratch = is_on_disk
            .then(tempfile::tempdir)
            .transpose()
            .map_err(|cause| StoreError::Io { path: std::env::temp_dir(), cause })?;
        let mut walk = Self {
            case,
            witnesses: correct
                .map(|(name, disk)| Witness::open(*name, disk))
                .collect::<Result<_, _>>()?,
            height: 0,
            keys: case
                .genesis
                .validators
                .members
                .iter()
                .map(|it| ExpandedKey::new(&it.key))
                .collect(),
            verified: RefCell::default(),
            index: RefCell::new(Index::new(scratch.as_ref().map(|it| it.path().join("index")))),
            _scratch: scratch,
        };
        (0..walk.witnesses.len()).try_for_each(|place| walk.index_payloads(place))?;
        Ok(walk)
    }

    fn index_payloads(&mut self, place: usize) -> Result<(), StoreError> {
        for entry in self.witnesses[place].payloads.reader() {
            let entry = entry?;
            match entry.record {
                PayloadRecord::Held(payload)
                    if Payload::hash_body(&payload.body) != payload.header.body_hash =>
                {
                    self.witnesses[place].spoilt.push(payload.id());
                }
                PayloadRecord::Held(payload)
                    if self.recall(Memo::Copy, payload.id().as_bytes())?.is_none() =>
                {
                    self.note(
                        Memo::Copy,
                        payload.id().as_bytes(),
                        (place as u64) << OFFSET_BITS | entry.offset,
                    )?;
                }
                PayloadRecord::Aged { ids, height } => {
                    ids.iter()
                        .try_for_each(|id| self.note(Memo::Aged, &aged_key(id, height), 1))?;
                }
                PayloadRecord::Held(_) | PayloadRecord::Pending { .. } => {}
            }
        }
        Ok(())
    }

    pub fn next_level(&mut self) -> Result<Option<Level>, StoreError> {
        self.height += 1;
        let height = self.height;
        let mut level =
            Level { height, blocks: Vec::new(), decisions: Vec::new(), signed: Vec::new() };
        for witness in &mut self.witnesses {
            if !witness.has_forked {
                level.decisions.extend(
                    witness.decisions.next().transpose()?.map(|it| (witness.name, it.record)),
                );
                if let Some(block) = witness.blocks.next().transpose()?.map(|it| it.record) {
                    witness.finalized = height;
                    match level.blocks.iter_mut().find(|version| version.block == block) {
                        Some(version) => version.nodes.push(witness.name),
                        None => level.blocks.push(Version {
                            nodes: vec![witness.name],
                            hash: block.hash(),
                            block,
                            payloads: BTreeMap::new(),
                        }),
                    }
                }
            }
        }
        // Past the last decision, whatever was signed comes in one last level.
        let is_past_end = level.blocks.is_empty() && level.decisions.is_empty();
        let is_due = |message: &ConsensusMessage| is_past_end || message.height() <= height;
        for witness in
            self.witnesses.iter_mut().filter(|witness| !(is_past_end && witness.has_forked))
        {
            while let Some(entry) =
                witness.signed.next_if(|it| it.as_ref().map_or(true, |it| is_due(&it.record)))
            {
                level.signed.push((witness.name, entry?.record));
            }
            let due = witness.in_wal.partition_point(is_due);
            level.signed.extend(witness.in_wal.drain(..due).map(|message| (witness.name, message)));
        }
        level.blocks.sort_by_key(|version| std::cmp::Reverse(version.nodes.len()));
        for version in &mut level.blocks {
            for id in &version.block.payloads {
                let Some(payload) = self.payload(id)? else { continue };
                let transactions = payload
                    .transactions()
                    .unwrap_or_default()
                    .into_iter()
                    .map(|it| (it.hash(), it));
                version.payloads.insert(*id, (payload, transactions.collect()));
            }
        }
        Ok(Some(level).filter(|level| !is_past_end || !level.signed.is_empty()))
    }

    /// Adds the level's block to the chain.
    pub fn remember(&mut self, level: Level) -> Result<(), StoreError> {
        let verified = self.verified.get_mut();
        verified.swap(0, 1);
        verified[0].clear();
        let Some((chains, others)) = level.blocks.split_first() else { return Ok(()) };
        for witness in &mut self.witnesses {
            witness.has_forked |=
                others.iter().any(|version| version.nodes.contains(&witness.name));
        }
        for id in &chains.block.payloads {
            if self.finalized_at(id)?.is_none() {
                self.note(Memo::Finalized, id.as_bytes(), level.height)?;
            }
        }
        Ok(())
    }

    pub fn has_forked(&self) -> bool {
        self.witnesses.iter().any(|witness| witness.has_forked)
    }

    pub fn recall(&self, memo: Memo, key: &[u8; 32]) -> Result<Option<u64>, StoreError> {
        self.index.borrow().get(&(memo as u8, *key))
    }

    pub fn note(&self, memo: Memo, key: &[u8; 32], value: u64) -> Result<(), StoreError> {
        let key: Key = (memo as u8, *key);
        self.index.borrow_mut().insert(key, value)
    }

    pub fn finalized_at(&self, id: &PayloadId) -> Result<Option<Height>, StoreError> {
        self.recall(Memo::Finalized, id.as_bytes())
    }

    pub fn payload(&self, id: &PayloadId) -> Result<Option<Payload>, StoreError> {
        let Some(place) = self.recall(Memo::Copy, id.as_bytes())? else { return Ok(None) };
        let log = &self.witnesses[(place >> OFFSET_BITS) as usize].payloads;
        Ok(match log.read(place & ((1 << OFFSET_BITS) - 1))?.record {
            PayloadRecord::Held(payload) => Some(payload),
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
        let entry = (signed.digest(&self.case.genesis.chain_id), validator, signed.signature);
        let mut verified = self.verified.borrow_mut();
        let key = self.keys.get(usize::from(validator.0)).and_then(Option::as_ref);
        let is_valid = verified.iter().any(|it| it.contains(&entry))
            || key.is_some_and(|key| key.verifies(&entry.0, &entry.2));
        if is_valid {
            verified[0].insert(entry);
        }
        is_valid
    }

    /// The power of `validators`, each counted once.
    pub fn power(&self, validators: impl IntoIterator<Item = ValidatorId>) -> u64 {
        let distinct: HashSet<ValidatorId> = validators.into_iter().collect();
        distinct
            .into_iter()
            .filter_map(|it| self.case.genesis.validators.get(it))
            .map(|it| it.power)
            .sum()
    }
}

impl<'a> Witness<'a> {
    fn open(name: NodeName, disk: &'a Disk) -> Result<Self, StoreError> {
        let signed = Log::open(disk, &SIGNED)?.reader().peekable();
        let mut in_wal: Vec<ConsensusMessage> = Vec::new();
        for entry in Log::open(disk, &WAL)?.reader() {
            let event = match entry {
                // A running node may start its WAL over as we read, having recorded all in it.
                Err(_) if disk.directory().is_some_and(|it| Home(it.into()).is_running()) => break,
                entry => entry?.record.event,
            };
            if let WalEvent::Signed(message) = event {
                in_wal.push(message);
            }
        }
        in_wal.sort_by_key(ConsensusMessage::height);
        Ok(Self {
            name,
            disk,
            finalized: 0,
            spoilt: Vec::new(),
            has_forked: false,
            blocks: Log::open(disk, &BLOCKS)?.reader(),
            decisions: Log::open(disk, &DECISIONS)?.reader(),
            payloads: Log::open(disk, &PAYLOADS)?,
            signed,
            in_wal,
        })
    }
}
