//! Which proposers a validator can post to just now, and which it would rather not.

use std::time::{Duration, Instant};

/// How long a proposer gets nothing after it has refused or not answered.
const REST: Duration = Duration::from_millis(200);
/// How long a proposer that has failed a sender is passed over, if there is another.
const SUSPICION: Duration = Duration::from_secs(5);

pub struct Routes(Vec<Route>);

#[derive(Clone, Default)]
struct Route {
    is_busy: bool,
    rests_until: Option<Instant>,
    is_suspect_until: Option<Instant>,
}

impl Routes {
    pub fn new(proposers: usize) -> Self {
        Self(vec![Route::default(); proposers.max(1)])
    }

    /// The first proposer from `start` on, in a circle, that is not suspect; or `start` if all are.
    pub fn first_from(&self, start: usize, now: Instant) -> usize {
        let mut circle = (start..start + self.0.len()).map(|it| it % self.0.len());
        circle.find(|it| self.0[*it].is_suspect_until <= Some(now)).unwrap_or(start % self.0.len())
    }

    pub fn is_free(&self, proposer: usize, now: Instant) -> bool {
        !self.0[proposer].is_busy && self.0[proposer].rests_until <= Some(now)
    }

    pub fn suspect(&mut self, proposer: usize, now: Instant) {
        self.0[proposer].is_suspect_until = Some(now + SUSPICION);
    }

    pub fn begin(&mut self, proposer: usize) {
        self.0[proposer].is_busy = true;
    }

    pub fn end(&mut self, proposer: usize, is_accepted: bool, now: Instant) {
        self.0[proposer].is_busy = false;
        if !is_accepted {
            self.0[proposer].rests_until = Some(now + REST);
            self.suspect(proposer, now);
        }
    }
}
