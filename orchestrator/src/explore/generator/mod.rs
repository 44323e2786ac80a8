//! Turns a seed into a scenario: a testnet, a load, and a few phases of faults.
//!
//! Nothing here knows of any bug. Steps are drawn blindly and planned on a [`ClusterModel`]; one that a
//! script could not take, or that would pass the fault budget, is left out.

mod faults;
mod features;
pub mod recovery;
mod rng;

use std::time::Duration;

use serde_json::{Value, json};

use self::{faults::FAULTS, features::Features, rng::ScenarioRng};
use super::scenario::{Bound, Scenario, Table, table};
use crate::{
    scripts::{
        model::{ClusterModel, NodeState},
        steps::Step,
    },
    spec::{
        Apps,
        input::{Document, Problem},
        load::Load,
        testnet::Testnet,
    },
};

/// A scenario in the making.
pub struct ScenarioBuilder {
    pub rng: ScenarioRng,
    pub features: Features,
    pub model: ClusterModel,
    /// How long the steps so far wait, and the bytes of load that come in that time.
    pub elapsed: Duration,
    pub load_bytes: u64,
    steps: Vec<Table>,
}

impl ScenarioBuilder {
    /// Adds the step if it may be taken, and returns whether it was.
    pub fn add(&mut self, step: Value) -> bool {
        let (step, mut model) = (table(step), self.model.clone());
        let planned = Step::read(&Document::from_json(step.clone().into()).root())
            .is_ok_and(|it| it.action.plan(&mut model, &it.id(self.steps.len() + 1)).is_ok());
        let is_added = planned && is_within_fault_budget(&model);
        if is_added {
            self.model = model;
            self.steps.push(step);
        }
        is_added
    }

    /// Waits one of `choices`, in milliseconds on a testnet with short timeouts.
    pub fn wait(&mut self, choices: &[u64]) {
        let millis = self.rng.pick(choices) * self.features.time_scale();
        self.add(json!({"do": "wait", "for": format!("{millis}ms")}));
        self.elapsed += Duration::from_millis(millis);
        self.load_bytes += recovery::load_bytes_per_second(&self.model.load) * millis / 1000;
    }

    fn fault(&mut self) {
        let weights: Vec<u64> = FAULTS.iter().map(|(weigh, _)| weigh(&self.features)).collect();
        let mut ticket = self.rng.number(1..=weights.iter().sum());
        for (weight, (_, inject)) in weights.into_iter().zip(FAULTS) {
            if ticket <= weight {
                return inject(self);
            }
            ticket -= weight;
        }
    }

    /// Undoes some of the damage. What is left at the end, settling heals.
    fn undo_some_faults(&mut self) {
        if !self.model.links.is_empty() && self.rng.chance(50) {
            self.add(json!({"do": "heal"}));
        }
        for (state, verb) in [(NodeState::Paused, "resume"), (NodeState::Down, "restart")] {
            let nodes = self.model.in_state(state);
            if !nodes.is_empty() && self.rng.chance(70) {
                self.add(json!({"do": verb, "node": nodes}));
            }
        }
    }
}

/// Whether the protocol guarantees safety and, once all is healed and restarted, liveness.
pub fn is_within_fault_budget(model: &ClusterModel) -> bool {
    let mut correct = model.testnet.validators();
    correct.retain(|name| model.is_correct(*name));
    model.over_budget().is_none() && model.graph.connects(&correct)
}

pub fn scenario(seed: u64, bound: Bound, apps: &Apps) -> Result<Scenario, Problem> {
    let mut rng = ScenarioRng::new(seed);
    let features = Features::draw(&mut rng);
    let (testnet, load) = (features.testnet(&mut rng), features.load(&mut rng));
    let mut document = Document::from_json(testnet.clone().into());
    document.set("seed", seed.into());
    let model = ClusterModel::new(
        Testnet::read(&document.root(), None, apps)?,
        Load::LIGHT.read(&Document::from_json(load.clone().into()).root())?,
    );
    let (elapsed, steps) = (Duration::ZERO, Vec::new());
    let mut builder = ScenarioBuilder { rng, features, model, elapsed, load_bytes: 0, steps };
    let phases = if features.large_set { 1 } else { builder.rng.pick(&[1, 1, 2, 2, 3]) };
    for phase in 0..phases {
        if phase > 0 {
            builder.undo_some_faults();
        }
        for _ in 0..builder.rng.number(1..=4) {
            builder.fault();
        }
        builder.wait(&[200, 400, 700, 1200]);
    }
    if features.slow_links || features.capped_links {
        recovery::expect(&mut builder);
    }
    Ok(Scenario { seed, bound, testnet, load, steps: builder.steps })
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, path::Path};

    use amp_nodes::adversary::BEHAVIORS;

    use super::*;
    use crate::scripts::{script::Script, steps::KINDS};

    #[test]
    fn every_scenario_reads_back_from_its_toml_as_the_same_script() {
        let apps = amp::app::bundled();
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
    fn a_thousand_seeds_draw_every_fault_and_every_behaviour() {
        let apps = amp::app::bundled();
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
