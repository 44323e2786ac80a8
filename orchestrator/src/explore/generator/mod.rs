//! Turns a seed into a scenario: a testnet, a load, and a few phases of faults.
//!
//! Nothing here knows of any bug. Steps are drawn blindly and planned on a [`ClusterModel`]; one
//! that a script could not take, or that would pass the fault budget, is left out.

mod builder;
mod byzantine;
mod epochs;
mod faults;
mod features;
mod probes;
mod pruning;
mod recovery;
mod rng;

use std::time::Duration;

use amp::types::Protocol;
pub use builder::is_within_fault_budget;
use serde_json::json;

use self::{
    builder::ScenarioBuilder, faults::FAULTS, features::Features, probes::Probes, rng::ScenarioRng,
};
use super::{
    held_testnet::HeldTestnet,
    scenario::{Bound, Scenario},
};
use crate::{
    scripts::{
        model::{ClusterModel, NodeState},
        script::Script,
    },
    spec::{
        Apps,
        input::{Document, Problem},
        load::Load,
        testnet::Testnet,
    },
};

/// Draws one of [`FAULTS`] by its weight, and adds its steps.
fn add_fault(builder: &mut ScenarioBuilder) {
    let weights: Vec<u64> = FAULTS.iter().map(|(weigh, _)| weigh(&builder.features)).collect();
    let mut ticket = builder.rng.number(1..=weights.iter().sum());
    for (weight, (_, inject)) in weights.into_iter().zip(FAULTS) {
        if ticket <= weight {
            return inject(builder);
        }
        ticket -= weight;
    }
}

/// Undoes some of the damage. What is left at the end, settling heals.
fn undo_some_faults(builder: &mut ScenarioBuilder) {
    if !builder.model.links.is_empty() && builder.rng.chance(50) {
        builder.add(json!({"do": "heal"}));
    }
    for (state, verb) in [(NodeState::Paused, "resume"), (NodeState::Down, "restart")] {
        let nodes = builder.model.in_state(state);
        if !nodes.is_empty() && builder.rng.chance(70) {
            builder.add(json!({"do": verb, "node": nodes}));
        }
    }
}

pub fn scenario(seed: u64, bound: Bound, apps: &Apps) -> Result<Scenario, Problem> {
    let mut rng = ScenarioRng::new(seed);
    let features = Features::draw(&mut rng, apps.iter().any(|app| app.name() == "evm"));
    let (testnet, load) = (features.testnet(&mut rng), features.load(&mut rng));
    let scenario =
        Scenario { seed, bound, testnet, is_testnet_held: false, load, steps: Vec::new() };
    with_steps(scenario, features, rng, apps)
}

/// A scenario in which only the load and the faults are drawn.
pub fn scenario_on(
    held: &HeldTestnet,
    seed: u64,
    bound: Bound,
    apps: &Apps,
) -> Result<Scenario, Problem> {
    let mut rng = ScenarioRng::new(seed);
    let features = fit(Features::draw(&mut rng, false), &held.testnet);
    let (testnet, load) = (held.table.clone(), features.load(&mut rng));
    let scenario =
        Scenario { seed, bound, testnet, is_testnet_held: true, load, steps: Vec::new() };
    with_steps(scenario, features, rng, apps)
}

