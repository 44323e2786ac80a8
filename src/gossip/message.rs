//! The messages on the wire, and their limits.

use std::{
    io::{self, Read, Write},
    sync::Arc,
};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{
    codec::{self, malformed},
    crypto::{PayloadId, PublicKey, Signed, Statement, ValueId},
    limits, stripes,
    types::{
        BatchId, Change, ConsensusMessage, Decision, EpochNumber, Evidence, Height, Lack, NodeSet,
        Payload, ProposerId, Round, SignedShares, SnapshotId, SnapshotOffer, Step, Stripe,
        ValidatorId,
    },
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    Consensus(ConsensusMessage),
    Summary(Summary),
    Payload(Payload),
    /// The sender holds these payloads.
    Offer(Vec<PayloadId>),
    /// The sender asks for these payloads.
    Want(Vec<PayloadId>),
    /// The sender asks for the decisions from this height on, or for the latest one.
    CatchUp(Option<Height>),
    Decisions(#[borsh(deserialize_with = "read_decisions")] Vec<Decision>),
    Evidence(Box<Evidence>),
    Support(Signed<Support>),
    Part(Part),
    // The rest are of format 2.
    /// The operator's change of the validator set, which is not adopted yet.
    Change(Arc<Signed<Change>>),
    /// A proposer's `CatchUp`, with the latest epoch that it knows.
    Follow {
        from: Option<Height>,
        epoch: EpochNumber,
    },
    /// The answer if there are later epochs: the decisions that adopted them, in order.
    Epochs(#[borsh(deserialize_with = "read_decisions")] Vec<Decision>),
    /// One validator's shares for the sealed transactions of a height that it has decided.
    Shares(SignedShares),
    /// The sender asks for the shares of this batch.
    WantShares(BatchId),
    /// The answer: all that the sender has of them, whoever made them.
    HeldShares(Vec<SignedShares>),
    /// The sender asks for a snapshot, and knows this epoch. If there are later ones, the answer is
    /// `Epochs`.
    WantSnapshot(EpochNumber),
    Snapshot(Box<SnapshotOffer>),
    WantChunk(SnapshotId, u32),
    Chunk(Chunk),
    Stripe(Stripe),
    /// The sender asks for these stripes of a payload.
    WantStripes(Lack),
    /// The sender tells a proposer that their relays have not passed on these stripes.
    Withheld(Lack),
}

/// A piece of a snapshot's body.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Chunk {
    pub snapshot: SnapshotId,
    pub index: u32,
    pub bytes: Bytes,
}

/// A piece of a block of the Tendermint baseline.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Part {
    pub height: Height,
    /// Whether the receiver is to pass it on to the other validators.
    pub is_to_relay: bool,
    pub payload: Payload,
}

/// Stops where a correct node would have. Each bit of a certificate's bitmaps unpacks to a whole
/// id, so one frame of decisions could otherwise take gigabytes before any limit is checked.
fn read_decisions<R: Read>(input: &mut R) -> io::Result<Vec<Decision>> {
    let (mut decisions, mut weight): (Vec<Decision>, usize) = (Vec::new(), 0);
    for _ in 0..u32::deserialize_reader(input)? {
        if weight >= limits::SYNC_BYTES {
            return Err(malformed("an answer goes on past the decision that fills it"));
        }
        weight += decisions.push_mut(Decision::deserialize_reader(input)?).weight();
    }
    Ok(decisions)
}

/// What a node holds. It is not signed, so it only ever steers whom to ask and what to resend.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub decided: Height,
    /// The validators and the proposers that it has lately heard from directly.
    pub validators: NodeSet,
    pub proposers: NodeSet,
    /// Its round in the height after `decided`, if it has begun that height.
    pub round: Option<Round>,
    pub rounds: Vec<RoundSummary>,
    /// Only a chain that takes snapshots has it.
    pub kept: Option<Kept>,
}

/// The heights that a node can serve, and those that it no longer needs from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Kept {
    pub oldest: Height,
    /// For a proposer, the last height that it has followed.
    pub finalized: Height,
}

impl BorshSerialize for Summary {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        (self.decided, self.validators, self.proposers, self.round).serialize(out)?;
        codec::write_with_addition(self.kept.as_ref(), &self.rounds, out)
    }
}

