//! The faults that scenarios are made of. To add one, write a function and list it in [`FAULTS`].

use amp::{
    gossip::Kind,
    limits,
    types::{NodeName, Role},
};
use amp_nodes::faults::CrashPoint;
use serde_json::{Value, json};
use strum::VariantArray;

use super::{
    builder::ScenarioBuilder,
    byzantine::{attack_sealing, attack_stripes, corrupt, misbehave, sandwich, tamper, twin},
    epochs::{change_set, join_after_change, skew_clocks, sleep_through_changes},
    features::Features,
    pruning,
    rng::ScenarioRng,
};
use crate::{explore::scenario::table, scripts::model::NodeState};

type Weigh = fn(&Features) -> u64;
type Inject = fn(&mut ScenarioBuilder);

/// Each with its share of the draws, which a feature of the scenario may raise.
pub const FAULTS: &[(Weigh, Inject)] = &[
    (|_| 16, |builder| misbehave(builder, Role::Validator)),
    (
        |it| if it.baseline || it.guests { 14 } else { 5 },
        |builder| misbehave(builder, Role::Proposer),
    ),
    (|_| 10, tamper),
    (|it| if it.swaps { 25 } else { 0 }, sandwich),
    (|_| 4, twin),
    (|_| 12, drop_in_early_rounds),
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
    (|it| if it.resets { 70 } else { 0 }, reset),
    (|it| if it.two_way_faults { 50 } else { 0 }, degrade_links),
    (|it| if it.regions { 40 } else { 0 }, lose_region),
    (|it| if it.epochs { 45 } else { 0 }, change_set),
    (|it| if it.epochs { 15 } else { 0 }, sleep_through_changes),
    (|it| if it.epochs { 15 } else { 0 }, join_after_change),
    (|it| if it.clocks { 50 } else { 0 }, skew_clocks),
    (|it| if it.sealed.is_some() { 55 } else { 0 }, attack_sealing),
    (|it| if it.sealed.is_some() { 25 } else { 0 }, starve_of_shares),
    (|it| if it.wipes { 50 } else { 0 }, pruning::wipe),
    (|it| if it.pruning { 90 } else { 0 }, pruning::stay_away),
    (|it| if it.snapshots { 50 } else { 0 }, pruning::restart_from_snapshots),
    (|it| if it.idling { 80 } else { 0 }, pruning::pause_load),
    (|it| if it.stripes { 70 } else { 0 }, attack_stripes),
];

/// A step that waits for a node to get somewhere gives up after this long.
const WITHIN: &str = "2s";

/// Keeps one step of the first rounds from some validators, so that they part ways within a height.
fn drop_in_early_rounds(builder: &mut ScenarioBuilder) {
    let (validators, rng) = (builder.nodes_of(Role::Validator), &mut builder.rng);
    let step = json!({
        "do": "drop",
        "kinds": [rng.pick(&[Kind::Proposal, Kind::Prevote, Kind::Precommit])],
        "to": rng.chance(85).then(|| rng.some(&validators)),
        "signers": rng.chance(35).then(|| rng.some(&validators)),
        "rounds": rng.pick(&["0", "0", "0", "0", "0..1", "1"]),
    });
    builder.add(step);
}

/// Leaves round 0 with a bare quorum, so that it hangs on every vote, and then puts one at risk.
fn narrow_rounds(builder: &mut ScenarioBuilder) {
    let (mut validators, rng) = (builder.model.sets.latest().members(), &mut builder.rng);
    let mut spare: Vec<NodeName> = Vec::new();
    for _ in 0..(validators.len() - 1) / 3 {
        spare.push(validators.remove(rng.number(0..=validators.len() as u64 - 1) as usize));
    }
    let (kind, voter) = (rng.pick(&[Kind::Proposal, Kind::Prevote]), rng.pick(&validators));
    builder.add(json!({"do": "drop", "kinds": [kind], "to": spare, "rounds": "0"}));
    if builder.rng.chance(35) {
        builder
            .add(json!({"do": "drop", "kinds": ["precommit"], "signers": [voter], "rounds": "0"}));
    } else {
        corrupt(builder, voter);
    }
    builder.wait(&[400, 1200]);
}

fn drop_kind(builder: &mut ScenarioBuilder) {
    let (validators, rng) = (builder.nodes_of(Role::Validator), &mut builder.rng);
    let kind = if rng.chance(40) { Kind::Payload } else { rng.pick(Kind::VARIANTS) };
    let mut step = json!({"do": "drop", "kinds": [kind], "to": rng.some(&validators)});
    step["both"] = both_ways(builder);
    builder.add(step);
}

