//! Which evidence a validator has kept. One proof convicts, so it keeps only a few of each kind.

use std::collections::BTreeMap;

use crate::{
    crypto::Signature,
    limits,
    types::{Evidence, NodeName},
};

#[derive(Default)]
pub struct Accusations(BTreeMap<(NodeName, &'static str), Vec<[Signature; 2]>>);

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
        self.0.get(&(evidence.accused(), evidence.kind())).is_none_or(|kept| {
            kept.len() < limits::EVIDENCE_PER_KIND && !kept.contains(&signatures(evidence))
        })
    }

    /// Returns whether `evidence` is to be kept.
    pub fn admit(&mut self, evidence: &Evidence) -> bool {
        let has_room = self.has_room_for(evidence);
        if has_room {
            let kept = self.0.entry((evidence.accused(), evidence.kind())).or_default();
            kept.push(signatures(evidence));
        }
        has_room
    }
}
