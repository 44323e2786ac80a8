//! How long the protocol may need to make progress, in its own terms: rounds, heights and retries.
//!
//! These are upper bounds. A cluster that is stuck for longer has broken its promise; one that is
//! not has only been slow.

use std::{collections::VecDeque, time::Duration};

use amp::{
    effect::Time,
    epochs::longest_absence,
    types::{Height, Protocol, Round, Step},
};
use amp_nodes::faults::LinkRule;

use super::model::ClusterModel;
use crate::spec::powers::PowerTable;

/// No bound is longer, so that no sum of them overflows.
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// How long a healthy node may go without any sign of life, even on a busy machine.
pub fn response_timeout(model: &ClusterModel) -> Duration {
    let tuning = &model.slowest;
    Duration::from_secs(20)
        + 10 * (tuning.propose_timeout + tuning.block_time)
        + 2 * tuning.idle_block_time.unwrap_or_default()
        + tuning.payload_interval
}

/// The delays in force, were they all on the link between the farthest regions.
pub fn latency(model: &ClusterModel) -> Duration {
    let delay = |rule: &LinkRule| match rule {
        LinkRule::Delay { latency, jitter } => *latency + *jitter,
        _ => Duration::ZERO,
    };
    model.links.iter().map(|fault| delay(&fault.rule)).sum::<Duration>()
        + model.testnet.geography.longest_latency()
}

/// Whether any time is enough for the protocol. Under random loss none is certain to be, and under
/// a cap it depends on how many bytes are waiting, and on whether the load leaves any room.
pub fn has_bound(model: &ClusterModel) -> bool {
    model.links.iter().all(|fault| match fault.rule {
        LinkRule::Loss { percent } => percent >= 100.0,
        LinkRule::Bandwidth { .. } | LinkRule::Capacity { .. } => false,
        LinkRule::Partition { .. }
        | LinkRule::Cut
        | LinkRule::Delay { .. }
        | LinkRule::Drop { .. }
        | LinkRule::Reset { .. } => true,
    })
}

/// The links on the longest way between two correct validators.
fn hops(model: &ClusterModel) -> u32 {
    model.graph.diameter(&model.running_correct_validators()).unwrap_or(1).max(1)
}

/// A round in which every timeout runs out, and each of its steps takes `delay` to arrive.
fn round_time(model: &ClusterModel, round: Round, delay: Duration) -> Duration {
    let steps = [Step::Propose, Step::Prevote, Step::Precommit];
    steps.into_iter().map(|step| model.slowest.timeout(step, round) + delay).sum()
}

/// The first round whose timeouts outlast a message that takes `delay`, and its answer.
fn first_good_round(model: &ClusterModel, delay: Duration) -> Round {
    let tuning = &model.testnet.tuning;
    let growth = tuning.propose_timeout.min(tuning.vote_timeout) / 2;
    (2 * delay).div_duration_f64(growth).min(1e6) as Round + 1
}

/// Until whatever was lost has been sent again. Each validator that is faulty may be asked for it
/// in vain first.
fn retry_time(model: &ClusterModel) -> Duration {
    let faulty =
        model.nodes.keys().filter(|it| it.is_validator() && !model.is_correct(**it)).count();
    model.slowest.longest_wait() * (2 + faulty as u32)
}

/// The most rounds in a row whose assemblers are all among `count` members of `set`.
fn rounds_of(set: &PowerTable, count: usize) -> Round {
    let is_even = set.powers.values().all(|power| Some(power) == set.powers.values().next());
    (if is_even { count } else { longest_absence(count, set.powers.len()) }) as Round
}

/// The most rounds in a row that lack a running, correct assembler.
fn absent_rounds(model: &ClusterModel) -> Round {
    let running = model.running_correct_validators();
    let absent = |set: &PowerTable| set.powers.keys().filter(|it| !running.contains(it)).count();
    model.sets.live().map(|set| rounds_of(set, absent(set))).max().unwrap_or(0)
}