/// Keeps shares from some validators or from all, so that heights are decided and stay sealed.
fn starve_of_shares(builder: &mut ScenarioBuilder) {
    let some = builder.rng.some(&builder.nodes_of(Role::Validator));
    let side = builder.rng.pick(&["to", "to", "from"]);
    let step = json!({"do": "drop", "kinds": ["shares"], side: builder.rng.maybe(70, &[some])});
    builder.add(step);
}

/// Keeps payloads from all but a few validators, on whom they then depend, and may crash those.
fn few_holders(builder: &mut ScenarioBuilder) {
    let mut others = builder.nodes_of(Role::Validator);
    let holders = if builder.rng.chance(80) { builder.rng.some(&others) } else { Vec::new() };
    others.retain(|name| !holders.contains(name));
    if builder.add(json!({"do": "drop", "kinds": ["payload"], "to": others}))
        && builder.rng.chance(50)
    {
        builder.wait(&[400, 700]);
        builder.add(json!({"do": "crash", "node": holders, "power_loss": true}));
    }
}

fn partition(builder: &mut ScenarioBuilder) {
    let nodes: Vec<NodeName> = builder.model.nodes.keys().copied().collect();
    let side = builder.rng.some(&nodes);
    builder.add(json!({"do": "partition", "groups": [[], side]}));
}

fn degrade_links(builder: &mut ScenarioBuilder) {
    let is_slow = builder.features.slow_links;
    let (nodes, rng): (Vec<NodeName>, _) =
        (builder.model.nodes.keys().copied().collect(), &mut builder.rng);
    let mut step = match rng.number(1..=10) {
        1..=4 => json!({
            "do": "delay",
            "latency": rng.millis(if is_slow { &[120, 500, 2000] } else { &[1, 10, 40, 120] }),
            "jitter": rng.millis(&[5, 30, 100]),
        }),
        5..=7 => json!({"do": "loss", "percent": rng.pick(&[5, 15, 30, 60])}),
        8..=9 => json!({"do": "cut"}),
        _ => {
            json!({"do": rng.pick(&["bandwidth", "capacity"]), "rate": rng.pick(&["5kB/s", "20kB/s", "200kB/s"])})
        }
    };
    for end in ["from", "to"] {
        step[end] = json!(rng.chance(40).then(|| rng.some(&nodes)));
    }
    step["both"] = both_ways(builder);
    if step["both"] == true && step["from"].is_null() {
        step["from"] = json!(builder.rng.some(&nodes));
    }
    builder.add(step);
}

/// The value of `both`, or null.
fn both_ways(builder: &mut ScenarioBuilder) -> Value {
    json!((builder.features.two_way_faults && builder.rng.chance(80)).then_some(true))
}

/// Closes some connections, once or again and again, as a link that flaps does.
fn reset(builder: &mut ScenarioBuilder) {
    let (nodes, rng) = (builder.model.in_state(NodeState::Running), &mut builder.rng);
    let [from, to] = [70, 30].map(|percent| rng.chance(percent).then(|| rng.some(&nodes)));
    for _ in 0..builder.rng.pick(&[1, 1, 2, 5]) {
        if builder.add(json!({"do": "reset", "from": from, "to": to})) {
            builder.wait(&[5, 30, 100]);
        }
    }
}

/// A whole region is cut off, or loses power.
fn lose_region(builder: &mut ScenarioBuilder) {
    let regions = builder.model.testnet.geography.regions.names();
    let Some(region) = builder.rng.maybe(100, &regions) else { return };
    let step = match builder.rng.number(1..=4) {
        1 => json!({"do": "crash", "node": region, "power_loss": true}),
        2 => json!({"do": "cut", "from": region}),
        _ => json!({"do": "partition", "groups": [[], [region]]}),
    };
    builder.add(step);
}

/// Any number of nodes may crash: one that comes back is correct, and costs no budget.
fn crash(builder: &mut ScenarioBuilder) {
    let (mut running, rng) = (builder.model.in_state(NodeState::Running), &mut builder.rng);
    let after = rng.maybe(60, CrashPoint::VARIANTS);
    running.retain(|name| name.is_validator() || after.is_none_or(|it| it == CrashPoint::Payload));
    let nodes = if rng.chance(10) { running } else { rng.some(&running) };
    let step = json!({
        "do": "crash",
        "node": nodes,
        "after": after,
        "within": after.map(|_| WITHIN),
        "power_loss": rng.maybe(70, &[true]),
    });
    if builder.add(step) && builder.rng.chance(65) {
        if builder.rng.chance(25) {
            builder.wait(&[100, 400]);
        }
        // An upgrade to this binary is a restart, unless the testnet begins on another release.
        let verb = if builder.steps.len().is_multiple_of(2) { "restart" } else { "upgrade" };
        builder.add(json!({"do": verb, "node": nodes}));
    }
}

