//! Whose messages get to whom, directly or relayed, by what each validator says that it hears.

use std::collections::BTreeMap;

use amp::types::{NodeName, NodeSet};
use amp_nodes::node::ConsensusView;

pub struct Reach<'a> {
    views: &'a [ConsensusView],
    /// For each validator that answers, those whose messages get to it, itself included.
    sources: BTreeMap<NodeName, NodeSet>,
}

impl<'a> Reach<'a> {
    /// A validator that does not answer neither sends nor relays, even if it was heard just now.
    pub fn new(views: &'a [ConsensusView]) -> Self {
        let hears: BTreeMap<NodeName, &[NodeName]> =
            views.iter().map(|view| (view.name, &view.hears[..])).collect();
        let sources_of = |target: NodeName| {
            let (mut found, mut next) = ([NodeSet::default(); 2], vec![target]);
            while let Some(node) = next.pop() {
                if let Some(heard) = hears.get(&node)
                    && found[usize::from(node.twin)].insert(node.index)
                {
                    next.extend(*heard);
                }
            }
            // A twin votes with its original's power.
            found[0].iter().chain(found[1].iter()).collect()
        };
        Self { views, sources: hears.keys().map(|name| (*name, sources_of(*name))).collect() }
    }

    pub fn sources(&self, validator: NodeName) -> NodeSet {
        self.sources.get(&validator).copied().unwrap_or_default()
    }

    pub fn gets_through(&self, from: NodeName, validator: NodeName) -> bool {
        let sources = self.sources(validator);
        match from.is_validator() {
            true => sources.contains(from.index),
            false => self
                .views
                .iter()
                .any(|it| sources.contains(it.name.index) && it.hears.contains(&from)),
        }
    }

    /// The validators with which messages pass both ways.
    pub fn side(&self, validator: NodeName) -> Vec<NodeName> {
        let sources = self.sources(validator).iter().map(NodeName::validator);
        sources.filter(|it| *it == validator || self.gets_through(validator, *it)).collect()
    }
}
