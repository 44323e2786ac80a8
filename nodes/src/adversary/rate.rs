//! How often an adversary acts unprompted.

use std::time::Duration;

/// The time between two calls of `Adversary::tick`.
pub const TICK_INTERVAL: Duration = Duration::from_millis(20);

/// Turns a rate into a number of things to do at each tick.
pub struct RateLimiter {
    rate: u32,
    credit: f64,
}

impl RateLimiter {
    pub fn new(rate: u32) -> Self {
        Self { rate, credit: 0.0 }
    }

    pub fn due(&mut self) -> u32 {
        self.credit += f64::from(self.rate) * TICK_INTERVAL.as_secs_f64();
        let due = self.credit.floor();
        self.credit -= due;
        due as u32
    }
}
