//! The faults that scenarios are made of. To add one, write a function and list it in [`FAULTS`].
//! A new behaviour needs nothing here.

use amp::{
    gossip::Kind,
    limits,
    types::{NodeName, Role},
};
use amp_nodes::{
    adversary::{BEHAVIORS, Spec},
    faults::CrashPoint,
};
use serde_json::json;
use strum::VariantArray;

use super::{dice::Dice, features::Features, generate::Plot, scenario::table};
use crate::director::State;

type Weigh = fn(&Features) -> u64;
type Inject = fn(&mut Plot);

/// Each with its share of the draws, which a feature of the scenario may raise.
pub const FAULTS: &[(Weigh, Inject)] = &[
    (|_| 16, |plot| misbehave(plot, Role::Validator)),
    (|it| if it.baseline || it.guests { 14 } else { 5 }, |plot| misbehave(plot, Role::Proposer)),
    (|_| 10, tamper),
    (|it| if it.swaps { 25 } else { 0 }, sandwich),
    (|_| 4, twin),
    (|_| 12, spoil_rounds),
    (|_| 12, narrow_rounds),
    (|_| 8, drop_kind),
    (|it| if it.low_f || it.long_timeouts || it.changed_settings { 30 } else { 8 }, few_holders),
    (|_| 6, partition),
    (|_| 18, degrade_links),
    (|_| 18, crash),
    (|_| 4, halt),
    (|it| if it.is_for_outages() { 50 } else { 3 }, outage),
    (|_| 4, change_proposers),
    (|it| if it.guests { 70 } else { 0 }, guests),
    (|it| if it.changed_settings { 45 } else { 0 }, change_settings),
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

/// Tampering reaches more checks than any other behaviour, so it has a share of its own.
fn tamper(plot: &mut Plot) {
    let role = if plot.dice.chance(80) { Role::Validator } else { Role::Proposer };
    let node = culprit(plot, role);
    corrupt_as(plot, node, |spec| spec.name == "tamper");
}

/// Only a load with swaps gives this behaviour anything to do. A twin signs as the same guest.
fn sandwich(plot: &mut Plot) {
    let node = culprit(plot, Role::Validator);
    corrupt_as(plot, node, |spec| spec.name == "sandwich");
    if plot.dice.chance(25) && add_twin(plot, node) {
        corrupt_as(plot, node.twinned(), |spec| spec.name == "sandwich");
    }
}

fn corrupt(plot: &mut Plot, node: NodeName) {
    corrupt_as(plot, node, |_| true);
}

/// Gives `node` one of the chosen behaviours of its role, with any options that it takes.
fn corrupt_as(plot: &mut Plot, node: NodeName, is_chosen: fn(&Spec) -> bool) {
    let (validators, proposers) = (plot.cast.testnet.validators(), nodes_of(plot, Role::Proposer));
    let specs: Vec<&Spec> =
        BEHAVIORS.iter().filter(|spec| spec.role == node.role && is_chosen(spec)).collect();
    let rates: &[u64] = if plot.features.time_scale() > 1 { &[1, 3] } else { &[10, 30] };
    let dice = &mut plot.dice;
    let Some(spec) = dice.maybe(100, &specs) else { return };
    let has = |key: &str| spec.needs.contains(&key) || spec.takes.contains(&key);
    let step = json!({
        "do": "byzantine",
        "node": node,
        "behavior": spec.name,
        "proposer": has("proposer").then(|| dice.pick(&proposers)),
        "to": has("to").then(|| dice.some(&validators)),
        "how": dice.maybe(70, spec.variants),
        "rate": has("rate").then(|| dice.pick(rates)),
        "rounds": dice.maybe(10, &["0", "1.."]),
    });
    plot.add(step);
}

fn add_twin(plot: &mut Plot, node: NodeName) -> bool {
    has_peer(plot, node) && plot.add(json!({"do": "twin", "node": node}))
}

/// A twin differs from its original only if they hear different things.
fn twin(plot: &mut Plot) {
    let node = culprit(plot, Role::Validator);
    if add_twin(plot, node) && plot.dice.chance(70) {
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

/// Keeps payloads from all but a few validators, on whom they then depend, and may crash those.
fn few_holders(plot: &mut Plot) {
    let mut others = nodes_of(plot, Role::Validator);
    let holders = if plot.dice.chance(80) { plot.dice.some(&others) } else { Vec::new() };
    others.retain(|name| !holders.contains(name));
    if plot.add(json!({"do": "drop", "kinds": ["payload"], "to": others})) && plot.dice.chance(50) {
        plot.wait(&[400, 700]);
        plot.add(json!({"do": "crash", "node": holders, "power_loss": true}));
    }
}

fn partition(plot: &mut Plot) {
    let nodes: Vec<NodeName> = plot.cast.nodes.keys().copied().collect();
    let side = plot.dice.some(&nodes);
    plot.add(json!({"do": "partition", "groups": [[], side]}));
}

fn degrade_links(plot: &mut Plot) {
    let is_slow = plot.features.slow_links;
    let (nodes, dice): (Vec<NodeName>, _) =
        (plot.cast.nodes.keys().copied().collect(), &mut plot.dice);
    let mut step = match dice.number(1..=10) {
        1..=4 => json!({
            "do": "delay",
            "latency": dice.millis(if is_slow { &[120, 500, 2000] } else { &[1, 10, 40, 120] }),
            "jitter": dice.millis(&[5, 30, 100]),
        }),
        5..=7 => json!({"do": "loss", "percent": dice.pick(&[5, 15, 30, 60])}),
        8..=9 => json!({"do": "cut"}),
        _ => {
            json!({"do": dice.pick(&["bandwidth", "capacity"]), "rate": dice.pick(&["5kB/s", "20kB/s", "200kB/s"])})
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

/// A run of neighbours in the order of assemblers goes down for a while: as many as the chain can
/// do without, or fewer. They may be back for the next phase, far behind, or never.
pub fn outage(plot: &mut Plot) {
    let (mut validators, mut after) = (plot.cast.witnesses(), plot.cast.clone());
    let first = plot.dice.number(0..=validators.len() as u64);
    validators.rotate_left(first as usize);
    validators.truncate(if plot.dice.chance(70) { validators.len() } else { 1 });
    validators.retain(|name| {
        after.nodes.insert(*name, State::Down);
        let is_spare = after.excuse().is_none();
        if !is_spare {
            after.nodes.insert(*name, State::Running);
        }
        is_spare
    });
    let verb = plot.dice.pick(&["crash", "stop"]);
    if plot.add(json!({"do": verb, "node": validators})) {
        plot.wait(if plot.features.large_set { &[400] } else { &[700, 2000] });
    }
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
        _ => {
            json!({"do": "load", "rate": plot.dice.pick(&[0, 4 * plot.features.most_load_rate()])})
        }
    };
    plot.add(step);
}

fn join(plot: &mut Plot) -> Option<NodeName> {
    let guest = NodeName::proposer(nodes_of(plot, Role::Proposer).len() as u16);
    (has_peer(plot, guest) && plot.add(json!({"do": "join"}))).then_some(guest)
}

/// A few guests, or enough to take every seat, come and go. Then another one comes.
fn guests(plot: &mut Plot) {
    let count = plot.dice.pick(&[1, 2, limits::GUEST_PROPOSERS]);
    let guests: Vec<NodeName> = (0..count).filter_map(|_| join(plot)).collect();
    let corruption = plot.dice.pick(&[0, 50, 100, 100]);
    // Allies misbehave alike, so each is given the same draws.
    let seed = plot.dice.number(0..=u64::MAX);
    for guest in &guests {
        if plot.dice.chance(corruption) {
            let dice = std::mem::replace(&mut plot.dice, Dice::new(seed));
            corrupt(plot, *guest);
            plot.dice = dice;
        }
    }
    plot.wait(&[400, 700]);
    for guest in guests {
        if plot.dice.chance(97) {
            plot.add(json!({"do": "leave", "node": guest, "within": WITHIN}));
        }
    }
    join(plot);
}

/// All nodes restart with other settings, as under a second `up`, or only some of them do.
fn change_settings(plot: &mut Plot) {
    let mut nodes: Vec<NodeName> = plot.cast.nodes.keys().copied().collect();
    nodes.retain(|name| plot.cast.nodes[name] != State::Left);
    plot.wait(&[200, 700]);
    let dice = &mut plot.dice;
    let nodes = if dice.chance(70) { nodes } else { dice.some(&nodes) };
    let settings = table(json!({
        "quota": dice.maybe(60, &[1, 2, 4, 64]),
        "ageing": dice.maybe(30, &[0, 2, 16]),
        "broadcast": dice.maybe(20, &["reliable", "best-effort"]),
        "rebroadcast": dice.maybe(15, &[true, false]),
        "block_time": dice.maybe(15, &["50ms", "300ms"]),
        "propose_timeout": dice.maybe(15, &["50ms", "1s"]),
        "repair_interval": dice.maybe(15, &["50ms", "1s"]),
        "payload_bytes": dice.maybe(15, &[1, 1000]),
        "block_parts": dice.maybe(10, &[1, 4]),
    }));
    plot.add(json!({"do": "restart", "node": nodes, "set": settings}));
}
