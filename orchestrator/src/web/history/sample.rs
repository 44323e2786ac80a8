//! The figures of one height.

use amp::types::{Height, Round};

/// One finalized height, or several old ones in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct HeightSample {
    pub height: Height,
    /// When the first correct validator finalized it, in milliseconds since the Unix epoch.
    pub ms: u64,
    pub round: Round,
    /// Transactions that ran.
    pub txs: u64,
    pub latency: Latency,
}

/// From a proposer's accepting a transaction to the first finalization of its block.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Latency {
    pub count: u64,
    pub sum_ms: f64,
    pub most_ms: u64,
}

impl Latency {
    pub fn plus(self, other: Self) -> Self {
        let (count, sum_ms) = (self.count + other.count, self.sum_ms + other.sum_ms);
        Self { count, sum_ms, most_ms: self.most_ms.max(other.most_ms) }
    }

    pub fn mean_ms(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum_ms / self.count as f64)
    }
}

impl HeightSample {
    /// This and a later sample as one.
    pub fn plus(self, later: Self) -> Self {
        let (round, txs) = (self.round.max(later.round), self.txs + later.txs);
        Self { round, txs, latency: self.latency.plus(later.latency), ..later }
    }
}
