//! The faults that spend the fault budget: behaviours and twins. A new behaviour needs nothing here.

use amp::types::{NodeName, Role};
use amp_nodes::adversary::{BEHAVIORS, Spec};
use serde_json::json;

use super::builder::ScenarioBuilder;

/// A node to make faulty. Once the budget is spent, only one that is faulty already will do.
pub fn faulty_candidate(builder: &mut ScenarioBuilder, role: Role) -> NodeName {
    let nodes = builder.nodes_of(role);
    let faulty: Vec<NodeName> =
        nodes.iter().copied().filter(|name| !builder.model.is_correct(*name)).collect();
    builder.rng.maybe(50, &faulty).unwrap_or_else(|| builder.rng.pick(&nodes))
}

pub fn misbehave(builder: &mut ScenarioBuilder, role: Role) {
    let node = faulty_candidate(builder, role);
    if !(builder.rng.chance(30) && builder.add(json!({"do": "honest", "node": node}))) {
        corrupt(builder, node);
    }
}

/// Tampering reaches more checks than any other behaviour, so it has a share of its own.
pub fn tamper(builder: &mut ScenarioBuilder) {
    let role = if builder.rng.chance(80) { Role::Validator } else { Role::Proposer };
    let node = faulty_candidate(builder, role);
    corrupt_as(builder, node, |spec| spec.name == "tamper");
}

/// Only a load with swaps gives this behaviour anything to do. A twin signs as the same guest.
pub fn sandwich(builder: &mut ScenarioBuilder) {
    let node = faulty_candidate(builder, Role::Validator);
    corrupt_as(builder, node, |spec| spec.name == "sandwich");
    if builder.rng.chance(25) && add_twin(builder, node) {
        corrupt_as(builder, node.twinned(), |spec| spec.name == "sandwich");
    }
}

pub fn attack_sealing(builder: &mut ScenarioBuilder) {
    let role = if builder.rng.chance(65) { Role::Validator } else { Role::Proposer };
    let node = faulty_candidate(builder, role);
    corrupt_as(builder, node, |spec| spec.needs_sealing);
}

pub fn attack_stripes(builder: &mut ScenarioBuilder) {
    let role = if builder.rng.chance(70) { Role::Validator } else { Role::Proposer };
    let node = faulty_candidate(builder, role);
    corrupt_as(builder, node, |spec| spec.needs_stripes);
}

pub fn attack_envelopes(builder: &mut ScenarioBuilder) {
    let node = faulty_candidate(builder, Role::Proposer);
    corrupt_as(builder, node, |spec| spec.needs_unsigned_envelopes);
}

pub fn corrupt(builder: &mut ScenarioBuilder, node: NodeName) {
    corrupt_as(builder, node, |_| true);
}

/// Gives `node` one of the chosen behaviours of its role, with any options that it takes.
pub fn corrupt_as(builder: &mut ScenarioBuilder, node: NodeName, is_chosen: fn(&Spec) -> bool) {
    let (validators, proposers) = (builder.model.validators(), builder.nodes_of(Role::Proposer));
    let has_target = |spec: &&Spec| {
        (!spec.needs_sealing || builder.features.sealed.is_some())
            && (!spec.needs_stripes || builder.features.stripes)
            && (!spec.needs_pruning || builder.features.pruning)
            && (!spec.needs_unsigned_envelopes || builder.features.evm)
    };
    let specs: Vec<&Spec> = BEHAVIORS
        .iter()
        .filter(|spec| spec.role == node.role && is_chosen(spec))
        .filter(has_target)
        .collect();
    let rates: &[u64] = if builder.features.time_scale() > 1 { &[1, 3] } else { &[10, 30] };
    let rng = &mut builder.rng;
    let Some(spec) = rng.maybe(100, &specs) else { return };
    let has = |key: &str| spec.needs.contains(&key) || spec.takes.contains(&key);
    let step = json!({
        "do": "byzantine",
        "node": node,
        "behavior": spec.name,
        "proposer": has("proposer").then(|| rng.pick(&proposers)),
        "to": (spec.needs.contains(&"to") || has("to") && rng.chance(50)).then(|| rng.some(&validators)),
        "how": rng.maybe(70, spec.variants),
        "rate": has("rate").then(|| rng.pick(rates)),
        "rounds": rng.maybe(10, &["0", "1.."]),
    });
    builder.add(step);
}

fn add_twin(builder: &mut ScenarioBuilder, node: NodeName) -> bool {
    builder.has_peer(node) && builder.add(json!({"do": "twin", "node": node}))
}

/// A twin differs from its original only if they hear different things.
pub fn twin(builder: &mut ScenarioBuilder) {
    let node = faulty_candidate(builder, Role::Validator);
    if add_twin(builder, node) && builder.rng.chance(70) {
        let mut side = builder
            .rng
            .some(&[builder.model.validators(), builder.nodes_of(Role::Proposer)].concat());
        side.retain(|other| *other != node);
        side.push(node.twinned());
        builder.add(json!({"do": "partition", "groups": [[], side]}));
    }
}