/// Makes the features that describe a testnet true of this one, so that the faults suit it.
fn fit(drawn: Features, testnet: &Testnet) -> Features {
    let tuning = &testnet.tuning;
    Features {
        large_set: testnet.n() > 10,
        low_f: 3 * (testnet.f + 1) < testnet.powers.iter().sum(),
        extreme_powers: testnet.powers.iter().any(|power| *power >= 99),
        long_timeouts: tuning.propose_timeout.max(tuning.vote_timeout) >= Duration::from_secs(2),
        baseline: testnet.protocol() == Protocol::Tendermint,
        changed_settings: false,
        regions: !testnet.geography.regions.is_empty(),
        guests: drawn.guests && !testnet.permissioned,
        swaps: drawn.swaps && testnet.app == "ledger",
        format_1: !testnet.format.has_epochs(),
        epochs: drawn.epochs && testnet.format.has_epochs(),
        clocks: drawn.clocks && testnet.format.has_epochs(),
        sealed: testnet.sealed,
        snapshots: testnet.retention.snapshot_interval.is_some(),
        pruning: tuning.retain.is_some(),
        wipes: (drawn.wipes || tuning.retain.is_some()) && testnet.format.has_epochs(),
        idling: tuning.idle_block_time.is_some(),
        evm: testnet.app == "evm",
        stripes: tuning.stripe_bytes.is_some(),
        ..drawn
    }
}

fn with_steps(
    scenario: Scenario,
    features: Features,
    rng: ScenarioRng,
    apps: &Apps,
) -> Result<Scenario, Problem> {
    let model = ClusterModel::new(
        Testnet::read(&Document::from_json(scenario.seeded_testnet().into()).root(), None, apps)?,
        Load::LIGHT.read(&Document::from_json(scenario.load.clone().into()).root())?,
    );
    let (elapsed, steps) = (Duration::ZERO, Vec::new());
    let mut builder = ScenarioBuilder { rng, features, model, elapsed, load_bytes: 0, steps };
    // The load needs a proposer, and so do the faults that name one.
    if builder.model.testnet.proposers == 0 && !builder.add(json!({"do": "join"})) {
        return Err(Problem::new("this testnet has no proposer, and none can join it"));
    }
    let phases = if features.large_set { 1 } else { builder.rng.pick(&[1, 1, 2, 2, 3]) };
    let mut probes = Probes::new(scenario.seed);
    probes.send_transaction(&mut builder);
    if features.evm {
        if builder.rng.chance(50) {
            byzantine::attack_envelopes(&mut builder);
        }
        probes.send_against_nonces(&mut builder);
    }
    for phase in 0..phases {
        if phase > 0 {
            undo_some_faults(&mut builder);
        }
        let faults = builder.rng.number(1..=4);
        // Some faults are in force as the set changes, and the rest strike while it does.
        let change_at = (features.epochs && phase == 0).then(|| builder.rng.number(0..=faults - 1));
        for place in 0..faults {
            if change_at == Some(place) {
                epochs::change_set(&mut builder);
            }
            add_fault(&mut builder);
        }
        builder.wait(&[200, 400, 700, 1200]);
        probes.check_explanation(&mut builder);
    }
    if features.slow_links || features.capped_links {
        recovery::expect(&mut builder);
    }
    Ok(Scenario { steps: builder.steps, ..scenario })
}

/// The kind of failure that it is, if the expectation at `place` is not met. It is none if
/// shrinking has taken away what made the expectation certain.
pub fn failure_kind(script: &Script, place: usize) -> Option<&'static str> {
    let mut model = ClusterModel::new(script.testnet.clone(), script.load.clone());
    for (step, number) in script.steps[..place].iter().zip(1..) {
        step.plan_ahead(&mut model, number).ok()?;
    }
    let step = &script.steps[place];
    match step.json["contains"].as_str() {
        Some(words) => (probes::certain_cause(&model)? == words).then_some("explanation"),
        None if step.kind == "expect-handoff" => {
            epochs::is_sure_to_move(&model).then_some("recovery")
        }
        None => recovery::is_required(&model, step).then_some("recovery"),
    }
}

