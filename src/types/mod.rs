//! What nodes sign, send and store. These types hold data and its encoding, and no protocol rule.

mod block;
mod certificate;
mod evidence;
mod genesis;
mod name;
mod payload;
mod proposal;
mod record;
mod tuning;
mod vote;

pub use block::{Block, Receipt, Status};
pub use certificate::{Certificate, Endorsement};
pub use evidence::Evidence;
pub use genesis::{GENESIS_FORMAT, Genesis, GenesisError, Member, Protocol, ValidatorSet};
pub use name::{NameError, NodeName, NodeSet, ProposerId, Role, ValidatorId};
pub use payload::{Header, Payload, Transaction};
pub use proposal::{Content, Decision, Proposal, Proposed, Value};
pub use record::{PayloadRecord, ProposerRecord, Step, WalEntry, WalEvent};
pub use tuning::{Broadcast, Tuning};
pub use vote::{Attestation, Ballot, ConsensusMessage, Extension, Polka, Vote, VoteKind};

/// The number of a consensus instance, from 1.
pub type Height = u64;
/// The number of an attempt within a height, from 0.
pub type Round = u32;

/// Makes a type's `Display` and `FromStr` its form in JSON and TOML.
macro_rules! serde_as_text {
    ($name:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(input)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;
