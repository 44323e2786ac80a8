//! No correct validator signs two things for one step, across restarts.
//!
//! Its own record is compared with itself, and with its precommits as other validators hold them,
//! which catches a signature that left before it was recorded.

use amp::{
    codec,
    crypto::{Hash, PayloadId},
    types::{ConsensusMessage, NodeName},
};
use amp_nodes::store::StoreError;

use super::{
    Level, Property, Tally, Violation, Walk,
    memo::{Memo, fingerprint},
};

pub struct NoDoubleSigning;

/// Stands in for the digest of a step that is known to have two messages.
const REPORTED: u64 = 0;

/// `known` is searched for the other message, in order to say how the two differ.
fn check(
    message: &ConsensusMessage,
    known: &Level,
    walk: &Walk,
    tally: &mut Tally,
) -> Result<(), StoreError> {
    let Some((signer, step)) = message.author() else { return Ok(()) };
    let (height, round, mut key) = (message.height(), message.round(), [0; 32]);
    codec::encode_into(&(height.to_be_bytes(), round, signer, step), &mut key.as_mut_slice());
    let digest = match message {
        ConsensusMessage::Proposal(it) => Hash::of("audit", &*it.proposal),
        ConsensusMessage::Vote(it) => {
            Hash::of("audit", &(*it.vote, it.extension.as_ref().map(|it| &it.ids)))
        }
        ConsensusMessage::Polka(_) => return Ok(()),
    };
    let digest = fingerprint(digest.as_bytes());
    match walk.recall(Memo::Signed, &key)? {
        None => {
            tally.checked += 1;
            walk.note(Memo::Signed, &key, digest)?;
        }
        Some(first) if first != digest && first != REPORTED => {
            walk.note(Memo::Signed, &key, REPORTED)?;
            let is_rival = |it: &&ConsensusMessage| {
                *it != message
                    && (it.author(), it.height(), it.round()) == (message.author(), height, round)
            };
            let rival = known.signed.iter().map(|(_, it)| it).find(is_rival);
            let payload =
                rival.and_then(|rival| only_in(message, rival).or_else(|| only_in(rival, message)));
            let detail = payload
                .map(|id| format!("\nonly one of them attests {}", walk.describe(&id)))
                .unwrap_or_default();
            let message = format!(
                "{signer} signed two messages for the {step} step of height {height}, round {round}{detail}"
            );
            tally.violated(Violation::new(height, &[signer.into()], message).about(payload));
        }
        Some(_) => {}
    }
    Ok(())
}

fn only_in(one: &ConsensusMessage, other: &ConsensusMessage) -> Option<PayloadId> {
    let (ConsensusMessage::Vote(one), ConsensusMessage::Vote(other)) = (one, other) else {
        return None;
    };
    one.extension
        .as_ref()?
        .ids
        .iter()
        .copied()
        .find(|id| !other.extension.as_ref().is_some_and(|it| it.holds(id)))
}

impl Property for NoDoubleSigning {
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        for (_, message) in &level.signed {
            check(message, level, walk, tally)?;
        }
        let commits = level.decisions.iter().map(|(_, decision)| &decision.commit);
        let certificates =
            commits.chain(level.decisions.first().and_then(|(_, it)| it.value.certificate()));
        for ballot in certificates.flat_map(|certificate| certificate.ballots()) {
            let signer = ballot.vote.validator;
            // A forged signature is for the validity property to report, and blames no signer.
            let is_real = || ballot.attestation().is_some_and(|it| walk.is_signed_by(signer, &it));
            if walk.case.facts.is_correct(NodeName::from(signer)) && is_real() {
                let (known, height) = (tally.checked, ballot.vote.height);
                check(&ConsensusMessage::Vote(ballot), level, walk, tally)?;
                if tally.checked > known {
                    let gap = || {
                        format!(
                            "{signer} has no record of a precommit that it signed at height {height}"
                        )
                    };
                    tally.obstacle.get_or_insert_with(gap);
                }
            }
        }
        Ok(())
    }
}