/// One height from its round 0, over links that lose nothing and take `latency`. Timeouts grow
/// until they outlast the longest path, and then some assembler must be running and correct.
pub fn height_time(model: &ClusterModel, latency: Duration) -> Duration {
    let delay = latency * hops(model);
    let last = first_good_round(model, delay) + absent_rounds(model);
    let average = (round_time(model, 0, delay) + round_time(model, last, delay)) / 2;
    (average * (last + 1)).min(YEAR)
        + retry_time(model)
        + model.slowest.idle_block_time.unwrap_or_default()
}

/// The heights in which a payload gets to every validator and is ordered. At each hop it may first
/// have to become overdue, and to age out where `depends_on_ageing`.
pub fn delivery_heights(model: &ClusterModel, depends_on_ageing: bool) -> Height {
    let ageing = if depends_on_ageing { model.slowest.ageing } else { 0 };
    Height::from(2 + hops(model)).saturating_mul(ageing.saturating_add(4))
}

/// The height that a validator must have to count as level with a chain that moves on.
///
/// It is the chain's height at the poll before. Between regions it is older still, since a far
/// validator hears of each height late for good, and may then have to fetch a payload. So it is in
/// the baseline over a sparse graph, where each hop that a block's parts do not make waits for them.
pub struct TrailingTip {
    lag: Duration,
    /// The heights that the chain has had, from the one that is due, each with its first poll.
    heights: VecDeque<(Time, Height)>,
}

impl TrailingTip {
    pub fn new(model: &ClusterModel, now: Time, height: Height) -> Self {
        let is_baseline = model.testnet.protocol() == Protocol::Tendermint;
        let hops_without_parts: u32 = if is_baseline { hops(model) - 1 } else { 0 };
        let lag = model.testnet.geography.longest_latency() * (hops(model) + 2)
            + model.slowest.repair_interval * hops_without_parts;
        Self { lag, heights: VecDeque::from([(now, height)]) }
    }

    /// The height that is due at a poll which finds the chain at `height`.
    pub fn due(&mut self, now: Time, height: Height) -> Height {
        while self.heights.get(1).is_some_and(|(seen, _)| *seen + self.lag <= now) {
            self.heights.pop_front();
        }
        if self.heights.back().is_some_and(|(_, last)| *last < height) {
            self.heights.push_back((now, height));
        }
        self.heights[0].1
    }
}

/// Tells a cluster that is stuck from one that is slow, while something is awaited of it.
pub struct StallDetector {
    delay: Duration,
    /// The time, the rounds of one height, and the heights that may pass with no progress.
    time: Duration,
    rounds: Round,
    heights: Height,
    /// When there was last progress, and where the chain was then.
    progress: (Time, Height, Round),
    /// Where the chain is, and since when.
    chain: (Time, Height, Round),
    /// When it first decided a height after that progress.
    first_decision: Option<Time>,
}

impl StallDetector {
    pub fn new(model: &ClusterModel, heights: Height) -> Self {
        let delay = latency(model) * hops(model);
        let members = model.sets.live().map(|set| set.powers.len() as Round).max().unwrap_or(0);
        Self {
            delay,
            time: response_timeout(model) + retry_time(model) + 4 * delay,
            // Some correct validator has then assembled twice, with time enough.
            rounds: first_good_round(model, delay) + 2 * members.max(absent_rounds(model) + 1),
            heights,
            progress: Default::default(),
            chain: Default::default(),
            first_decision: None,
        }
    }

    /// What is awaited has come nearer, with the chain at its decided `height` and in `round`.
    pub fn progress(&mut self, now: Time, (height, round): (Height, Round)) {
        (self.progress, self.first_decision) = ((now, height, round), None);
        self.chain = self.progress;
    }

    pub fn last_progress(&self) -> Time {
        self.progress.0
    }

