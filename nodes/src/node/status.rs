//! What a node says of itself: the body of `GET /status`, and the source of its metrics.

use std::{borrow::Cow, collections::BTreeMap};

use amp::{
    crypto::{Hash, PublicKey},
    effect::{Note, Refusal},
    gossip::Kind,
    types::{Height, NodeName, Role, Round},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::faults::FaultStatus;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    #[schema(value_type = String)]
    pub name: NodeName,
    #[schema(value_type = String)]
    pub role: Role,
    pub pid: u32,
    #[schema(value_type = String)]
    pub chain_id: Hash,
    /// The peers that are connected, whether or not a fault lets anything through.
    #[schema(value_type = Vec<String>)]
    pub peers: Vec<NodeName>,
    pub faults: Vec<FaultStatus>,
    #[serde(flatten)]
    pub validator: Option<ValidatorStatus>,
    #[serde(flatten)]
    pub proposer: Option<ProposerStatus>,
    pub counters: Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidatorStatus {
    #[schema(value_type = u64)]
    pub height: Height,
    #[schema(value_type = u32)]
    pub round: Round,
    /// `propose`, `prevote`, `precommit`, `commit`, or `passive` while it sits out a height.
    pub step: String,
    /// The epoch of the height after the last decided, and this validator's power in it.
    #[serde(default)]
    pub epoch: u32,
    #[serde(default)]
    pub power: u64,
    /// The last epoch that is adopted, and whether the handoff to it is yet to end.
    #[serde(default)]
    pub latest_epoch: u32,
    #[serde(default)]
    pub change_open: bool,
    pub decided_height: u64,
    pub finalized_height: u64,
    #[schema(value_type = String)]
    pub finalized_hash: Hash,
    /// Totals since height 1. Transactions count only if they ran.
    pub finalized_payloads: u64,
    pub finalized_txs: u64,
    pub finalized_bytes: u64,
    /// The first height that it has not pruned, and that of its latest snapshot.
    #[serde(default = "first_height")]
    pub oldest_height: u64,
    #[serde(default)]
    pub snapshot_height: Option<u64>,
    /// Payloads that it attests.
    pub pending: usize,
    pub syncing: bool,
    /// The keys of the proposers that the operator or the application has blocked.
    #[schema(value_type = Vec<String>)]
    pub blocked: Vec<PublicKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ProposerStatus {
    /// The last height that it has seen proved decided; null until it has seen one.
    pub followed_height: Option<u64>,
    /// The last epoch that it has seen proved adopted.
    #[serde(default)]
    pub followed_epoch: u32,
    /// Transactions accepted across restarts, and how many of them, from the first, are ordered.
    pub accepted: u64,
    pub ordered: u64,
    /// Transactions that are in no payload yet.
    pub queued: usize,
    /// Payloads that are not ordered yet.
    pub open_payloads: usize,
}

fn first_height() -> u64 {
    1
}

type Label = Cow<'static, str>;

/// Counts since the process started.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Counters {
    #[schema(value_type = BTreeMap<String, u64>)]
    pub events: BTreeMap<Label, u64>,
    /// Messages turned down, by reason and then by the node to blame.
    #[schema(value_type = BTreeMap<String, BTreeMap<String, u64>>)]
    pub refused: BTreeMap<Label, BTreeMap<NodeName, u64>>,
    /// By kind of message. What a link fault drops is not sent.
    #[schema(value_type = BTreeMap<String, Traffic>)]
    pub sent: BTreeMap<Kind, Traffic>,
    #[schema(value_type = BTreeMap<String, Traffic>)]
    pub received: BTreeMap<Kind, Traffic>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

impl Traffic {
    pub(super) fn add(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes as u64;
    }
}

impl Counters {
    pub(super) fn note(&mut self, note: Note) {
        if note == Note::Passive {
            tracing::warn!(
                "the WAL does not lead back to what was signed; sitting out this height"
            );
        }
        if note == Note::UnusableKeyShares && !self.events.contains_key(<&str>::from(note)) {
            tracing::warn!("the operator's dealing gives this validator no usable key shares");
        }
        *self.events.entry(Cow::Borrowed(note.into())).or_default() += 1;
    }

    pub(super) fn note_many(&mut self, note: Note, count: u64) {
        if count > 0 {
            *self.events.entry(Cow::Borrowed(note.into())).or_default() += count;
        }
    }

    pub(super) fn refuse(&mut self, peer: NodeName, refusal: Refusal) {
        let reason: &'static str = refusal.into();
        let count = self.refused.entry(reason.into()).or_default().entry(peer).or_default();
        *count += 1;
        // These happen to correct peers whenever one node lags another.
        let is_routine = matches!(
            refusal,
            Refusal::TooFarAhead
                | Refusal::OverQuota
                | Refusal::OverBudget
                | Refusal::UntimelyChange
                | Refusal::ExpiredPayload
        );
        if count.is_power_of_two() && !is_routine {
            tracing::warn!(%peer, reason, count, "refused a message");
        }
    }
}
