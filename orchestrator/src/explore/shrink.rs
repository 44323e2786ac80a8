//! Cuts a failing scenario down while it still fails in the same way.
//!
//! Each edit makes the scenario strictly smaller, and one that keeps the failure is kept. Any edit
//! shifts the timing, so each is tried under a few seeds before it is given up.

use amp::types::NodeName;
use serde_json::{Value, json};

use super::{
    Scenario, Trial,
    scenario::{Table, table},
    trial::Finding,
};
use crate::spec::Apps;

/// Simulations for one failure. Past this, the smallest so far will do.
const MOST_TRIALS: usize = 4000;
const SEEDS_PER_EDIT: u64 = 4;
/// Waits are not made shorter than this, so that the script still means something on processes.
const SHORTEST_WAIT_MS: u64 = 100;

/// Each lists all the ways in which it can make a scenario smaller, the boldest first.
const EDITS: &[fn(&Scenario) -> Vec<Scenario>] =
    &[fewer_steps, fewer_nodes, fewer_settings, simpler_steps, shorter_waits];

/// Leaves in `best` the smallest scenario found, and in `finding` how it fails. They agree at every
/// moment, so the work may be dropped half done.
pub async fn shrink(best: &mut Scenario, finding: &mut Finding, apps: &Apps) {
    let seeds = if best.testnet.contains_key("seed") { 1 } else { SEEDS_PER_EDIT };
    let mut trials: usize = 0;
    let mut attempt = async |mut candidate: Scenario, kind: &str| {
        for _ in 0..seeds {
            trials += 1;
            if trials > MOST_TRIALS {
                break;
            }
            // An edit may leave something that is no script, which no other seed would mend.
            let trial = Trial::simulate(&candidate, apps).await.ok()?;
            if let Some(finding) = trial.finding.filter(|it| it.kind == kind) {
                return Some((candidate, finding));
            }
            candidate.seed = (candidate.seed + 1) % (1 << 63);
        }
        None
    };
    loop {
        let before = best.clone();
        for edit in EDITS {
            // What came before the edit that worked has just been tried, so the pass goes on there.
            let mut place: usize = 0;
            while let Some(candidate) = edit(best).into_iter().nth(place) {
                match attempt(candidate, &finding.kind).await {
                    Some(smaller) => (*best, *finding) = smaller,
                    None => place += 1,
                }
            }
        }
        if *best == before {
            return;
        }
    }
}

fn edited(scenario: &Scenario, edit: impl FnOnce(&mut Scenario)) -> Scenario {
    let mut copy = scenario.clone();
    edit(&mut copy);
    copy
}

/// Without a run of steps, or without two that may belong together, as a crash and its restart do.
fn fewer_steps(scenario: &Scenario) -> Vec<Scenario> {
    let (count, mut all) = (scenario.steps.len(), Vec::<Scenario>::new());
    if scenario.steps.iter().any(|step| step["do"] != "wait") {
        all.push(edited(scenario, |it| it.steps = vec![table(json!({"do": "wait", "for": "1s"}))]));
    }
    for length in [8, 4, 2, 1].into_iter().filter(|length| *length < count) {
        for start in (0..=count - length).rev().step_by(length.div_ceil(2)) {
            all.push(edited(scenario, |it| drop(it.steps.drain(start..start + length))));
        }
    }
    let undoes = |step: &Table| {
        ["restart", "upgrade", "resume", "honest"].iter().any(|it| step["do"] == *it)
    };
    for second in (0..count).filter(|place| undoes(&scenario.steps[*place])) {
        for first in (0..second).filter(|place| scenario.steps[*place].contains_key("node")) {
            all.push(edited(scenario, |it| {
                it.steps.remove(second);
                it.steps.remove(first);
            }));
        }
    }
    all
}

/// Without one validator or proposer. Those after it move up, and steps about it alone go too.
fn fewer_nodes(scenario: &Scenario) -> Vec<Scenario> {
    if scenario.is_testnet_held {
        return Vec::new();
    }
    let mut all: Vec<Scenario> = Vec::new();
    for (key, name) in
        [("n", NodeName::validator as fn(u16) -> NodeName), ("proposers", NodeName::proposer)]
    {
        let count = scenario.testnet.get(key).and_then(Value::as_u64).unwrap_or(0) as u16;
        // Seven validators tolerate more than five or six, but may fail just as four do.
        let tails = [4].into_iter().filter(|kept| kept + 1 < count).map(|kept| kept..count);
        for gone in
            tails.chain((0..count).rev().map(|index| index..index + 1)).filter(|_| count > 1)
        {
            all.push(edited(scenario, |it| {
                it.testnet[key] = (count - gone.len() as u16).into();
                gone.rev().for_each(|index| remove_node(it, name(index)));
            }));
        }
    }
    all
}

fn remove_node(scenario: &mut Scenario, gone: NodeName) {
    if let Some(Value::Array(powers)) =
        scenario.testnet.get_mut("powers").filter(|_| gone.is_validator())
    {
        powers.remove(gone.index.into());
    }
    if let Some(Value::Object(regions)) = scenario.testnet.get_mut("regions") {
        regions.retain(|_, nodes| rename(nodes, gone));
    }
    scenario.steps.retain_mut(|step| step.values_mut().all(|value| rename(value, gone)));
}

