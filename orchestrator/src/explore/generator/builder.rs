//! Collects the steps of a scenario, and refuses those that a script could not take.

use std::time::Duration;

use serde_json::{Value, json};

use super::{features::Features, rng::ScenarioRng};
use crate::{
    explore::scenario::{Table, table},
    scripts::{model::ClusterModel, steps},
    spec::{input::Document, load::Load},
};

/// A scenario in the making.
pub struct ScenarioBuilder {
    pub rng: ScenarioRng,
    pub features: Features,
    pub model: ClusterModel,
    /// How long the steps so far wait, and the bytes of load that come in that time.
    pub elapsed: Duration,
    pub load_bytes: u64,
    pub steps: Vec<Table>,
}

impl ScenarioBuilder {
    /// Adds the step if it may be taken, and returns whether it was.
    pub fn add(&mut self, step: Value) -> bool {
        let (step, mut model) = (table(step), self.model.clone());
        let planned = steps::read(
            &Document::from_json(step.clone().into()).root(),
            &self.model.testnet.geography.regions,
        )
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
        // A user's testnet may have slower heights than any that is drawn, and its faults too must
        // last for several.
        let heights_scale = self.model.testnet.tuning.block_time.as_millis() as u64 / 300;
        let millis = self.rng.pick(choices) * self.features.time_scale().max(heights_scale);
        self.add(json!({"do": "wait", "for": format!("{millis}ms")}));
        self.let_pass(Duration::from_millis(millis));
    }

    /// Takes account of time that a step will take.
    pub fn let_pass(&mut self, time: Duration) {
        self.elapsed += time;
        self.load_bytes += load_bytes_per_second(&self.model.load) * time.as_millis() as u64 / 1000;
    }
}

/// Whether the protocol guarantees safety and, once all is healed and restarted, liveness.
pub fn is_within_fault_budget(model: &ClusterModel) -> bool {
    let mut correct = model.testnet.validators();
    correct.retain(|name| model.is_correct(*name));
    model.over_budget().is_none() && model.graph.connects(&correct)
}

pub fn load_bytes_per_second(load: &Load) -> u64 {
    // A signed transaction, alone in a payload with its header.
    load.rate * (load.size as u64 + 300)
}
