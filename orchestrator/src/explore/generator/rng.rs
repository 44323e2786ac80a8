//! The random draws that a scenario is made from.

use std::ops::RangeInclusive;

use amp::types::NodeName;
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

pub struct ScenarioRng(ChaCha8Rng);

impl ScenarioRng {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    /// Draws of their own, which leave this generator's as they would have been.
    pub fn fork(&self) -> Self {
        let mut fork = self.0.clone();
        fork.set_stream(self.0.get_stream() + 1);
        Self(fork)
    }

    pub fn chance(&mut self, percent: u64) -> bool {
        self.number(1..=100) <= percent
    }

    pub fn number(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.0.random_range(range)
    }

    /// `items` must not be empty.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.number(0..=items.len() as u64 - 1) as usize].clone()
    }

    /// One of `items`, or nothing, in which case the key is left out.
    pub fn maybe<T: Clone>(&mut self, percent: u64, items: &[T]) -> Option<T> {
        (self.chance(percent) && !items.is_empty()).then(|| self.pick(items))
    }

    /// Some of `nodes`: most often one, and now and then all.
    pub fn some(&mut self, nodes: &[NodeName]) -> Vec<NodeName> {
        let most = if self.chance(50) { 1 } else { nodes.len().max(1) };
        let mut nodes = nodes.to_vec();
        nodes.shuffle(&mut self.0);
        nodes.truncate(self.number(1..=most as u64) as usize);
        nodes.sort();
        nodes
    }

    pub fn millis(&mut self, choices: &[u64]) -> String {
        format!("{}ms", self.pick(choices))
    }
}