/// Drops each `expect-cause` that no longer follows from the steps before it, as when the fault that
/// it rested on has been dropped. The chain would not stall, and the step would wait in vain.
pub fn drop_unfounded_causes(scenario: &mut Scenario, apps: &Apps) {
    let Ok(script) = scenario.script(apps) else { return };
    for place in (0..scenario.steps.len()).rev() {
        if scenario.steps[place]["do"] == "expect-cause" && failure_kind(&script, place).is_none() {
            scenario.steps.remove(place);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, path::Path};

    use amp_nodes::adversary::BEHAVIORS;

    use super::*;
    use crate::{explore::scenario::table, scripts::steps::KINDS, spec::bundled_apps};

    #[test]
    fn every_scenario_reads_back_from_its_toml_as_the_same_script() {
        let apps = bundled_apps();
        for seed in 0..200 {
            let scenario = scenario(seed, Bound::Paper, &apps).unwrap();
            let document = Document::parse(&scenario.to_toml("a \"test\""), "test").unwrap();
            let read = Script::read(&document, Path::new("test"), None, &apps).unwrap();
            let script = scenario.script(&apps).unwrap();
            let steps = |it: &Script| it.steps.iter().map(|it| it.json.clone()).collect::<Vec<_>>();
            assert_eq!(steps(&read), steps(&script));
            assert_eq!((read.testnet, read.load), (script.testnet, script.load));
            assert!(read.has_paper_bound);
        }
    }

    #[test]
    fn every_scenario_on_a_held_testnet_is_a_script_with_its_settings() {
        let (apps, dir) = (bundled_apps(), tempfile::tempdir().unwrap());
        for text in [
            "n = 1",
            "proposers = 0\napp = 'bytes'",
            "proposers = 0\nfifo = true",
            "powers = [1000000000, 1, 1]\nblock_time = '5s'",
            "n = 12\ndegree = 3",
            "links = [['v0', 'v1'], ['v1', 'v2'], ['v2', 'v3'], ['p0', 'v3']]\nseed = '9'",
            "protocol = 'tendermint'\nquota = 1",
        ] {
            std::fs::write(dir.path().join("net.toml"), text).unwrap();
            let held = HeldTestnet::load(&dir.path().join("net.toml"), &apps).unwrap();
            for seed in 0..100 {
                let scenario = scenario_on(&held, seed, Bound::Exact, &apps).unwrap();
                let document = Document::parse(&scenario.to_toml(""), "test").unwrap();
                let script = Script::read(&document, Path::new("test"), None, &apps).unwrap();
                let expected = Testnet { seed: scenario.run_seed(), ..held.testnet.clone() };
                assert_eq!(script.testnet, expected);
                assert!(scenario.steps.iter().all(|step| !step.contains_key("set")));
            }
        }
    }

    #[test]
    fn a_cause_is_expected_only_where_the_steps_before_it_make_it_certain() {
        let crash = json!({"do": "crash", "node": ["v0", "v1"]});
        let expect = |words| json!({"do": "expect-cause", "contains": words});
        let (down, paused) = (expect("; v0 and v1 are down"), expect("; v2 and v3 are paused"));
        let mut scenario = Scenario {
            seed: 1,
            bound: Bound::Exact,
            testnet: table(json!({"n": 4})),
            is_testnet_held: false,
            load: table(json!({})),
            steps: [down.clone(), crash.clone(), paused, down.clone()].map(table).into(),
        };
        drop_unfounded_causes(&mut scenario, &bundled_apps());
        assert_eq!(scenario.steps, [crash, down].map(table));
    }

    #[test]
    fn a_thousand_seeds_draw_every_fault_and_every_behaviour() {
        let apps = bundled_apps();
        let steps = (0..1000).flat_map(|seed| scenario(seed, Bound::Exact, &apps).unwrap().steps);
        let drawn: BTreeSet<String> = steps
            .flat_map(|step| {
                ["do", "behavior"].map(|key| Some(step.get(key)?.as_str()?.to_owned()))
            })
            .flatten()
            .collect();
        let is_fault = |name: &&str| !name.starts_with("expect-");
        let kinds = KINDS.iter().map(|kind| kind.name).filter(is_fault);
        for name in kinds.chain(BEHAVIORS.iter().map(|spec| spec.name)) {
            assert!(drawn.contains(name), "no scenario has {name}");
        }
    }
}
