//! The records of one height, as properties see them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use amp::{
    crypto::{Hash, PayloadId, ValueId},
    types::{
        Block, ConsensusMessage, Decision, Height, NodeName, Payload, Receipt, Transaction, Value,
        WalEntry, WalEvent,
    },
};

use crate::{
    audit::{checks::Checker, report::Violation},
    console::list,
};

/// A validator's messages, up to some height.
#[derive(Default)]
pub struct Messages {
    pub signed: Vec<ConsensusMessage>,
    /// When it logged each of those, in milliseconds.
    pub signed_ms: Vec<u128>,
    pub wal: Vec<WalEntry>,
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
    /// The times, in milliseconds, at which each logged those. No step can skew a log's clock.
    pub signed_ms: BTreeSet<(NodeName, u128)>,
    /// What each logged as signed by itself and is not, with the flaw. None of it is believed.
    pub forged: Vec<(NodeName, ConsensusMessage, String)>,
    /// The entries of each validator whose WAL still covers the height.
    pub wals: BTreeMap<NodeName, Vec<WalEntry>>,
    /// What validators logged for earlier heights after those were read: they were behind, or wiped.
    pub late: Vec<LateRecord>,
}

/// A decision or a block, as it compares with the chain's.
pub struct LateRecord {
    pub node: NodeName,
    pub height: Height,
    pub what: &'static str,
    /// It is unknown once the auditor has forgotten the height.
    pub is_chains: Option<bool>,
}

/// One block of a height, and the validators that finalized it.
pub struct BlockVersion {
    pub nodes: Vec<NodeName>,
    pub block: Block,
    pub hash: Hash,
    /// Those of its payloads that some correct validator holds, each with its transactions.
    /// A sealed one that opens to something valid is here as that, under its ciphertext's hash.
    pub payloads: BTreeMap<PayloadId, (Payload, Vec<(Hash, Transaction)>)>,
    /// What each sealed transaction holds, by the hash of its ciphertext.
    pub contents: HashMap<Hash, Content>,
    pub wrong_statuses: Vec<WrongStatus>,
    /// The validators whose logs do not bear out their opening of it, each with the flaw.
    pub wrong_openings: Vec<(NodeName, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// It cannot run at this height, or no validator has logged shares that open it.
    Unopened,
    Invalid,
    /// A transaction with this hash.
    Valid(Hash),
}

impl BlockVersion {
    pub fn new(node: NodeName, block: Block) -> Self {
        Self {
            nodes: vec![node],
            hash: block.hash(),
            block,
            payloads: BTreeMap::new(),
            contents: HashMap::new(),
            wrong_statuses: Vec::new(),
            wrong_openings: Vec::new(),
        }
    }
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

    pub(super) fn add_block(&mut self, node: NodeName, block: Block) {
        match self.blocks.iter_mut().find(|version| version.block == block) {
            Some(version) => version.nodes.push(node),
            None => self.blocks.push(BlockVersion::new(node, block)),
        }
    }

    pub(super) fn add_messages(
        &mut self,
        node: NodeName,
        Messages { signed, signed_ms, wal }: Messages,
        checker: &Checker,
    ) {
        self.signed_ms.extend(signed_ms.into_iter().map(|ms| (node, ms)));
        for message in signed {
            let outcome = match message.author() {
                Some((by, _)) if node == by.into() => checker.message(&message),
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

/// A transaction that ran though it must not, or was passed over for a reason that does not hold.
pub struct WrongStatus {
    pub(super) height: Height,
    pub receipt: Receipt,
    pub(super) why: String,
}

impl WrongStatus {
    /// `describe` names a payload.
    pub fn violation(
        &self,
        version: &BlockVersion,
        describe: impl Fn(&PayloadId) -> String,
    ) -> Violation {
        let Self { height, receipt, why } = self;
        let payload = version.block.payloads.get(receipt.payload as usize);
        let of = payload.map(|id| format!(" of {}", describe(id))).unwrap_or_default();
        let message = format!(
            "at height {height}, {} gave transaction {}{of} the status {}, though {why}",
            list(&version.nodes),
            receipt.hash.short(),
            receipt.status
        );
        Violation::new(*height, &version.nodes, message).about(payload.copied())
    }
}
