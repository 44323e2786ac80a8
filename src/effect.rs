//! What a state machine asks of its host, and what it may read from it.
//!
//! The host performs effects in order, and finishes each before the next. That is what keeps a
//! signed message from leaving before the log that holds it is durable.

pub use crate::time::Time;
use std::sync::Arc;

use bytes::Bytes;

use crate::{
    crypto::{PayloadId, Point, ValueId},
    gossip::Message,
    sealing::OpeningJob,
    types::{
        BatchId, Certificate, ChainState, Decision, Evidence, Height, Manifest, NodeName, Opening,
        Payload, PayloadRecord, ShareRecord, SnapshotBase, SnapshotId, SnapshotOffer, Stamp,
        WalEntry,
    },
};

/// Each role has its own records `R`, logs `L` and jobs `J`. The defaults are a validator's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "most are messages, which a box would only slow")]
pub enum Effect<R = Record, L = Log, J = Job> {
    Send {
        to: Vec<NodeName>,
        message: Message,
    },
    Append(R),
    /// Make all that was appended to the log durable.
    Sync(L),
    /// Do the job away from consensus, and report back.
    Delegate(J),
    Note(Note),
    /// A message from this peer was turned down.
    Refused(NodeName, Refusal),
    /// An invariant of the machine's own is broken, for this reason. The node must stop.
    Fail(String),
}

/// What a validator writes down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Wal(WalEntry),
    Payload(PayloadRecord),
    /// A decision, with the payloads that it orders.
    Decision(Decision, Vec<PayloadId>),
    Evidence(Evidence),
    Shares(ShareRecord),
    /// A decision that adopts an epoch. It is never pruned, since light clients need each one.
    Adoption(Decision),
    /// `height` is decided, and has a snapshot. What is logged from here on must not depend on what
    /// was logged before, so each payload that waits is named, with since when it is pending.
    Mark {
        height: Height,
        waiting: Vec<(PayloadId, Option<Height>)>,
    },
    /// This stored payload waits again, so it must outlast the heights during which it came.
    Revived(PayloadId),
    /// Neither this validator nor a peer that it waits for needs this height, or an earlier one.
    Prune(Height),
    /// The snapshot of this height is of no more use.
    DropSnapshot(Height),
}

/// A validator's logs whose durability the protocol depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Log {
    Wal,
    Payloads,
    Decisions,
}

/// Work that must not hold up a validator's votes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Job {
    /// Run the application's check.
    Check(Payload),
    /// Make or combine the shares of sealed transactions.
    Open(OpeningJob),
    /// Sort and execute a height. The host first makes durable the openings that it rests on, since
    /// after a handoff nobody could make them again.
    Finalize(Ordered),
    /// Store a peer's snapshot, and give the finalizer its state. It waits its turn behind heights.
    Install(Arc<Fetched>),
}

/// A snapshot from peers, of which every byte is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetched {
    pub offer: SnapshotOffer,
    pub chain: ChainState,
    /// For a proposer, it ends with the chunk in which `chain` does.
    pub body: Vec<u8>,
}

/// A decided height, and the payloads that make its block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ordered {
    pub height: Height,
    pub value: ValueId,
    pub stamp: Option<Stamp>,
    pub payloads: Vec<PayloadId>,
    /// The key of each sealed transaction in them that may run, once those are opened.
    pub keys: Vec<Point>,
    /// It is there if a snapshot is to be taken after this height.
    pub snapshot: Option<Arc<SnapshotBase>>,
}

