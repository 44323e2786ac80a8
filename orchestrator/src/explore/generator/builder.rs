//! Collects the steps of a scenario, and refuses those that a script could not take.

use std::time::Duration;

use amp::types::{NodeName, Role};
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
    /// The model after `step`, if that may be taken.
    pub fn planned(&self, step: &Value) -> Option<ClusterModel> {
        let (document, mut model) =
            (Document::from_json(table(step.clone()).into()), self.model.clone());
        let step = steps::read(&document.root(), &model.testnet.geography.regions).ok()?;
        step.plan_ahead(&mut model, self.steps.len() + 1).ok()?;
        is_within_fault_budget(&model).then_some(model)
    }

    /// Adds the step if it may be taken, and returns whether it was.
    pub fn add(&mut self, step: Value) -> bool {
        let Some(model) = self.planned(&step) else { return false };
        self.model = model;
        self.steps.push(table(step));
        true
    }

    /// Has a new proposer join, if it can.
    pub fn add_guest(&mut self) -> Option<NodeName> {
        let guest = NodeName::proposer(self.nodes_of(Role::Proposer).len() as u16);
        (self.has_peer(guest) && self.add(json!({"do": "join"}))).then_some(guest)
    }

    pub fn nodes_of(&self, role: Role) -> Vec<NodeName> {
        self.model.nodes.keys().copied().filter(|name| name.role == role).collect()
    }

    /// Whether anyone would answer `name`, were it to start now.
    pub fn has_peer(&self, name: NodeName) -> bool {
        let validators = self.model.running_correct_validators();
        validators.iter().any(|other| self.model.graph.links(name, *other))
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

    pub fn let_heights_pass(&mut self, heights: u32) {
        self.let_pass(heights * self.model.slowest.block_time);
    }

    /// Takes account of time that a step will take.
    pub fn let_pass(&mut self, time: Duration) {
        self.elapsed += time;
        self.load_bytes += load_bytes_per_second(&self.model.load) * time.as_millis() as u64 / 1000;
    }
}

/// Whether the protocol guarantees safety and, once all is healed and restarted, liveness.
///
/// Validators that turn Byzantine after their epoch can harm only a node that has yet to read it,
/// by signing another past. That takes a quorum of theirs.
pub fn is_within_fault_budget(model: &ClusterModel) -> bool {
    let mut correct = model.validators();
    correct.retain(|name| model.is_correct(*name));
    let can_forge_past = model.sets.ended().any(|(set, _)| set.is_quorum(&model.faulty));
    // A wiped validator may have been the only correct one to hold a payload.
    let lost: Vec<NodeName> = model.wiped.union(&model.faulty).copied().collect();
    let may_lose_data =
        !model.wiped.is_empty() && model.sets.all().any(|set| set.power_of(&lost) > set.f);
    model.over_budget().is_none()
        && !can_forge_past
        && !may_lose_data
        && model.graph.connects(&correct)
}

pub fn load_bytes_per_second(load: &Load) -> u64 {
    // A signed transaction, alone in a payload with its header.
    load.rate * (load.size as u64 + 300)
}
