//! No correct validator signs two things for one step, across restarts.
//!
//! Its own record is compared with itself, and with its messages as other validators hold them,
//! which catches a signature that left before it was recorded.

use std::collections::HashSet;

use amp::{
    codec,
    crypto::{Hash, PayloadId, Signature},
    types::{ConsensusMessage, NodeName, Step, WalEvent},
};
use amp_nodes::store::StoreError;

use crate::audit::{
    index::{Table, fingerprint},
    property::{Property, PropertyKind},
    reader::{ChainReader, HeightRecords},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "no-double-signing",
    needs_fault_budget: false,
    create: || Box::<NoDoubleSigning>::default(),
};

#[derive(Default)]
struct NoDoubleSigning {
    /// What was signed at a checkpoint's height. The value of the next one quotes it.
    last: Vec<([u8; 32], u64)>,
}

/// The message's step, as a key, and a fingerprint of what it says.
fn step_and_digest(message: &ConsensusMessage) -> Option<([u8; 32], u64)> {
    let ((signer, step), mut key) = (message.author()?, [0; 32]);
    let place = (message.height().to_be_bytes(), message.round(), signer, step);
    codec::encode_into(&place, &mut key.as_mut_slice());
    let digest = match message {
        ConsensusMessage::Proposal(it) => Hash::of("audit", &*it.proposal),
        ConsensusMessage::Vote(it) => {
            Hash::of("audit", &(*it.vote, it.extension.as_ref().map(|it| (&it.ids, &it.report))))
        }
        ConsensusMessage::Polka(_) => return None,
    };
    Some((key, fingerprint(digest.as_bytes())))
}

/// Stands in for the digest of a step that is known to have two messages.
const REPORTED: u64 = 0;

/// `known` is searched for the other message, in order to say how the two differ.
fn check(
    message: &ConsensusMessage,
    known: &HeightRecords,
    reader: &ChainReader,
    tally: &mut Tally,
) -> Result<(), StoreError> {
    let Some(((signer, step), (key, digest))) = message.author().zip(step_and_digest(message))
    else {
        return Ok(());
    };
    let (height, round) = (message.height(), message.round());
    match reader.index.get(Table::Signed, &key)? {
        None => {
            tally.checked += 1;
            reader.index.set(Table::Signed, &key, digest)?;
        }
        Some(first) if first != digest && first != REPORTED => {
            reader.index.set(Table::Signed, &key, REPORTED)?;
            let is_rival = |it: &&ConsensusMessage| {
                *it != message
                    && (it.author(), it.height(), it.round()) == (message.author(), height, round)
            };
            let rival = known.signed.iter().map(|(_, it)| it).find(is_rival);
            let payload =
                rival.and_then(|rival| only_in(message, rival).or_else(|| only_in(rival, message)));
            let detail = payload
                .map(|id| format!("\nonly one of them attests {}", reader.describe(&id)))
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

/// Most validators hold the same messages, and these tell one from another without any hashing.
fn signatures(message: &ConsensusMessage) -> [Option<Signature>; 2] {
    match message {
        ConsensusMessage::Proposal(it) => [Some(it.proposal.signature), None],
        ConsensusMessage::Vote(it) => {
            [Some(it.vote.signature), it.extension.as_ref().map(|it| it.signature)]
        }
        ConsensusMessage::Polka(_) => [None, None],
    }
}

impl Property for NoDoubleSigning {
    fn save(&self) -> Vec<u8> {
        codec::encode(&self.last)
    }

    fn resume(&mut self, saved: &[u8], _: &ChainReader) -> Result<(), codec::DecodeError> {
        codec::decode(saved).map(|last| self.last = last)
    }
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        for (key, digest) in self.last.drain(..) {
            reader.index.set(Table::Signed, &key, digest)?;
        }
        if reader.goal.limit() == Some(records.height) {
            self.last.extend(records.signed.iter().filter_map(|(_, it)| step_and_digest(it)));
        }
        for (_, message) in &records.signed {
            check(message, records, reader, tally)?;
        }
        let commits = records.decisions.iter().map(|(_, decision)| &decision.commit);
        let certificates =
            commits.chain(records.decisions.first().and_then(|(_, it)| it.value.certificate()));
        let certified = certificates.flat_map(|it| it.ballots()).map(ConsensusMessage::Vote);
        // The signer's log may have been read too early if it still runs, or not at all after a
        // fork.
        let wals = records.wals.values().filter(|_| !reader.is_live && !reader.has_forked());
        let heard = wals.flatten().filter_map(|entry| match &entry.event {
            WalEvent::Heard(message) => Some(message.clone()),
            _ => None,
        });
        let mut seen: HashSet<[Option<Signature>; 2]> = HashSet::new();
        for message in certified.chain(heard) {
            let Some((signer, step)) = message.author() else { continue };
            // A forged signature is for other properties to report, and blames no signer.
            if !reader.input.journal.is_correct(NodeName::from(signer))
                || seen.contains(&signatures(&message))
                || reader.checker.message(&message).is_err()
            {
                continue;
            }
            seen.insert(signatures(&message));
            let (known, height) = (tally.checked, message.height());
            check(&message, records, reader, tally)?;
            if tally.checked > known {
                let what = if step == Step::Propose { "proposal" } else { step.into() };
                tally.obstacle.get_or_insert_with(|| {
                    format!("{signer} has no record of a {what} that it signed at height {height}")
                });
            }
        }
        Ok(())
    }
}