fn halt(builder: &mut ScenarioBuilder) {
    let nodes = builder.rng.some(&builder.model.in_state(NodeState::Running));
    let step = match builder.rng.pick(&["pause", "pause", "stop", "disk"]) {
        "disk" => json!({"do": "disk", "node": nodes, "within": WITHIN}),
        verb => json!({"do": verb, "node": nodes}),
    };
    builder.add(step);
}

/// A run of neighbours in the order of assemblers goes down for a while: as many as the chain can
/// do without, or fewer. They may be back for the next phase, far behind, or never.
pub fn outage(builder: &mut ScenarioBuilder) {
    let (mut validators, mut after) =
        (builder.model.running_correct_validators(), builder.model.clone());
    let first = builder.rng.number(0..=validators.len() as u64);
    validators.rotate_left(first as usize);
    validators.truncate(if builder.rng.chance(70) { validators.len() } else { 1 });
    validators.retain(|name| {
        after.nodes.insert(*name, NodeState::Down);
        let is_spare = after.reason_to_stall().is_none();
        if !is_spare {
            after.nodes.insert(*name, NodeState::Running);
        }
        is_spare
    });
    let verb = builder.rng.pick(&["crash", "stop"]);
    if builder.add(json!({"do": verb, "node": validators})) {
        builder.wait(if builder.features.large_set { &[400] } else { &[700, 2000] });
    }
}

fn change_proposers(builder: &mut ScenarioBuilder) {
    let (validators, proposers) = (builder.model.validators(), builder.nodes_of(Role::Proposer));
    let guest = NodeName::proposer(proposers.len() as u16);
    let step = match builder.rng.number(1..=3) {
        1 if builder.has_peer(guest) => json!({"do": "join"}),
        2 => json!({
            "do": "block",
            "node": builder.rng.pick(&proposers),
            "at": builder.rng.some(&validators),
        }),
        _ => {
            json!({"do": "load", "rate": builder.rng.pick(&[0, 4 * builder.features.most_load_rate()])})
        }
    };
    builder.add(step);
}

/// A few guests, or enough to take every seat, come and go. Then another one comes.
fn guests(builder: &mut ScenarioBuilder) {
    let count = builder.rng.pick(&[1, 2, limits::GUEST_PROPOSERS]);
    let guests: Vec<NodeName> = (0..count).filter_map(|_| builder.add_guest()).collect();
    let corruption = builder.rng.pick(&[0, 50, 100, 100]);
    // Allies misbehave alike, so each is given the same draws.
    let seed = builder.rng.number(0..=u64::MAX);
    for guest in &guests {
        if builder.rng.chance(corruption) {
            let rng = std::mem::replace(&mut builder.rng, ScenarioRng::new(seed));
            corrupt(builder, *guest);
            builder.rng = rng;
        }
    }
    builder.wait(&[400, 700]);
    for guest in guests {
        if builder.rng.chance(97) {
            builder.add(json!({"do": "leave", "node": guest, "within": WITHIN}));
        }
    }
    builder.add_guest();
}

/// All nodes restart with other settings, as under a second `up`, or only some of them do.
fn change_settings(builder: &mut ScenarioBuilder) {
    let mut nodes: Vec<NodeName> = builder.model.nodes.keys().copied().collect();
    nodes.retain(|name| builder.model.nodes[name] != NodeState::Left);
    builder.wait(&[200, 700]);
    let rng = &mut builder.rng;
    let nodes = if rng.chance(70) { nodes } else { rng.some(&nodes) };
    let settings = table(json!({
        "quota": rng.maybe(60, &[1, 2, 4, 64]),
        "ageing": rng.maybe(30, &[0, 2, 16]),
        "broadcast": rng.maybe(20, &["reliable", "best-effort"]),
        "rebroadcast": rng.maybe(15, &[true, false]),
        "block_time": rng.maybe(15, &["50ms", "300ms"]),
        "propose_timeout": rng.maybe(15, &["50ms", "1s"]),
        "repair_interval": rng.maybe(15, &["50ms", "1s"]),
        "payload_bytes": rng.maybe(15, &[1, 1000]),
        "block_parts": rng.maybe(10, &[1, 4]),
    }));
    builder.add(json!({"do": "restart", "node": nodes, "set": settings}));
}
