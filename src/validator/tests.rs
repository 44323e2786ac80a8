//! The validator as its host and its peers see it.

mod admission;
mod baseline;
mod batches;
mod catching_up;
mod certificates;
mod epochs;
mod fifo;
mod opening;
mod properties;
mod restarts;
mod retries;
mod rounds;
mod spreading;
mod striping;

use super::Input;
use crate::{
    effect::{Archive, Effect, Job, Log, Note, Record, Refusal},
    fixtures::*,
    gossip::{Kind, Message, Summary},
    limits,
    types::*,
};

const ALL: &[u16] = &[0, 1, 2, 3];

fn attested(node: &Node, height: Height) -> Vec<crate::crypto::PayloadId> {
    node.first_vote(height, Step::Precommit).extension.unwrap().ids.to_vec()
}

fn claim(decided: Height) -> Message {
    Message::Summary(Summary { decided, ..Summary::default() })
}
