//! What nodes sign, send and store. These types hold data and its encoding, and no protocol rule.

mod block;
mod certificate;
mod evidence;
mod genesis;
mod message;
mod name;
mod payload;
mod position;
mod proposal;
mod record;
mod tuning;
mod vote;

pub use block::{Block, Receipt, Status};
pub use certificate::{Certificate, Endorsement};
pub use evidence::Evidence;
pub use genesis::{GENESIS_FORMAT, Genesis, GenesisError, Member, Protocol, ValidatorSet};
pub use message::ConsensusMessage;
pub use name::{NameError, NodeName, NodeSet, ProposerId, Role, ValidatorId};
pub use payload::{Header, Payload, Transaction};
pub use position::{Height, Round, Step};
pub use proposal::{Content, Decision, Proposal, Proposed, Value};
pub use record::{PayloadRecord, ProposerRecord, WalEntry, WalEvent};
pub use tuning::{Broadcast, Tuning};
pub use vote::{Attestation, Ballot, Extension, Polka, Vote, VoteKind};
