//! Which evidence a validator has kept. One proof convicts, so it keeps only a few of each kind.
//!
//! False shares can fill a batch, and checking them holds up votes. So one such proof is kept
//! against each validator, and a peer can waste that work only once.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    crypto::Signature,
    effect::Refusal,
    limits,
    types::{Evidence, NodeName},
};

#[derive(Default)]
pub struct Accusations {
    kept: BTreeMap<(NodeName, &'static str), Vec<[Signature; 2]>>,
    /// The validators that have passed off true shares as evidence.
    slanderers: BTreeSet<NodeName>,
}

/// The same two statements make the same proof in either order.
fn signatures(evidence: &Evidence) -> [Signature; 2] {
    let mut pair = match evidence {
        Evidence::Proposals([a, b]) => [a.signature, b.signature],
        Evidence::Votes([a, b]) => [a.signature, b.signature],
        Evidence::Extensions([a, b]) => [a.signature, b.signature],
        Evidence::Payloads([a, b]) => [a.signature, b.signature],
        Evidence::Shares(it) => [it.signature; 2],
    };
    pair.sort();
    pair
}

impl Accusations {
    pub fn has_room_for(&self, evidence: &Evidence) -> bool {
        self.kept.get(&(evidence.accused(), evidence.kind())).is_none_or(|kept| {
            !matches!(evidence, Evidence::Shares(_))
                && kept.len() < limits::EVIDENCE_PER_KIND
                && !kept.contains(&signatures(evidence))
        })
    }

    /// What `verify` says of the evidence that `peer` has sent, unless that is not worth asking.
    pub fn judge(
        &mut self,
        peer: NodeName,
        evidence: &Evidence,
        verify: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let is_costly = matches!(evidence, Evidence::Shares(_));
        if is_costly && self.slanderers.contains(&peer) {
            return Err(Refusal::OverBudget);
        }
        let verdict = verify();
        if is_costly && verdict == Err(Refusal::FalseEvidence) {
            self.slanderers.insert(peer);
        }
        verdict
    }

    /// Returns whether `evidence` is to be kept.
    pub fn admit(&mut self, evidence: &Evidence) -> bool {
        let has_room = self.has_room_for(evidence);
        if has_room {
            let kept = self.kept.entry((evidence.accused(), evidence.kind())).or_default();
            kept.push(signatures(evidence));
        }
        has_room
    }
}
