//! All evidence that correct validators keep verifies, and none of it accuses a correct node.

use std::collections::BTreeMap;

use amp::{
    crypto::{PayloadId, PublicKey},
    limits::EVIDENCE_PER_KIND,
    types::{Evidence, NodeName, Proposal, Vote},
};
use amp_nodes::store::{EVIDENCE, Log, StoreError};

use crate::audit::{
    property::{Property, PropertyKind},
    proposers,
    reader::ChainReader,
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "accountability",
    needs_fault_budget: false,
    create: || Box::new(Accountability),
};

struct Accountability;

fn is_proof(evidence: &Evidence, reader: &ChainReader) -> bool {
    let step = |vote: &Vote| (vote.height, vote.round, vote.kind, vote.validator);
    let position = |it: &Proposal| (it.height, it.round, it.assembler);
    match evidence {
        Evidence::Proposals(both @ [a, b]) => {
            position(a) == position(b)
                && **a != **b
                && both.iter().all(|it| reader.checker.is_signed_by(a.assembler, it))
        }
        Evidence::Votes(both @ [a, b]) => {
            step(a) == step(b)
                && a.value != b.value
                && both.iter().all(|it| reader.checker.is_signed_by(a.validator, it))
        }
        Evidence::Extensions(both @ [a, b]) => {
            a.vote == b.vote
                && **a != **b
                && both.iter().all(|it| reader.checker.extension(it).is_ok())
        }
        Evidence::Payloads(both @ [a, b]) => {
            (a.key, a.sequence) == (b.key, b.sequence)
                && **a != **b
                && both.iter().all(|it| reader.checker.header(it).is_ok())
        }
        Evidence::Shares(it) => {
            let epoch = reader.checker.epochs.all.get(it.epoch as usize);
            let chain = &reader.input.genesis.chain_id;
            let key_shares = epoch.and_then(|epoch| epoch.key_shares.as_ref());
            reader.checker.is_signed_by(it.validator, it)
                && key_shares.is_some_and(|keys| keys.has_count(it) && !keys.are_true(chain, it))
        }
    }
}

/// The key of an accused guest. Its number is its own choice, so only the key says who it is.
fn guest_key(evidence: &Evidence, reader: &ChainReader) -> Option<PublicKey> {
    match evidence {
        Evidence::Payloads([first, _]) if !reader.checker.is_listed(first.proposer) => {
            Some(first.key)
        }
        _ => None,
    }
}

/// The correct node that `evidence` accuses, if it accuses one.
fn correct_accused(
    evidence: &Evidence,
    reader: &ChainReader,
) -> Result<Option<NodeName>, StoreError> {
    let accused = match guest_key(evidence, reader) {
        Some(key) => proposers::owner_of(&key, reader)?,
        None => Some(evidence.accused()),
    };
    Ok(accused.filter(|node| reader.input.journal.is_correct(*node)))
}

fn disputed_payload(evidence: &Evidence) -> Option<PayloadId> {
    match evidence {
        Evidence::Payloads([first, _]) => Some(first.id()),
        Evidence::Extensions([a, b]) => {
            let mut all = a.ids.iter().chain(b.ids.iter()).copied();
            all.find(|id| a.ids.contains(id) != b.ids.contains(id))
        }
        Evidence::Proposals(_) | Evidence::Votes(_) | Evidence::Shares(_) => None,
    }
}

impl Property for Accountability {
    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some("no validator holds any evidence".into());
        for validator in reader.always_correct() {
            let mut kept: BTreeMap<(NodeName, Option<PublicKey>, &str), usize> = BTreeMap::new();
            for entry in Log::open(validator.disk, &EVIDENCE)?.reader() {
                let evidence = entry?.record;
                let (holder, named) = (validator.name, evidence.accused());
                // The set of a later height may be unknown yet. The log is small, and never pruned.
                if !reader.is_last_pass() && evidence.height() > Some(reader.chain.height) {
                    continue;
                }
                tally.checked += u64::from(reader.is_last_pass());
                let count =
                    kept.entry((named, guest_key(&evidence, reader), evidence.kind())).or_default();
                *count += 1;
                let (accused, flaw) = if !is_proof(&evidence, reader) {
                    (named, "and it proves nothing")
                } else if let Some(correct) = correct_accused(&evidence, reader)? {
                    (correct, "which is a correct node")
                } else if *count > EVIDENCE_PER_KIND {
                    (named, "though it had kept as many such proofs as it may")
                } else {
                    continue;
                };
                let payload = disputed_payload(&evidence);
                let at = evidence.height().map(|height| format!(" at height {height}"));
                let over = payload.map(|id| format!(" that differ over {}", reader.describe(&id)));
                let about: String = at.into_iter().chain(over).collect();
                let what = evidence.description();
                let message =
                    format!("{holder} holds evidence of {what}{about} against {accused}, {flaw}");
                tally.violated(
                    Violation::new(evidence.height(), &[holder, accused], message).about(payload),
                );
            }
        }
        Ok(())
    }
}
