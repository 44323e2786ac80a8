//! Changes of the validator set, and the faults that are aimed at their boundaries.

use std::collections::BTreeMap;

use amp::{
    gossip::Kind,
    limits,
    types::{NodeName, Role},
};
use amp_nodes::faults::LinkRule;
use serde_json::{Value, json};

use super::{builder::ScenarioBuilder, byzantine::corrupt_as};
use crate::{
    scripts::model::{ClusterModel, NodeState},
    spec::powers::PowerTable,
};

type Powers = BTreeMap<NodeName, u64>;

/// No change adds validators to a cluster of this many, which would be slow to simulate.
const MOST_VALIDATORS: usize = 14;
/// About how many heights pass from a change's sending to the end of its handoff.
const CHANGE_HEIGHTS: u32 = limits::EPOCH_DELAY_HEIGHTS as u32 + 6;

/// Whether the chain is sure to move, and every running validator to follow it.
pub fn is_sure_to_move(model: &ClusterModel) -> bool {
    let is_passing = |rule: &LinkRule| match rule {
        LinkRule::Delay { .. } => true,
        // A round ends without its proposal, and never without its votes.
        LinkRule::Drop { kinds, scope, .. } => {
            kinds == &[Kind::Proposal] && !scope.rounds.contains(2)
        }
        _ => false,
    };
    model.links.iter().all(|fault| is_passing(&fault.rule))
        && model.reason_to_stall().is_none()
        && !model.may_lack_payloads()
        && !model.may_miss_the_wiped()
}

/// Some leave, some come or come back, and some powers change. Or else all leave.
fn draw_powers(builder: &mut ScenarioBuilder) -> Powers {
    let (old, known) = (builder.model.sets.latest().clone(), builder.model.validators());
    let (rng, members) = (&mut builder.rng, old.members());
    let is_whole = rng.chance(30);
    let leavers = match is_whole {
        true => members.clone(),
        false if rng.chance(70) => rng.some(&members),
        false => Vec::new(),
    };
    let returners = known.iter().copied().filter(|name| old.power(*name) == 0);
    let mut comers: Vec<NodeName> = returners.filter(|_| rng.chance(30)).collect();
    let wanted: usize = if is_whole { rng.pick(&[1, 3, 4, 4, 5]) } else { rng.pick(&[0, 1, 1, 3]) };
    let unused = (known.last().map_or(0, |it| it.index + 1)..).map(NodeName::validator);
    comers.extend(unused.take(wanted.min(MOST_VALIDATORS.saturating_sub(known.len()))));
    comers.extend(if rng.chance(30) { rng.some(&members) } else { Vec::new() });
    let usual: u64 = old.powers.values().copied().max().unwrap_or(1);
    let most: u64 = if builder.features.extreme_powers { usual } else { rng.pick(&[1, 1, 4]) };
    let mut powers: Powers = leavers.into_iter().map(|name| (name, 0)).collect();
    powers.extend(comers.into_iter().map(|name| (name, rng.number(1..=most))));
    powers
}

/// Tries the step as it is. If the chain might not get to where it ends, it ends once sent.
fn add_change(builder: &mut ScenarioBuilder, mut step: Value) -> bool {
    let until = std::mem::replace(&mut step["until"], json!("sent"));
    if builder.planned(&step).is_some_and(|model| is_sure_to_move(&model)) {
        step["until"] = until;
    }
    let heights = if step["until"] == "sent" { 0 } else { CHANGE_HEIGHTS };
    let is_added = builder.add(step);
    builder.let_heights_pass(if is_added { heights } else { 0 });
    is_added
}

fn await_handoff(builder: &mut ScenarioBuilder) {
    if builder.model.sets.is_change_open() && is_sure_to_move(&builder.model) {
        builder.add(json!({"do": "expect-handoff"}));
        builder.let_heights_pass(CHANGE_HEIGHTS);
    }
}