/// Something worth counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Note {
    /// A round above 0 began.
    LaterRound,
    /// A value was proposed again, on the strength of an earlier polka.
    Reproposed,
    /// A value that this validator assembled was decided.
    Assembled,
    /// A height was resumed from the WAL.
    Replayed,
    /// Replay did not lead back to what was signed, so the validator sits out the height.
    Passive,
    /// A height was learned from a peer's decision.
    Synced,
    /// A consensus message was sent again because a peer lacked it.
    Repaired,
    /// A payload of a decided height was fetched.
    Retrieved,
    /// A payload became pending.
    Delivered,
    /// A payload that lacks attestations was offered to the other validators.
    Rebroadcast,
    /// A pending payload aged out.
    Aged,
    /// A proposer was blocked for a payload that the application turned down.
    Blocked,
    /// A proposer cut a payload.
    Cut,
    /// A proposer offered a payload again.
    Resent,
    /// Under the baseline, a block's parts stopped coming before it was whole.
    PartsOverdue,
    /// At its start, the node cut a record that was left half written off a log.
    TornLog,
    /// At its start, the node cut a log at sectors that were never written.
    ZeroedLog,
    /// A batch of sealed transactions was opened.
    Opened,
    /// A peer was asked for shares.
    SharesWanted,
    /// The key shares that the operator dealt to this validator do not match their public keys.
    UnusableKeyShares,
    /// A snapshot was written.
    Snapshot,
    /// At its start, the validator went on from a snapshot of its own.
    Resumed,
    /// At its start, the validator passed over a snapshot that was damaged or unfinished.
    DamagedSnapshot,
    /// The node took a snapshot from its peers in the place of heights that they had pruned.
    StateSynced,
    /// A segment of a log was deleted.
    Pruned,
    /// A proposer cut the transactions of an expired payload again.
    Renewed,
    /// A payload was put together from its stripes.
    Joined,
    /// A proposer gave a stripe that had been withheld to another relay.
    DealtAgain,
}

/// Why a message was turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    Malformed,
    TooLarge,
    UnknownSigner,
    BadSignature,
    WrongAssembler,
    InvalidExtension,
    RepeatedSigner,
    ShortQuorum,
    WrongHeight,
    WrongValue,
    /// An authentic proposal whose value is no valid certificate.
    InvalidProposal,
    /// An answer to a catch-up request that does not prove what it claims.
    InvalidDecision,
    InvalidPayload,
    FalseEvidence,
    /// Too many heights or rounds ahead, or more than there is room to keep.
    TooFarAhead,
    OverQuota,
    BlockedProposer,
    /// The peer has asked for more than its share of the archive.
    OverBudget,
    /// A change of the validator set that the operator did not sign, or that makes no set.
    InvalidChange,
    /// A change that is for another epoch than the next, or that comes while one is open.
    UntimelyChange,
    /// A proposer is shown a later decision, and not the epochs that were adopted before it.
    MissingEpoch,
    /// Signed shares whose proof fails.
    FalseShares,
    /// Signed shares for other ciphertexts than those of their batch.
    StrayShares,
    /// A payload whose last height has passed.
    ExpiredPayload,
    /// A snapshot that no decision vouches for, or a chunk that is not of its manifest.
    FalseSnapshot,
    /// A stripe that does not belong to its signed header, or not with the others of that header.
    FalseStripe,
}

/// What a validator has stored. It reflects every effect returned by earlier calls.
pub trait Archive {
    fn decision(&self, height: Height) -> Option<Decision>;
    fn payload(&self, id: &PayloadId) -> Option<Payload>;
    fn holds(&self, id: &PayloadId) -> bool;
    /// Whether any height that is kept orders `id`.
    fn is_ordered(&self, id: &PayloadId) -> bool;
    fn opening(&self, batch: BatchId) -> Option<Opening>;
    /// The first height from which it holds every decision and block, as far as it has come.
    fn oldest(&self) -> Height;
    /// The manifest of its snapshot of `height`, with a commit of that height.
    fn snapshot(&self, height: Height) -> Option<(Manifest, Certificate)>;
    fn chunk(&self, snapshot: SnapshotId, index: u32) -> Option<Bytes>;
}

/// The effects of one input, in order.
pub(crate) struct Effects<R = Record, L = Log, J = Job>(pub Vec<Effect<R, L, J>>);

impl<R, L, J> Default for Effects<R, L, J> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<R, L, J> Effects<R, L, J> {
    pub fn push(&mut self, effect: Effect<R, L, J>) {
        self.0.push(effect);
    }

    pub fn send(&mut self, to: Vec<NodeName>, message: Message) {
        if !to.is_empty() {
            self.push(Effect::Send { to, message });
        }
    }

    pub fn append(&mut self, record: R) {
        self.push(Effect::Append(record));
    }

    pub fn note(&mut self, note: Note) {
        self.push(Effect::Note(note));
    }
}

impl Effects {
    /// Whether these effects store a payload, which the archive does not show until they are done.
    pub fn stores(&self, id: &PayloadId) -> bool {
        self.stored(id).is_some()
    }

    pub fn stored(&self, id: &PayloadId) -> Option<&Payload> {
        self.0.iter().find_map(|effect| match effect {
            Effect::Append(Record::Payload(PayloadRecord::Held(it))) if it.id() == *id => Some(it),
            _ => None,
        })
    }
}
