//! An ending for a scenario: the chain must recover while its links stay slow.
//!
//! Settling heals every link, so it would never show a node that cannot catch up over a slow one.
//! The time allowed follows from the protocol, and from the backlog of bytes over the link's rate.

use std::time::Duration;

use amp::types::{Broadcast, NodeName};
use amp_nodes::faults::LinkRule;
use serde_json::json;

use super::{
    builder::{ScenarioBuilder, load_bytes_per_second},
    faults::outage,
};
use crate::{
    scripts::{
        controller::Step,
        liveness,
        model::{ClusterModel, NodeState},
    },
    spec::input::Document,
};

/// The heights by which every correct validator must get past the chain's.
const HEIGHTS: u32 = 2;
/// A cap is good enough if it is this many times the traffic of a healthy chain.
const HEADROOM: u64 = 4;

/// The bytes a second that are good enough for one validator.
fn least_rate(model: &ClusterModel) -> u64 {
    let (tuning, nodes) = (&model.testnet.tuning, model.nodes.len() as u64);
    let per_second = |period: Duration| (1000 / period.as_millis().max(1) as u64).max(1);
    let summaries = 300 * nodes * per_second(tuning.repair_interval);
    let votes = 1000 * nodes * per_second(tuning.block_time);
    let supports =
        u64::from(tuning.broadcast == Broadcast::Reliable) * 300 * nodes * model.load.rate;
    HEADROOM * (summaries + votes + supports + load_bytes_per_second(&model.load))
}

/// The bytes a second that each proposer must send for its payloads to reach `validators`.
fn upload_rate(model: &ClusterModel, validators: usize) -> u64 {
    let proposers = u64::from(model.testnet.proposers).max(1);
    load_bytes_per_second(&model.load) * validators as u64 / proposers
}

/// How long the cluster may take, apart from any backlog; `None` if no progress is guaranteed.
fn time_allowed(model: &ClusterModel) -> Option<Duration> {
    let mut latency = liveness::latency(model);
    for fault in &model.links {
        match fault.rule {
            LinkRule::Delay { .. } => {}
            // A Byzantine node can fill any cap.
            LinkRule::Bandwidth { rate } | LinkRule::Capacity { rate }
                if rate >= least_rate(model) && model.behaviors.is_empty() =>
            {
                latency += Duration::from_millis(250);
            }
            _ => return None,
        }
    }
    let is_required = model.reason_to_stall().is_none()
        && !model.may_lack_payloads()
        && !model.may_miss_the_wiped();
    is_required.then(|| (HEIGHTS + 1) * liveness::height_time(model, latency))
}

pub fn expect(builder: &mut ScenarioBuilder) {
    builder.add(json!({"do": "heal"}));
    if builder.features.long_waits && builder.model.in_state(NodeState::Down).is_empty() {
        outage(builder);
    }
    let validators: Vec<NodeName> = builder.model.validators();
    let mut behind = builder.model.in_state(NodeState::Down);
    behind.retain(|name| name.is_validator());
    let to = if behind.is_empty() { builder.rng.some(&validators) } else { behind.clone() };
    let rate = least_rate(&builder.model) * builder.rng.pick(&[1, 1, 3]);
    if builder.features.slow_links {
        let (latency, to) = (builder.rng.millis(&[300, 1000, 2000]), builder.rng.maybe(50, &[&to]));
        builder.add(json!({"do": "delay", "latency": latency, "to": to}));
    }
    let mut is_uplink_short = false;
    if builder.features.capped_links && builder.model.behaviors.is_empty() {
        let verb = builder.rng.pick(&["capacity", "capacity", "bandwidth"]);
        builder.add(json!({"do": verb, "rate": format!("{rate}B/s"), "to": to}));
        is_uplink_short = verb == "capacity" && upload_rate(&builder.model, to.len()) > rate;
    }
    builder.add(json!({"do": "resume", "node": builder.model.in_state(NodeState::Paused)}));
    builder.add(json!({"do": "restart", "node": behind}));
    // The chain may then need the votes of those that are behind.
    if builder.rng.chance(40) {
        let mut after = builder.model.clone();
        let node = builder.rng.pick(&validators);
        after.nodes.insert(node, NodeState::Down);
        if time_allowed(&after).is_some() {
            builder.add(json!({"do": "stop", "node": node}));
        }
    }
    let Some(allowed) = time_allowed(&builder.model) else { return };
    // Rounds have grown for as long as the faults lasted.
    let within =
        allowed + 4 * builder.elapsed + Duration::from_secs(4 * builder.load_bytes / rate + 1);
    let (nodes, within) =
        (builder.model.running_correct_validators(), format!("{}s", within.as_secs()));
    builder
        .add(json!({"do": "expect-progress", "heights": HEIGHTS, "node": nodes, "within": within}));
    // Latency keeps a validator behind the others for good, and a cap with room to spare does not.
    // So does a proposer whose payloads it must fetch, since it first waits for each to come.
    let may_fetch = is_uplink_short
        || !builder.model.blocks.is_empty()
        || builder.model.behaviors.iter().any(|(node, _)| !node.is_validator());
    if !builder.features.slow_links && !may_fetch {
        builder.add(json!({"do": "expect-caught-up", "within": within}));
    }
}

/// Whether the protocol guarantees what `step` expects of this cluster, in the time that it gives.
pub fn is_required(model: &ClusterModel, step: &Step) -> bool {
    let step = Document::from_json(step.json.clone());
    let within: Option<Duration> = step.root().optional("within").ok().flatten();
    time_allowed(model).zip(within).is_some_and(|(allowed, within)| within >= allowed)
}