    /// Whether the protocol has had all that it may need since the last progress: the chain stands
    /// still, goes through rounds without deciding, or decides heights that leave a node out.
    pub fn is_stuck(&mut self, model: &ClusterModel, now: Time, place: (Height, Round)) -> bool {
        if place > (self.chain.1, self.chain.2) {
            self.chain = (now, place.0, place.1);
        }
        let ((since, first_height, first_round), (moved, height, round)) =
            (self.progress, self.chain);
        if height > first_height {
            self.first_decision.get_or_insert(now);
        }
        let rounds = if height > first_height { round } else { round - first_round };
        let stands_still = now > moved + round_time(model, round, self.delay) + self.time;
        let spins = rounds > self.rounds && now > since + self.time;
        let leaves_out = height - first_height > self.heights
            && self.first_decision.is_some_and(|first| now > first + self.time);
        stands_still || spins || leaves_out
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::spec::{input::Document, load::Load, testnet::Testnet};

    fn model(testnet: serde_json::Value) -> ClusterModel {
        let testnet = Document::from_json(testnet);
        let testnet = Testnet::read(&testnet.root(), None, &amp::app::bundled()).unwrap();
        ClusterModel::new(testnet, Load::LIGHT)
    }

    /// The second at which a cluster is called stuck, if the chain is at `place` at each second.
    fn stuck_at(testnet: serde_json::Value, place: fn(u64) -> (Height, Round)) -> Option<u64> {
        let model = model(testnet);
        let mut detector = StallDetector::new(&model, delivery_heights(&model, false));
        detector.progress(Time::ZERO, place(0));
        (1..5000).find(|second| detector.is_stuck(&model, Time::from_secs(*second), place(*second)))
    }

    #[test]
    fn a_chain_that_stands_still_gets_its_round_and_its_retries() {
        assert_eq!(stuck_at(json!({}), |_| (5, 0)), Some(86));
        assert_eq!(stuck_at(json!({"repair_interval": "10s"}), |_| (5, 0)), Some(1306));
        assert_eq!(stuck_at(json!({"vote_timeout": "100s"}), |_| (5, 2)), Some(487));
    }

    #[test]
    fn latencies_lengthen_the_wait_even_with_the_same_timeouts() {
        let testnet = |latencies: serde_json::Value| {
            json!({
                "regions": {"A": ["v0"], "B": ["v1"]}, "latencies": latencies,
                "propose_timeout": "1s", "vote_timeout": "1s", "repair_interval": "1s",
            })
        };
        let near = stuck_at(testnet(json!("none")), |_| (5, 0)).unwrap();
        let far = stuck_at(testnet(json!({"A": {"B": "2s"}})), |_| (5, 0)).unwrap();
        assert_eq!(far - near, (3 + 4) * 2, "three steps of a round, and two round trips");
    }

    #[test]
    fn the_height_that_is_due_trails_by_one_poll_or_by_the_lag() {
        let due = |lag: u64| {
            let heights = VecDeque::from([(Time::ZERO, 10)]);
            let mut tip = TrailingTip { lag: Duration::from_secs(lag), heights };
            [1, 2, 3, 4, 5].map(|second| tip.due(Time::from_secs(second), 10 + second))
        };
        assert_eq!(due(0), [10, 11, 12, 13, 14]);
        assert_eq!(due(3), [10, 10, 10, 11, 12]);
    }

    #[test]
    fn only_the_baseline_may_trail_for_being_many_hops_away() {
        let lag = |protocol: &str, topology: &str| {
            let testnet = json!({"n": 8, "protocol": protocol, "topology": topology, "repair_interval": "1s"});
            TrailingTip::new(&model(testnet), Time::ZERO, 0).lag.as_secs()
        };
        assert_eq!(
            [lag("amp", "ring"), lag("tendermint", "mesh"), lag("tendermint", "ring")],
            [0, 0, 3]
        );
    }

    #[test]
    fn slow_rounds_are_no_stall_until_every_validator_has_had_two_turns() {
        assert_eq!(stuck_at(json!({"n": 34}), |second| (5, second as Round / 30)), Some(70 * 30));
    }

    #[test]
    fn a_node_that_is_left_out_gets_its_retries_once_the_chain_moves() {
        assert_eq!(stuck_at(json!({}), |second| (second.saturating_sub(50), 0)), Some(51 + 86));
    }
}
