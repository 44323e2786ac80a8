//! A step, as the controller plans and performs it.

use std::{sync::Arc, time::Duration};

use amp::app::Application;
use async_trait::async_trait;
use serde_json::Value;

use super::{Controller, effects::EffectCriteria};
use crate::{
    failure::Failure,
    scripts::model::{ClusterModel, PlanError},
};

/// What a kind of step does.
#[async_trait(?Send)]
pub trait Action: Send + Sync {
    /// Changes the cluster model to what it will be after the step, or says why the step cannot be
    /// taken.
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError>;

    /// Adds to the model what is certain once the step has passed. This is for whoever plans a whole
    /// script beforehand; the controller sees for itself.
    fn assume_passed(&self, _model: &mut ClusterModel) {}

    /// Says why the testnet's application cannot take the step, if that can be told beforehand.
    fn check_for(&self, _app: &dyn Application) -> Result<(), PlanError> {
        Ok(())
    }

    /// What must be seen, by the end of the run, for the fault to have taken effect.
    fn effect_criteria(&self) -> Option<EffectCriteria> {
        None
    }

    /// Whether it takes figures that an interruption of the way to the nodes would spoil.
    fn is_measurement(&self) -> bool {
        false
    }

    /// Does what is left once the nodes have the planned faults, and says what came of it.
    async fn perform(&self, _controller: &mut Controller) -> Result<String, Failure> {
        Ok("in force".into())
    }
}

#[derive(Clone)]
pub struct Step {
    pub kind: &'static str,
    /// As the user gave it.
    pub json: Value,
    pub line: Option<usize>,
    /// The deadline that the user gave it.
    pub within: Option<Duration>,
    pub action: Arc<dyn Action>,
}

impl Step {
    /// Plans the step that is in place `number`, and takes it to have passed.
    pub fn plan_ahead(&self, model: &mut ClusterModel, number: usize) -> Result<(), PlanError> {
        self.action.plan(model, &self.id(number))?;
        self.action.assume_passed(model);
        Ok(())
    }

    /// Takes the step. An expectation has no verdict if it may owe its outcome to the nodes having
    /// been out of reach.
    pub(super) async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        if !self.kind.starts_with("expect-") {
            return self.action.perform(controller).await;
        }
        let (before, began) = (controller.engine.interruptions().await?, controller.engine.now());
        let outcome = self.action.perform(controller).await;
        let is_late = self.within.is_some_and(|it| controller.engine.now() > began + it);
        let seen = match &outcome {
            Err(Failure::Unmet(seen)) => seen,
            Ok(seen) if is_late || self.action.is_measurement() => seen,
            _ => return outcome,
        };
        if controller.engine.interruptions().await? == before {
            return outcome;
        }
        Err(Failure::no_verdict(format!(
            "a stream to a pod was interrupted, so this proves nothing: {seen}"
        )))
    }

    /// The id that it was given, or one made from its place in the run.
    pub fn id(&self, number: usize) -> String {
        self.json["id"].as_str().map_or_else(|| format!("{}-{number}", self.kind), String::from)
    }
}

/// The step on one line.
impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.kind)?;
        let mut keys = self.json.as_object().into_iter().flatten().filter(|(key, _)| *key != "do");
        keys.try_for_each(|(key, value)| write!(f, " {key}={}", plain(value)))
    }
}

/// A command line gives a list as one word with commas, which needs brackets inside another list.
fn plain(value: &Value) -> String {
    let Value::Array(items) = value else {
        return value.to_string().replace("\\\"", "").replace('"', "");
    };
    let item = |it: &Value| match it.as_str() {
        Some(word) if word.contains(',') => format!("[{}]", plain(it)),
        _ => plain(it),
    };
    format!("[{}]", items.iter().map(item).collect::<Vec<String>>().join(","))
}
