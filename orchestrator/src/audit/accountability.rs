//! All evidence that correct validators keep verifies, and none of it accuses a correct node.

use amp::{
    crypto::PayloadId,
    types::{Evidence, Vote},
};
use amp_nodes::store::{EVIDENCE, Log, StoreError};

use super::{Property, Tally, Violation, Walk};

pub struct Accountability;

fn is_proof(evidence: &Evidence, walk: &Walk) -> bool {
    let step = |vote: &Vote| (vote.height, vote.round, vote.kind, vote.validator);
    match evidence {
        Evidence::Proposals(both @ [a, b]) => {
            (a.height, a.round) == (b.height, b.round)
                && **a != **b
                && both.iter().all(|it| walk.is_signed_by(a.assembler, it))
        }
        Evidence::Votes(both @ [a, b]) => {
            step(a) == step(b)
                && a.value != b.value
                && both.iter().all(|it| walk.is_signed_by(a.validator, it))
        }
        Evidence::Extensions(both @ [a, b]) => {
            a.vote == b.vote
                && a.ids != b.ids
                && both.iter().all(|it| walk.is_signed_by(a.vote.validator, it))
        }
        Evidence::Payloads(both @ [a, b]) => {
            let genesis = &walk.case.genesis;
            a.sequence == b.sequence
                && **a != **b
                && genesis.admits(a.proposer.into(), &a.key)
                && both.iter().all(|it| it.is_by(&a.key, &genesis.chain_id))
        }
    }
}

fn disputed_payload(evidence: &Evidence) -> Option<PayloadId> {
    match evidence {
        Evidence::Payloads([first, _]) => Some(first.id()),
        Evidence::Extensions([a, b]) => {
            let mut all = a.ids.iter().chain(b.ids.iter()).copied();
            all.find(|id| a.ids.contains(id) != b.ids.contains(id))
        }
        Evidence::Proposals(_) | Evidence::Votes(_) => None,
    }
}

impl Property for Accountability {
    fn finish(&mut self, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        tally.excuse = Some("no validator holds any evidence".into());
        for witness in &walk.witnesses {
            for entry in Log::open(witness.disk, &EVIDENCE)?.reader() {
                let evidence = entry?.record;
                let (holder, accused) = (witness.name, evidence.accused());
                tally.checked += 1;
                let flaw = match (is_proof(&evidence, walk), walk.case.facts.is_correct(accused)) {
                    (false, _) => "and it proves nothing",
                    (true, true) => "which is a correct node",
                    (true, false) => continue,
                };
                let payload = disputed_payload(&evidence);
                let at = evidence.height().map(|height| format!(" at height {height}"));
                let over = payload.map(|id| format!(" that differ over {}", walk.describe(&id)));
                let about: String = at.into_iter().chain(over).collect();
                let message = format!(
                    "{holder} holds evidence of two {}{about} against {accused}, {flaw}",
                    evidence.kind()
                );
                tally.violated(
                    Violation::new(evidence.height(), &[holder, accused], message).about(payload),
                );
            }
        }
        Ok(())
    }
}
