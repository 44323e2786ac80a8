//! What nodes write down in order to resume after a crash.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    message::ConsensusMessage,
    payload::{Header, Payload, Transaction},
    position::{Height, Round, Step},
    proposal::Value,
};
use crate::crypto::PayloadId;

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
}
