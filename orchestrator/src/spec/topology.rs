//! Which nodes are linked.

use std::collections::BTreeSet;

use amp::types::NodeName;
use rand::{SeedableRng, seq::SliceRandom};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Topology {
    /// Every validator is linked to every validator and every proposer.
    Mesh,
    /// The validators form a ring, and each proposer is linked to two that are opposite.
    Ring,
    /// A ring in random order, with random chords up to `degree`. A proposer has `degree` links.
    Random { degree: u16, seed: u64 },
    /// These links. A proposer that none of them names is linked to every validator.
    Explicit { links: Vec<[NodeName; 2]> },
}

/// The links of one testnet. A validator that is not in the genesis is linked to every node, since
/// those that were there before it may all leave.
#[derive(Clone, Debug)]
pub struct Graph {
    topology: Topology,
    n: u16,
    /// Between validators, the lower index first.
    edges: BTreeSet<(u16, u16)>,
}

fn edge(a: u16, b: u16) -> (u16, u16) {
    (a.min(b), a.max(b))
}

impl Graph {
    pub fn new(topology: &Topology, n: u16) -> Self {
        let all = (0..n).flat_map(|a| (a + 1..n).map(move |b| (a, b)));
        let ring = |order: &[u16]| -> BTreeSet<(u16, u16)> {
            order.iter().zip(order.iter().cycle().skip(1)).map(|(a, b)| edge(*a, *b)).collect()
        };
        let mut order: Vec<u16> = (0..n).collect();
        let edges = match topology {
            Topology::Mesh => all.collect(),
            Topology::Ring => ring(&order),
            Topology::Random { degree, seed } => {
                let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(*seed);
                order.shuffle(&mut rng);
                let (mut edges, mut chords) = (ring(&order), all.collect::<Vec<(u16, u16)>>());
                let mut degrees: Vec<u16> = vec![2; n.into()];
                chords.shuffle(&mut rng);
                for (a, b) in chords {
                    let ends = [usize::from(a), usize::from(b)];
                    if ends.iter().all(|end| degrees[*end] < *degree) && edges.insert((a, b)) {
                        ends.into_iter().for_each(|end| degrees[end] += 1);
                    }
                }
                edges
            }
            Topology::Explicit { links } => {
                let between_validators =
                    links.iter().filter(|link| link.iter().all(|it| it.is_validator()));
                between_validators.map(|[a, b]| edge(a.index, b.index)).collect()
            }
        };
        Self { topology: topology.clone(), n, edges }
    }

    /// A twin has its original's links, and none to its original.
    pub fn links(&self, a: NodeName, b: NodeName) -> bool {
        let has_joined = |it: NodeName| it.is_validator() && it.index >= self.n;
        match (a.is_validator(), b.is_validator()) {
            _ if has_joined(a) || has_joined(b) => a.original() != b.original(),
            (true, true) => a.index != b.index && self.edges.contains(&edge(a.index, b.index)),
            (false, true) => self.attaches(a, b.original()),
            (true, false) => self.attaches(b, a.original()),
            (false, false) => false,
        }
    }

    fn attaches(&self, proposer: NodeName, validator: NodeName) -> bool {
        let spread = |count: u16| {
            (0..count)
                .any(|k| (proposer.index % self.n + k * self.n / count) % self.n == validator.index)
        };
        match &self.topology {
            Topology::Mesh => true,
            Topology::Ring => spread(2),
            Topology::Random { degree, .. } => spread((*degree).min(self.n)),
            Topology::Explicit { links } => {
                let mut own = links.iter().filter(|link| link.contains(&proposer)).peekable();
                own.peek().is_none() || own.any(|link| link.contains(&validator))
            }
        }
    }

    /// Whether each of `validators` can reach the others through them alone.
    pub fn connects(&self, validators: &[NodeName]) -> bool {
        validators.first().is_none_or(|first| self.farthest(*first, validators).is_some())
    }

    /// The most links between two of `validators`, through them alone; `None` if they are split.
    pub fn diameter(&self, validators: &[NodeName]) -> Option<u32> {
        validators
            .iter()
            .try_fold(0, |most, from| Some(self.farthest(*from, validators)?.max(most)))
    }

    fn farthest(&self, from: NodeName, validators: &[NodeName]) -> Option<u32> {
        let mut rest: Vec<NodeName> = validators.iter().copied().filter(|it| *it != from).collect();
        let (mut frontier, mut hops): (Vec<NodeName>, u32) = (vec![from], 0);
        while !rest.is_empty() && !frontier.is_empty() {
            let is_next = |other: &mut NodeName| frontier.iter().any(|it| self.links(*it, *other));
            frontier = rest.extract_if(.., is_next).collect();
            hops += 1;
        }
        rest.is_empty().then_some(hops)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_random_graph_is_connected_and_keeps_to_its_degree() {
        for (n, degree) in (3..20).flat_map(|n| (2..n).map(move |degree| (n, degree))) {
            let graph = Graph::new(&Topology::Random { degree, seed: (n * degree).into() }, n);
            let validators: Vec<NodeName> = (0..n).map(NodeName::validator).collect();
            assert!(graph.connects(&validators));
            for node in validators.iter().copied().chain([NodeName::proposer(1)]) {
                let links = validators.iter().filter(|other| graph.links(node, **other)).count();
                assert!(
                    (2..=degree.into()).contains(&links),
                    "{node} has {links} links of {degree}"
                );
            }
        }
    }

    #[test]
    fn a_ring_falls_apart_without_two_validators() {
        let graph = Graph::new(&Topology::Ring, 6);
        assert!(graph.connects(&[0, 1, 2, 4, 5].map(NodeName::validator)));
        assert!(!graph.connects(&[1, 2, 4, 5].map(NodeName::validator)));
    }
}
