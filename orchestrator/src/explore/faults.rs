//! The faults that scenarios are made of. To add one, write a function and list it in [`FAULTS`].
//! A new behaviour needs nothing here.

use amp::{
    gossip::Kind,
    types::{NodeName, Role},
};
use amp_nodes::{
    adversary::{BEHAVIORS, Spec},
    faults::CrashPoint,
};
use serde_json::json;
use strum::VariantArray;

use super::generate::Plot;
use crate::director::State;

type Inject = fn(&mut Plot);

/// Each with its share of the draws.
pub const FAULTS: &[(u64, Inject)] = &[
    (16, |plot| misbehave(plot, Role::Validator)),
    (4, |plot| misbehave(plot, Role::Proposer)),
    (4, twin),
    (12, spoil_rounds),
    (12, narrow_rounds),
    (6, drop_kind),
    (6, partition),
    (18, degrade_links),
    (18, crash),
    (4, halt),
    (4, change_proposers),
];

/// A step that waits for a node to get somewhere gives up after this long.
const WITHIN: &str = "2s";

fn nodes_of(plot: &Plot, role: Role) -> Vec<NodeName> {
    plot.cast.nodes.keys().copied().filter(|name| name.role == role).collect()
}

/// Whether anyone would answer `name`, were it to start now.
fn has_peer(plot: &Plot, name: NodeName) -> bool {
    plot.cast.witnesses().iter().any(|other| plot.cast.graph.links(name, *other))
}

/// A node to make faulty. Once the budget is spent, only one that is faulty already will do.
fn culprit(plot: &mut Plot, role: Role) -> NodeName {
    let nodes = nodes_of(plot, role);
    let faulty: Vec<NodeName> =
        nodes.iter().copied().filter(|name| !plot.cast.is_correct(*name)).collect();
    plot.dice.maybe(50, &faulty).unwrap_or_else(|| plot.dice.pick(&nodes))
}

fn misbehave(plot: &mut Plot, role: Role) {
    let node = culprit(plot, role);
    if !(plot.dice.chance(30) && plot.add(json!({"do": "honest", "node": node}))) {
        corrupt(plot, node);
    }
}

/// Gives `node` any behaviour of its role, with any options that the behaviour takes.
fn corrupt(plot: &mut Plot, node: NodeName) {
    let (validators, proposers) = (plot.cast.testnet.validators(), nodes_of(plot, Role::Proposer));
    let specs: Vec<&Spec> = BEHAVIORS.iter().filter(|spec| spec.role == node.role).collect();
    let (spec, dice) = (plot.dice.pick(&specs), &mut plot.dice);
    let has = |key: &str| spec.needs.contains(&key) || spec.takes.contains(&key);
    let step = json!({
        "do": "byzantine",
        "node": node,
        "behavior": spec.name,
        "proposer": has("proposer").then(|| dice.pick(&proposers)),
        "to": has("to").then(|| dice.some(&validators)),
        "how": dice.maybe(70, spec.ways),
        "rate": has("rate").then(|| dice.pick(&[10, 30])),
        "rounds": dice.maybe(10, &["0", "1.."]),
    });
    plot.add(step);
}

/// A twin differs from its original only if they hear different things.
fn twin(plot: &mut Plot) {
    let node = culprit(plot, Role::Validator);
    let is_added = has_peer(plot, node) && plot.add(json!({"do": "twin", "node": node}));
    if is_added && plot.dice.chance(70) {
        let mut side = plot.dice.some(&plot.cast.testnet.nodes());
        side.retain(|other| *other != node);
        side.push(node.twinned());
        plot.add(json!({"do": "partition", "groups": [[], side]}));
    }
}

/// Keeps one step of the first rounds from some validators, so that they part ways within a height.
fn spoil_rounds(plot: &mut Plot) {
    let (validators, dice) = (nodes_of(plot, Role::Validator), &mut plot.dice);
    let step = json!({
        "do": "drop",
        "kinds": [dice.pick(&[Kind::Proposal, Kind::Prevote, Kind::Precommit])],
        "to": dice.chance(85).then(|| dice.some(&validators)),
        "signers": dice.chance(35).then(|| dice.some(&validators)),
        "rounds": dice.pick(&["0", "0", "0", "0", "0..1", "1"]),
    });
    plot.add(step);
}

