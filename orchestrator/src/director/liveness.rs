//! How long the protocol may need to make progress, in its own terms: rounds and retries.
//!
//! These are upper bounds. A cluster that is stuck for longer has broken its promise; one that is
//! not has only been slow.

use std::time::Duration;

use amp::types::{Round, Step};

use super::Cast;

/// A round in which every timeout runs out, and each of its steps takes `delay` to arrive.
pub fn round_time(cast: &Cast, round: Round, delay: Duration) -> Duration {
    let steps = [Step::Propose, Step::Prevote, Step::Precommit];
    steps.into_iter().map(|step| cast.slowest.timeout(step, round) + delay).sum()
}

/// Until whatever was lost has been sent again. Each validator that is faulty may be asked for it
/// in vain first.
pub fn retry_time(cast: &Cast) -> Duration {
    let faulty = cast.nodes.keys().filter(|it| it.is_validator() && !cast.is_correct(**it)).count();
    cast.slowest.longest_wait() * (2 + faulty as u32)
}

/// One height from its round 0, over links that lose nothing and take `latency`. Timeouts grow
/// until they outlast the longest path, and then some assembler must be running and correct.
pub fn height_time(cast: &Cast, latency: Duration) -> Duration {
    let witnesses = cast.witnesses();
    let delay = latency * cast.graph.diameter(&witnesses).unwrap_or(1).max(1);
    let outlasts = |round: &Round| {
        let steps = [Step::Propose, Step::Prevote];
        steps.into_iter().all(|step| cast.testnet.tuning.timeout(step, *round) >= 2 * delay)
    };
    let first_good: Round = (1..Round::MAX).find(outlasts).unwrap_or(Round::MAX);
    let absent = Round::from(cast.testnet.n()) - witnesses.len() as Round;
    let rounds = 0..=first_good.saturating_add(absent);
    rounds.map(|round| round_time(cast, round, delay)).sum::<Duration>() + retry_time(cast)
}
