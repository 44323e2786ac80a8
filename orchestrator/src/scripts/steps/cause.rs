//! The expectation that a stall is explained in a certain way.

use std::sync::Arc;

use amp::types::NodeName;
use async_trait::async_trait;

use super::{heights::require_running, keys::validators, kind::StepKind, within::Within};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        model::{ClusterModel, PlanError},
    },
    spec::input::quote,
};

pub const EXPECT_CAUSE: StepKind = StepKind {
    name: "expect-cause",
    keys: &["contains", "node", "within"],
    read: |table| {
        let contains: String = table.required("contains")?;
        if contains.trim().is_empty() {
            return Err(table.blame("contains").expected("some words of the cause"));
        }
        let (nodes, within) = (validators(table, "node")?, Within::read(table)?);
        Ok(Arc::new(ExpectCause { contains, nodes, within }))
    },
};

struct ExpectCause {
    contains: String,
    /// Each of these must be stalled for that cause. With none, the chain must.
    nodes: Vec<NodeName>,
    within: Within,
}

impl ExpectCause {
    /// The first sentence, if all of them fit.
    async fn fitting_stall(&self, controller: &mut Controller) -> Option<String> {
        let patience = controller.patience();
        let observation = controller.observe().await;
        let stalls = match self.nodes[..] {
            [] => vec![observation.chain_stall(patience)],
            _ => self.nodes.iter().map(|node| observation.stall_of(*node, patience)).collect(),
        };
        let words = self.contains.to_lowercase();
        let fitting = stalls.into_iter().map(|stall| {
            stall
                .filter(|it| it.observed_cause().to_lowercase().contains(&words))
                .map(|it| it.to_string())
        });
        fitting.collect::<Option<Vec<String>>>()?.into_iter().next()
    }
}

#[async_trait(?Send)]
impl Action for ExpectCause {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        if self.nodes.is_empty() { Ok(()) } else { require_running(model, &self.nodes) }
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let stall = self.within.retry(controller, async |it| Ok(self.fitting_stall(it).await));
        stall.await?.ok_or_else(|| {
            let (words, within) = (quote(&self.contains), self.within.describe(controller));
            Failure::Unmet(format!("there was no stall whose cause has {words} {within}"))
        })
    }
}