/// Leaves round 0 with a bare quorum, so that it hangs on every vote, and then puts one at risk.
fn narrow_rounds(plot: &mut Plot) {
    let (mut validators, dice) = (plot.cast.testnet.validators(), &mut plot.dice);
    let mut spare: Vec<NodeName> = Vec::new();
    for _ in 0..(validators.len() - 1) / 3 {
        spare.push(validators.remove(dice.number(0..=validators.len() as u64 - 1) as usize));
    }
    let (kind, voter) = (dice.pick(&[Kind::Proposal, Kind::Prevote]), dice.pick(&validators));
    plot.add(json!({"do": "drop", "kinds": [kind], "to": spare, "rounds": "0"}));
    if plot.dice.chance(35) {
        plot.add(json!({"do": "drop", "kinds": ["precommit"], "signers": [voter], "rounds": "0"}));
    } else {
        corrupt(plot, voter);
    }
    plot.wait(&[400, 1200]);
}

fn drop_kind(plot: &mut Plot) {
    let (validators, dice) = (nodes_of(plot, Role::Validator), &mut plot.dice);
    let kind = if dice.chance(40) { Kind::Payload } else { dice.pick(Kind::VARIANTS) };
    let step = json!({"do": "drop", "kinds": [kind], "to": dice.some(&validators)});
    plot.add(step);
}

fn partition(plot: &mut Plot) {
    let nodes: Vec<NodeName> = plot.cast.nodes.keys().copied().collect();
    let side = plot.dice.some(&nodes);
    plot.add(json!({"do": "partition", "groups": [[], side]}));
}

fn degrade_links(plot: &mut Plot) {
    let (nodes, dice): (Vec<NodeName>, _) =
        (plot.cast.nodes.keys().copied().collect(), &mut plot.dice);
    let mut step = match dice.number(1..=10) {
        1..=4 => json!({
            "do": "delay",
            "latency": dice.millis(&[1, 10, 40, 120]),
            "jitter": dice.millis(&[5, 30, 100]),
        }),
        5..=7 => json!({"do": "loss", "percent": dice.pick(&[5, 15, 30, 60])}),
        8..=9 => json!({"do": "cut"}),
        _ => {
            json!({"do": dice.pick(&["bandwidth", "capacity"]), "rate": dice.pick(&["5kB/s", "20kB/s"])})
        }
    };
    for end in ["from", "to"] {
        step[end] = json!(dice.chance(40).then(|| dice.some(&nodes)));
    }
    plot.add(step);
}

/// Any number of nodes may crash: one that comes back is correct, and costs no budget.
fn crash(plot: &mut Plot) {
    let (mut running, dice) = (plot.cast.in_state(State::Running), &mut plot.dice);
    let after = dice.maybe(60, CrashPoint::VARIANTS);
    running.retain(|name| name.is_validator() || after.is_none_or(|it| it == CrashPoint::Payload));
    let nodes = if dice.chance(10) { running } else { dice.some(&running) };
    let step = json!({
        "do": "crash",
        "node": nodes,
        "after": after,
        "within": after.map(|_| WITHIN),
        "power_loss": dice.maybe(70, &[true]),
    });
    if plot.add(step) && plot.dice.chance(65) {
        if plot.dice.chance(25) {
            plot.wait(&[100, 400]);
        }
        plot.add(json!({"do": "restart", "node": nodes}));
    }
}

fn halt(plot: &mut Plot) {
    let nodes = plot.dice.some(&plot.cast.in_state(State::Running));
    let step = match plot.dice.pick(&["pause", "pause", "stop", "disk"]) {
        "disk" => json!({"do": "disk", "node": nodes, "within": WITHIN}),
        verb => json!({"do": verb, "node": nodes}),
    };
    plot.add(step);
}

fn change_proposers(plot: &mut Plot) {
    let (validators, proposers) = (plot.cast.testnet.validators(), nodes_of(plot, Role::Proposer));
    let guest = NodeName::proposer(proposers.len() as u16);
    let step = match plot.dice.number(1..=3) {
        1 if has_peer(plot, guest) => json!({"do": "join"}),
        2 => json!({
            "do": "block",
            "node": plot.dice.pick(&proposers),
            "at": plot.dice.some(&validators),
        }),
        _ => json!({"do": "load", "rate": plot.dice.pick(&[0, 200])}),
    };
    plot.add(step);
}
