//! An ending for a scenario: the chain must recover while its links stay slow.
//!
//! Settling heals every link, so it would never show a node that cannot catch up over a slow one.
//! The time allowed follows from the protocol, and from the bytes owed against the link.

use std::time::Duration;

use amp::types::{Broadcast, NodeName};
use amp_nodes::faults::LinkRule;
use serde_json::json;

use super::{Plot, faults::outage};
use crate::{
    scripts::{
        liveness,
        model::{Cast, State},
        script::Script,
    },
    spec::{input::Document, load::Load},
};

/// The heights by which every correct validator must get past the chain's.
const HEIGHTS: u32 = 2;
/// A cap is good enough if it is this many times the traffic of a healthy chain.
const HEADROOM: u64 = 4;

pub fn load_bytes_per_second(load: &Load) -> u64 {
    // A signed transaction, alone in a payload with its header.
    load.rate * (load.size as u64 + 300)
}

/// The bytes a second that are good enough for one validator.
fn least_rate(cast: &Cast) -> u64 {
    let (tuning, nodes) = (&cast.testnet.tuning, cast.nodes.len() as u64);
    let per_second = |period: Duration| (1000 / period.as_millis().max(1) as u64).max(1);
    let summaries = 300 * nodes * per_second(tuning.repair_interval);
    let votes = 1000 * nodes * per_second(tuning.block_time);
    let supports =
        u64::from(tuning.broadcast == Broadcast::Reliable) * 300 * nodes * cast.load.rate;
    HEADROOM * (summaries + votes + supports + load_bytes_per_second(&cast.load))
}

/// How long the cluster may take, apart from any backlog; `None` if it owes no progress.
fn time_allowed(cast: &Cast) -> Option<Duration> {
    let mut latency = liveness::latency(cast);
    for fault in &cast.links {
        match fault.rule {
            LinkRule::Delay { .. } => {}
            // A Byzantine node can fill any cap.
            LinkRule::Bandwidth { rate } | LinkRule::Capacity { rate }
                if rate >= least_rate(cast) && cast.behaviors.is_empty() =>
            {
                latency += Duration::from_millis(250);
            }
            _ => return None,
        }
    }
    let is_owed = cast.excuse().is_none() && !cast.may_lack_payloads();
    is_owed.then(|| (HEIGHTS + 1) * liveness::height_time(cast, latency))
}

pub fn expect(plot: &mut Plot) {
    plot.add(json!({"do": "heal"}));
    if plot.features.long_waits && plot.cast.in_state(State::Down).is_empty() {
        outage(plot);
    }
    let validators: Vec<NodeName> = plot.cast.testnet.validators();
    let mut behind = plot.cast.in_state(State::Down);
    behind.retain(|name| name.is_validator());
    let to = if behind.is_empty() { plot.dice.some(&validators) } else { behind.clone() };
    let rate = least_rate(&plot.cast) * plot.dice.pick(&[1, 1, 3]);
    if plot.features.slow_links {
        let (latency, to) = (plot.dice.millis(&[300, 1000, 2000]), plot.dice.maybe(50, &[&to]));
        plot.add(json!({"do": "delay", "latency": latency, "to": to}));
    }
    if plot.features.capped_links && plot.cast.behaviors.is_empty() {
        let verb = plot.dice.pick(&["capacity", "capacity", "bandwidth"]);
        plot.add(json!({"do": verb, "rate": format!("{rate}B/s"), "to": to}));
    }
    plot.add(json!({"do": "resume", "node": plot.cast.in_state(State::Paused)}));
    plot.add(json!({"do": "restart", "node": behind}));
    // The chain may then need the votes of those that are behind.
    if plot.dice.chance(40) {
        let mut after = plot.cast.clone();
        let node = plot.dice.pick(&validators);
        after.nodes.insert(node, State::Down);
        if time_allowed(&after).is_some() {
            plot.add(json!({"do": "stop", "node": node}));
        }
    }
    let Some(allowed) = time_allowed(&plot.cast) else { return };
    // Rounds have grown for as long as the faults lasted.
    let within = allowed + 4 * plot.elapsed + Duration::from_secs(4 * plot.load_bytes / rate + 1);
    let (nodes, within) = (plot.cast.witnesses(), format!("{}s", within.as_secs()));
    plot.add(json!({"do": "expect-progress", "heights": HEIGHTS, "node": nodes, "within": within}));
    // Latency keeps a validator behind the others for good, and a cap with room to spare does not.
    // So does a proposer whose payloads it must fetch, since it first waits for each to come.
    let may_fetch = !plot.cast.blocks.is_empty()
        || plot.cast.behaviors.iter().any(|(node, _)| !node.is_validator());
    if !plot.features.slow_links && !may_fetch {
        plot.add(json!({"do": "expect-caught-up", "within": within}));
    }
}

/// Whether the protocol owes what the step at `place` expects. Shrinking may have taken away the
/// heal before it, or its time.
pub fn is_owed(script: &Script, place: usize) -> bool {
    let mut cast = Cast::new(script.testnet.clone(), script.load);
    let mut before = script.steps[..place].iter().zip(1..);
    let step = Document::from_json(script.steps[place].json.clone());
    let within: Option<Duration> = step.root().optional("within").ok().flatten();
    before.all(|(step, number)| step.action.plan(&mut cast, &step.id(number)).is_ok())
        && time_allowed(&cast).zip(within).is_some_and(|(allowed, within)| within >= allowed)
}