/// Returns whether anything is left of `value`.
fn rename(value: &mut Value, gone: NodeName) -> bool {
    if let Value::Array(items) = value {
        let was_empty = items.is_empty();
        items.retain_mut(|item| rename(item, gone));
        return was_empty || !items.is_empty();
    }
    let name = value.as_str().and_then(|text| text.parse::<NodeName>().ok());
    let Some(mut name) = name.filter(|name| name.role == gone.role) else { return true };
    let is_kept = name.index != gone.index;
    name.index -= u16::from(name.index > gone.index);
    *value = json!(name);
    is_kept
}

/// With a setting at its default. The `bytes` application stays: it is the simpler one.
fn fewer_settings(scenario: &Scenario) -> Vec<Scenario> {
    let load = scenario.load.keys().filter(|key| *key != "rate");
    let plainer = load.map(|key| edited(scenario, |it| drop(it.load.shift_remove(key))));
    let keys = scenario
        .testnet
        .keys()
        .filter(|_| !scenario.is_testnet_held)
        .filter(|key| !["n", "proposers", "app", "degree"].contains(&key.as_str()));
    let without = |key: &String| {
        edited(scenario, |it| {
            it.testnet.retain(|other, _| other != key && (key != "topology" || other != "degree"));
        })
    };
    keys.map(without).chain(plainer).collect()
}

/// Without one key of a step, or one item of a list.
fn simpler_steps(scenario: &Scenario) -> Vec<Scenario> {
    let mut all: Vec<Scenario> = Vec::new();
    for (place, step) in scenario.steps.iter().enumerate() {
        // Without its rate, a flood would be larger and not smaller.
        for (key, value) in step.iter().filter(|(key, _)| !["do", "rate"].contains(&key.as_str())) {
            all.push(edited(scenario, |it| drop(it.steps[place].shift_remove(key))));
            let items = value.as_array().filter(|items| items.len() > 1);
            for item in items.into_iter().flatten() {
                let rest: Value =
                    items.into_iter().flatten().filter(|it| *it != item).cloned().collect();
                all.push(edited(scenario, |it| it.steps[place][key] = rest));
            }
        }
    }
    all
}

fn shorter_waits(scenario: &Scenario) -> Vec<Scenario> {
    let halve = |(place, step): (usize, &Table)| {
        let half =
            humantime::parse_duration(step.get("for")?.as_str()?).ok()?.as_millis() as u64 / 2;
        let shorter = edited(scenario, |it| it.steps[place]["for"] = format!("{half}ms").into());
        (half >= SHORTEST_WAIT_MS).then_some(shorter)
    };
    scenario.steps.iter().enumerate().filter_map(halve).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::explore::Bound;

    #[tokio::test]
    async fn a_failure_loses_the_steps_and_nodes_that_it_does_not_need() {
        let steps = [
            json!({"do": "delay", "latency": "1ms"}),
            json!({"do": "byzantine", "node": "v3", "behavior": "stale-certificate"}),
            json!({"do": "restart", "node": "p1"}),
            // Only v2's: v0 must still hear the stale proposal, and vote for it.
            json!({"do": "drop", "kinds": ["proposal"], "signers": ["v2"], "to": ["v0"], "rounds": "0"}),
            json!({"do": "wait", "for": "4s"}),
        ];
        let scenario = Scenario {
            seed: 0,
            bound: Bound::Paper,
            testnet: table(json!({"n": 4, "proposers": 2, "app": "bytes"})),
            is_testnet_held: false,
            load: table(json!({"rate": 20})),
            steps: steps.map(table).to_vec(),
        };
        let apps = amp::app::bundled();
        let mut finding = Trial::simulate(&scenario, &apps).await.unwrap().finding.unwrap();
        let mut shrunk = scenario;
        shrink(&mut shrunk, &mut finding, &apps).await;
        assert!(shrunk.steps.len() <= 3 && shrunk.testnet["proposers"] == 1, "{shrunk:?}");
        let again = Trial::simulate(&shrunk, &apps).await.unwrap().finding.unwrap();
        assert_eq!(again.kind, "paper-bound");
    }

    #[test]
    fn removing_a_node_renames_those_after_it_and_drops_the_steps_about_it_alone() {
        let steps = |steps: [Value; 2]| steps.map(table).to_vec();
        let mut scenario = Scenario {
            seed: 0,
            bound: Bound::Exact,
            testnet: table(json!({"powers": [1, 2, 3]})),
            is_testnet_held: false,
            load: Table::new(),
            steps: steps([
                json!({"do": "crash", "node": ["v1"]}),
                json!({"do": "partition", "groups": [[], ["v0", "v1", "v2-twin", "p2"]]}),
            ]),
        };
        remove_node(&mut scenario, NodeName::validator(1));
        assert_eq!(scenario.testnet["powers"], json!([1, 3]));
        let left = json!({"do": "partition", "groups": [[], ["v0", "v1-twin", "p2"]]});
        assert_eq!(scenario.steps, [table(left)]);
    }
}
