//! What nodes write down in order to resume after a crash.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    EpochHistory,
    message::ConsensusMessage,
    payload::{Header, Payload, Transaction},
    position::{Height, Round, Step},
    proposal::Value,
};
use crate::crypto::{PayloadId, PublicKey};

/// Replaying a height's entries in order brings consensus back to where it was.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WalEntry {
    pub height: Height,
    pub event: WalEvent,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum WalEvent {
    Heard(ConsensusMessage),
    TimedOut(Round, Step),
    Signed(ConsensusMessage),
}

/// The history of a validator's payload pool.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum PayloadRecord {
    Held(Payload),
    /// The payload is attested from now on, until it is ordered or ages out.
    Pending {
        header: Header,
        height: Height,
    },
    /// These ids are not attested after `height`.
    Aged {
        ids: Vec<PayloadId>,
        height: Height,
    },
    /// A payload that is still needed, stored again so that its older segment can be pruned.
    Carried {
        payload: Payload,
        pending_since: Option<Height>,
    },
}

/// The history of a proposer.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ProposerRecord {
    Accepted(Vec<Transaction>),
    /// The oldest `count` transactions became payload `id`, when `height` was the last decided.
    Cut {
        id: PayloadId,
        count: u32,
        height: Height,
    },
    /// Of the proposer's open payloads, `height` ordered these.
    Ordered {
        ids: Vec<PayloadId>,
        height: Height,
    },
    /// A quorum was seen to have decided this value, which adopts the next epoch.
    Adopted(Value),
    /// The open payload `old` had expired by `height`, so its transactions became payload `id`.
    Renewed {
        old: PayloadId,
        id: PayloadId,
        height: Height,
    },
    /// What the records so far come to, so that they can be pruned.
    Carried(ProposerState),
}

/// All that a proposer needs in order to resume.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ProposerState {
    pub key: PublicKey,
    pub height: Height,
    pub epochs: EpochHistory,
    /// The number of its next payload.
    pub sequence: u32,
    pub accepted: u64,
    /// Each with how many transactions were accepted before its first.
    pub open: Vec<(u64, Payload)>,
    pub queue: Vec<Transaction>,
}

impl PayloadRecord {
    /// The payload that it stores, for the first time or again.
    pub fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Held(payload) | Self::Carried { payload, .. } => Some(payload),
            Self::Pending { .. } | Self::Aged { .. } => None,
        }
    }
}
