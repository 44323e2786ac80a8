//! Generated load: which transactions are due, and for which proposer. An engine delivers them.

use std::{sync::Arc, time::Duration};

use amp::{
    app::{Application, Draft, Hash, Transaction},
    effect::Time,
    limits,
    types::{Height, NodeName},
};

use crate::input::{Field, Problem};

pub const KEYS: &[&str] = &["rate", "size"];
pub const MOST_RATE: u64 = 1_000_000;
/// How often an engine asks what is due.
pub const TICK: Duration = Duration::from_millis(20);
/// A generator that has fallen further behind than this skips what it missed.
const MOST_OVERDUE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    /// Transactions a second, over all proposers.
    pub rate: u64,
    /// The bytes in each, for an application that has a choice.
    pub size: usize,
}

impl Load {
    pub const LIGHT: Self = Self { rate: 100, size: 64 };

    /// What `table` leaves out stays as it is in `self`.
    pub fn read(self, table: &Field) -> Result<Self, Problem> {
        let load = Self { rate: table.or("rate", self.rate)?, size: table.or("size", self.size)? };
        if load.rate > MOST_RATE {
            return Err(table.blame("rate").expected(&format!("at most {MOST_RATE}")));
        }
        if load.size > limits::TRANSACTION_BYTES {
            return Err(table
                .blame("size")
                .expected(&format!("at most {}", limits::TRANSACTION_BYTES)));
        }
        Ok(load)
    }
}

/// What the generator is to do now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub load: Load,
    pub proposers: Vec<NodeName>,
    /// The chain's height, from which expiries count.
    pub height: Height,
}

impl Target {
    pub const IDLE: Self =
        Self { load: Load { rate: 0, size: 0 }, proposers: Vec::new(), height: 0 };
}

pub struct Generator {
    app: Arc<dyn Application>,
    chain: Hash,
    lifetime: u64,
    nonce: u64,
    owed: f64,
    last: Time,
}

impl Generator {
    /// Nonces count up from `nonce`, so a later run on the same chain must start elsewhere.
    pub fn new(
        app: Arc<dyn Application>,
        chain: Hash,
        block_time: Duration,
        nonce: u64,
        now: Time,
    ) -> Self {
        // Validators remember a transaction until it expires, so load lives for about ten seconds.
        let heights = 10_000 / block_time.as_millis().max(1) as u64;
        let lifetime = heights.clamp(20, limits::TRANSACTION_LIFETIME_HEIGHTS / 2);
        Self { app, chain, lifetime, nonce, owed: 0.0, last: now }
    }

    /// The transactions that have fallen due, dealt out over the proposers.
    pub fn due(&mut self, target: &Target, now: Time) -> Vec<(NodeName, Vec<Transaction>)> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last, now)).min(MOST_OVERDUE);
        self.owed += target.load.rate as f64 * elapsed.as_secs_f64();
        let count = self.owed as usize;
        self.owed -= count as f64;
        let mut batches: Vec<(NodeName, Vec<Transaction>)> =
            target.proposers.iter().map(|it| (*it, Vec::new())).collect();
        // A batch must fit one request.
        let room = amp_nodes::limits::HTTP_BODY_BYTES / (target.load.size + 256) * batches.len();
        for _ in 0..count.min(room) {
            self.nonce = self.nonce.wrapping_add(1);
            let mut draft = Draft::new(self.chain, target.height + self.lifetime, self.nonce);
            draft.size = target.load.size;
            let turn = (self.nonce % batches.len() as u64) as usize;
            batches[turn].1.push(self.app.sample(&draft));
        }
        batches.retain(|(_, batch)| !batch.is_empty());
        batches
    }
}