impl BorshDeserialize for Summary {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (decided, validators, proposers, round) = BorshDeserialize::deserialize_reader(input)?;
        let (kept, rounds) = codec::read_with_addition(input)?;
        Ok(Self { decided, validators, proposers, round, rounds, kept })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct RoundSummary {
    pub round: Round,
    pub proposals: Vec<ValueId>,
    pub prevotes: NodeSet,
    pub precommits: NodeSet,
}

/// A validator's echo or ready for a payload, in reliable broadcast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Support {
    pub phase: Phase,
    pub validator: ValidatorId,
    pub proposer: ProposerId,
    pub key: PublicKey,
    pub sequence: u32,
    pub id: PayloadId,
}

impl Statement for Support {
    const DOMAIN: &'static str = "amp/support";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    Echo,
    Ready,
}

/// The kinds of message that faults and metrics tell apart.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
    strum::Display,
    strum::IntoStaticStr,
    strum::VariantArray,
    strum::VariantNames,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Kind {
    Proposal,
    Prevote,
    Precommit,
    Polka,
    Summary,
    Payload,
    Offer,
    Want,
    CatchUp,
    Decisions,
    Evidence,
    Support,
    Part,
    Change,
    Shares,
    Snapshot,
}

impl Kind {
    /// Whether it yields to votes on a link. An offer does, so that it never overtakes its payload.
    pub fn is_bulk(self) -> bool {
        use Kind::{Decisions, Evidence, Offer, Part, Payload, Shares, Snapshot};
        matches!(self, Payload | Offer | Decisions | Part | Shares | Evidence | Snapshot)
    }
}

impl Message {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Consensus(message) => match message.author() {
                Some((_, Step::Propose)) => Kind::Proposal,
                Some((_, Step::Prevote)) => Kind::Prevote,
                Some((_, Step::Precommit)) => Kind::Precommit,
                None => Kind::Polka,
            },
            Self::Summary(_) => Kind::Summary,
            Self::Payload(_) | Self::Stripe(_) => Kind::Payload,
            Self::Offer(_) => Kind::Offer,
            Self::Want(_) | Self::WantStripes(_) | Self::Withheld(_) => Kind::Want,
            Self::CatchUp(_)
            | Self::Follow { .. }
            | Self::WantSnapshot(_)
            | Self::WantChunk(..) => Kind::CatchUp,
            Self::Snapshot(_) | Self::Chunk(_) => Kind::Snapshot,
            Self::Decisions(_) | Self::Epochs(_) => Kind::Decisions,
            Self::Evidence(_) => Kind::Evidence,
            Self::Support(_) => Kind::Support,
            Self::Part(_) => Kind::Part,
            Self::Change(_) => Kind::Change,
            Self::Shares(_) | Self::WantShares(_) | Self::HeldShares(_) => Kind::Shares,
        }
    }

    /// What the holder of `payload` sends for `lack`. If the layout does not fit, that is all of it.
    pub fn answers(lack: &Lack, payload: &Payload) -> Vec<Self> {
        match stripes::lacked(payload, lack) {
            none if none.is_empty() => vec![Self::Payload(payload.clone())],
            stripes => stripes.into_iter().map(Self::Stripe).collect(),
        }
    }

    /// The height and round of a consensus message.
    pub fn position(&self) -> Option<(Height, Round)> {
        match self {
            Self::Consensus(message) => Some((message.height(), message.round())),
            _ => None,
        }
    }

    /// Whether its lists are no longer than a correct node would make them.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Summary(Summary { rounds, .. }) => {
                rounds.len() <= (limits::REPAIR_ROUNDS + 1 + limits::FUTURE_ROUNDS) as usize
                    && rounds.iter().all(|round| round.proposals.len() <= 2)
            }
            Self::Offer(ids) | Self::Want(ids) => ids.len() <= limits::EXTENSION_IDS,
            Self::Decisions(all) | Self::Epochs(all) => all.len() <= limits::SYNC_DECISIONS,
            Self::Shares(it) => it.weight() <= limits::BATCH_BYTES,
            Self::WantStripes(lack) | Self::Withheld(lack) => lack.indexes.len() <= limits::STRIPES,
            Self::Snapshot(offer) => offer.manifest.is_within_limits(),
            Self::Chunk(chunk) => chunk.bytes.len() <= limits::SNAPSHOT_CHUNK_BYTES,
            Self::HeldShares(all) => {
                all.len() <= limits::VALIDATORS
                    && all.iter().map(|it| it.weight()).sum::<usize>() <= limits::BATCH_BYTES
            }
            _ => true,
        }
    }
}

impl From<ConsensusMessage> for Message {
    fn from(message: ConsensusMessage) -> Self {
        Self::Consensus(message)
    }
}
