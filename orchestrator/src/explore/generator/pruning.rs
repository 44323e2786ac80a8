//! The faults that meet snapshots and pruning: wipes, absences that outlast what peers keep, and
//! restarts from a snapshot.

use amp::types::{NodeName, Role};
use serde_json::json;

use super::{
    builder::ScenarioBuilder,
    byzantine::{corrupt_as, faulty_candidate},
    epochs::is_sure_to_move,
};
use crate::scripts::model::NodeState;

/// No wait is for more heights than this, whatever a user's testnet keeps.
const MOST_HEIGHTS: u64 = 60;

/// Lets enough heights pass for those of this moment to be pruned, if the chain is sure to move.
fn outlast_retention(builder: &mut ScenarioBuilder) {
    let testnet = &builder.model.testnet;
    let (interval, retain) = (testnet.retention.snapshot_interval, testnet.tuning.retain);
    let heights = 3 * interval.map_or(0, u64::from) + retain.map_or(0, u64::from) + 4;
    let heights = (heights * builder.rng.pick(&[1, 1, 2])).min(MOST_HEIGHTS);
    let is_cheap = !builder.features.large_set && !builder.features.long_timeouts;
    if is_cheap && is_sure_to_move(&builder.model) {
        let time = builder.model.slowest.block_time * heights as u32;
        builder.add(json!({"do": "wait", "for": format!("{}ms", 2 * time.as_millis().max(1))}));
        builder.let_pass(2 * time);
    } else {
        builder.wait(&[400, 1200]);
    }
}

/// Catches nodes on their way back with a power loss, now and then.
fn interrupt(builder: &mut ScenarioBuilder, nodes: &[NodeName]) {
    if builder.rng.chance(40) {
        builder.wait(&[20, 100, 400, 420, 450, 700]);
        builder.add(json!({"do": "crash", "node": nodes, "power_loss": true}));
        builder.add(json!({"do": "restart", "node": nodes}));
    }
}

/// A peer that lies is of use only if someone then asks for a snapshot.
fn perhaps_add_liar(builder: &mut ScenarioBuilder) {
    if builder.features.pruning && builder.rng.chance(45) {
        let liar = faulty_candidate(builder, Role::Validator);
        corrupt_as(builder, liar, |spec| spec.needs_pruning);
    }
}

pub fn wipe(builder: &mut ScenarioBuilder) {
    if builder.rng.chance(70) {
        outlast_retention(builder);
    }
    let node = builder.rng.pick(&builder.model.validators());
    if builder.rng.chance(30) {
        builder.add(json!({"do": "crash", "node": node, "power_loss": true}));
    }
    if builder.add(json!({"do": "wipe", "node": node})) {
        perhaps_add_liar(builder);
    }
    if builder.model.nodes[&node] == NodeState::Down {
        builder.add(json!({"do": "restart", "node": node}));
    }
    interrupt(builder, &[node]);
}

/// A validator or a proposer is away until what it needs is pruned.
pub fn stay_away(builder: &mut ScenarioBuilder) {
    perhaps_add_liar(builder);
    let role = if builder.rng.chance(75) { Role::Validator } else { Role::Proposer };
    let node = builder.rng.pick(&builder.nodes_of(role));
    builder.wait(&[200, 400]);
    let id = format!("away-{}", builder.steps.len());
    let (leave, back) = match builder.rng.number(1..=4) {
        1 => (
            json!({"do": "partition", "groups": [[], [node]], "id": id}),
            json!({"do": "heal", "id": id}),
        ),
        2 => (json!({"do": "pause", "node": node}), json!({"do": "resume", "node": node})),
        _ => (
            json!({"do": "crash", "node": node, "power_loss": true}),
            json!({"do": "restart", "node": node}),
        ),
    };
    if builder.add(leave) {
        outlast_retention(builder);
        builder.add(back);
        interrupt(builder, &[node]);
    }
}

/// Validators start again once they have snapshots, and have pruned what came before.
pub fn restart_from_snapshots(builder: &mut ScenarioBuilder) {
    outlast_retention(builder);
    let nodes = builder.rng.some(&builder.model.in_state(NodeState::Running));
    builder.add(json!({"do": "crash", "node": nodes, "power_loss": true}));
    builder.add(json!({"do": "restart", "node": nodes}));
}

pub fn pause_load(builder: &mut ScenarioBuilder) {
    let rate = builder.model.load.rate;
    builder.add(json!({"do": "load", "rate": 0}));
    builder.wait(&[700, 2000]);
    if builder.rng.chance(60) {
        builder.add(json!({"do": "load", "rate": rate}));
    }
}
