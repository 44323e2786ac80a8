//! Sends precommits whose extensions validExtension must turn down.

use amp::{
    effect::Refusal,
    types::{ConsensusMessage, Role, Vote},
};

use super::{Adversary, Kit, Outgoing, Spec, kit::phantoms};

const WAYS: &[&str] = &["repeated-id", "wrong-signature", "missing", "oversized"];

pub const SPEC: Spec = Spec {
    takes: &["how"],
    ways: WAYS,
    provokes: Some(Refusal::InvalidExtension),
    ..Spec::new("invalid-extension", Role::Validator, |options| {
        Box::new(Invalid { how: options.how.clone() })
    })
};

struct Invalid {
    how: Option<String>,
}

impl Adversary for Invalid {
    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        let Some((vote, ids)) = kit.own_attestation(&outgoing.message) else {
            return kit.pass(outgoing);
        };
        let mut ballot = kit.ballot(vote, ids.clone());
        let signed = |vote: Vote, ids| kit.ballot(vote, ids).extension;
        ballot.extension =
            match self.how.as_deref().unwrap_or(WAYS[vote.height as usize % WAYS.len()]) {
                "repeated-id" => signed(
                    vote,
                    phantoms(vote.height, 1).repeat(kit.validators().members.len() + 1),
                ),
                "wrong-signature" => signed(Vote { round: vote.round + 1, ..vote }, ids),
                "oversized" => signed(vote, phantoms(vote.height, amp::limits::EXTENSION_IDS + 1)),
                _ => None,
            };
        kit.lie(outgoing.to, ConsensusMessage::Vote(ballot));
    }
}
