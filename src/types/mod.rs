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
mod report;
mod sealing;
mod snapshot;
mod stripe;
mod tuning;
mod validators;
mod vote;

pub use block::{Block, Receipt, Stamp, Status};
pub use certificate::{Certificate, Endorsement};
pub use evidence::Evidence;
pub use genesis::{Format, Genesis, GenesisError, Protocol};
pub use message::ConsensusMessage;
pub use name::{NameError, NodeName, NodeSet, ProposerId, Role, ValidatorId};
pub use payload::{Header, Payload, Transaction};
pub use position::{EpochNumber, Height, Round, Step};
pub use proposal::{Content, Decision, Proposal, Proposed, Value};
pub use record::{PayloadRecord, ProposerRecord, ProposerState, WalEntry, WalEvent};
pub use report::{Report, SnapshotId};
pub use sealing::{
    BatchId, Dealing, KeyShare, Opening, SealMode, Sealing, ShareProof, ShareRecord, Shares,
    SignedShares,
};
pub use snapshot::{ChainState, EpochHistory, Manifest, SnapshotBase, SnapshotOffer, Vouched};
pub use stripe::{Lack, Layout, Stripe};
pub use tuning::{Broadcast, Tuning};
pub use validators::{Change, Enrolment, Member, SetError, ValidatorSet};
pub use vote::{Attestation, Ballot, Extension, Polka, Vote, VoteKind};