/// Changes the set. The faults that are drawn next fall wherever the step ends.
pub fn change_set(builder: &mut ScenarioBuilder) {
    await_handoff(builder);
    let old: PowerTable = builder.model.sets.latest().clone();
    let powers = draw_powers(builder);
    let rival = builder.rng.chance(25).then(|| draw_powers(builder));
    // Where neither spreads, each is attested only by those that the operator gave it to.
    let keeps_rivals_apart = rival.is_some()
        && builder.rng.chance(60)
        && builder.add(json!({"do": "drop", "kinds": ["change"]}));
    let step = json!({
        "do": "validators",
        "powers": powers,
        "f": builder.rng.maybe(if builder.features.low_f { 50 } else { 8 }, &[0, 1]),
        "rival": rival,
        "until": builder.rng.pick(&["sent", "adopted", "boundary", "boundary", "boundary", "handoff"]),
    });
    if !add_change(builder, step) {
        return;
    }
    if keeps_rivals_apart {
        builder.wait(&[400, 1200]);
    }
    let (leavers, comers): (Vec<NodeName>, Vec<NodeName>) =
        powers.keys().partition(|name| powers[*name] == 0);
    let comers: Vec<NodeName> = comers.into_iter().filter(|it| old.power(*it) == 0).collect();
    match builder.rng.number(1..=10) {
        1..=3 => starve(builder, &comers),
        4..=7 => drop_leavers(builder, &leavers),
        _ => {}
    }
}

/// Keeps payloads, or the chain itself, from those that come, so that they depend on the old set.
fn starve(builder: &mut ScenarioBuilder, comers: &[NodeName]) {
    let step = match builder.rng.number(1..=4) {
        1 => json!({"do": "cut", "to": comers}),
        2 if builder.features.sealed.is_some() => {
            json!({"do": "drop", "kinds": ["shares"], "to": comers})
        }
        _ => json!({"do": "drop", "kinds": ["payload"], "to": comers}),
    };
    if builder.add(step) {
        builder.wait(&[400, 1200]);
    }
}

/// Those that leave crash, or turn Byzantine: at the boundary, or once they are released.
fn drop_leavers(builder: &mut ScenarioBuilder, leavers: &[NodeName]) {
    if builder.rng.chance(60) {
        await_handoff(builder);
    }
    if builder.rng.chance(45) {
        let mut running = builder.model.in_state(NodeState::Running);
        running.retain(|name| leavers.contains(name));
        builder.add(json!({"do": "crash", "node": running, "power_loss": true}));
        return;
    }
    for leaver in leavers {
        match builder.rng.chance(60) {
            true => corrupt_as(builder, *leaver, |spec| {
                ["overstay", "withhold-payloads", "withhold-shares", "lie-in-sync", "tamper"]
                    .contains(&spec.name)
            }),
            false => corrupt_as(builder, *leaver, |_| true),
        }
    }
}

/// A node misses one or two whole changes, and has to find its way through them.
pub fn sleep_through_changes(builder: &mut ScenarioBuilder) {
    let role = if builder.rng.chance(60) { Role::Proposer } else { Role::Validator };
    let mut running = builder.model.in_state(NodeState::Running);
    running.retain(|name| name.role == role);
    let Some(sleeper) = builder.rng.maybe(100, &running) else { return };
    // A proposer skips ahead only while it has no payload open.
    if role == Role::Proposer && builder.rng.chance(50) {
        builder.add(json!({"do": "leave", "node": sleeper, "within": "2s"}));
    } else {
        let power_loss = builder.rng.chance(50);
        builder.add(json!({"do": "crash", "node": sleeper, "power_loss": power_loss}));
    }
    for _ in 0..builder.rng.number(1..=2) {
        await_handoff(builder);
        let powers = draw_powers(builder);
        add_change(builder, json!({"do": "validators", "powers": powers, "until": "handoff"}));
    }
    lie_to_latecomers(builder);
    if !builder.add(json!({"do": "restart", "node": sleeper})) && builder.has_peer(sleeper) {
        builder.add(json!({"do": "join", "node": sleeper}));
    }
}

/// A node that is behind most often asks the first validator first.
fn lie_to_latecomers(builder: &mut ScenarioBuilder) {
    let validators = builder.model.validators();
    for liar in [validators[0], builder.rng.pick(&validators)] {
        if builder.rng.chance(60) {
            corrupt_as(builder, liar, |spec| ["lie-in-sync", "tamper"].contains(&spec.name));
        }
    }
}

/// A proposer that knows only the genesis comes after a change.
pub fn join_after_change(builder: &mut ScenarioBuilder) {
    await_handoff(builder);
    lie_to_latecomers(builder);
    for _ in 0..builder.rng.number(1..=2) {
        builder.add_guest();
    }
}

/// Any number of clocks may be wrong. Beyond f, block times must still never go back.
pub fn skew_clocks(builder: &mut ScenarioBuilder) {
    let nodes = builder.rng.some(&builder.model.validators());
    let skew = builder.rng.pick(&["1h", "-1h", "1h", "-1h", "300ms", "-300ms", "0s"]);
    builder.add(json!({"do": "clock", "node": nodes, "skew": skew}));
}
