//! Which consensus messages to send again to a peer whose summary lacks them.
//!
//! A summary is as old as its link is slow, so it goes on lacking a message that is on its way.
//! Each repair is therefore a request, and the first summary that has the message is its answer.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    crypto::ValueId,
    effect::Time,
    retry::Requests,
    types::{ConsensusMessage, Height, NodeName, Round, Step, Tuning, ValidatorId},
};

/// Tells a message from all the others that a validator keeps.
type MessageKey = (Height, Round, Option<(ValidatorId, Step)>, Option<ValueId>);

fn key_of(message: &ConsensusMessage) -> MessageKey {
    let proposed = match message {
        ConsensusMessage::Proposal(it) => Some(it.value.id()),
        ConsensusMessage::Vote(_) | ConsensusMessage::Polka(_) => None,
    };
    (message.height(), message.round(), message.author(), proposed)
}

pub struct Repair {
    tuning: Arc<Tuning>,
    /// For each peer, what it has been sent, of all that its last summary lacked.
    peers: BTreeMap<NodeName, Requests<MessageKey>>,
}

impl Repair {
    pub fn new(tuning: Arc<Tuning>) -> Self {
        Self { tuning, peers: BTreeMap::new() }
    }

    /// Those of the messages that `peer` is `lacking` at `height` which should go to it now.
    pub fn due(
        &mut self,
        peer: NodeName,
        height: Height,
        mut lacking: Vec<ConsensusMessage>,
        now: Time,
    ) -> Vec<ConsensusMessage> {
        let new = || Requests::new(self.tuning.repair_interval / 2, &self.tuning);
        let sent = self.peers.entry(peer).or_insert_with(new);
        sent.close(|(other, ..)| *other != height);
        let keys: BTreeSet<MessageKey> = lacking.iter().map(key_of).collect();
        for arrived in sent.keys().filter(|it| !keys.contains(it)).collect::<Vec<MessageKey>>() {
            sent.answered(&arrived, peer, size_of::<ConsensusMessage>(), now);
        }
        sent.lapse(now);
        // What the peer never takes must not fill its window for ever.
        lacking.sort_by_key(|message| sent.tries(&key_of(message)));
        // Nor may small messages keep the window from ever having room for a large one.
        let mut has_room = true;
        lacking.retain(|message| {
            let is_due = sent.awaited(&key_of(message)).is_none();
            has_room &= !is_due || sent.has_room(peer, message.weight());
            if is_due && has_room {
                sent.ask(key_of(message), peer, message.weight(), now);
            }
            is_due && has_room
        });
        lacking
    }

    pub fn abandon(&mut self, is_gone: impl Fn(NodeName) -> bool) {
        self.peers.retain(|peer, _| !is_gone(*peer));
    }
}
