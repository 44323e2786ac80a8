//! Expectations about what nodes have seen and counted since the run began.

use std::sync::Arc;

use amp::{
    effect::{Note, Refusal},
    types::{Evidence, NodeName},
};
use async_trait::async_trait;
use strum::VariantNames;

use super::{
    keys::{names, positive},
    kind::StepKind,
    within::Within,
};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller, FaultEffect},
        model::{ClusterModel, PlanError},
    },
    spec::input::{Field, Problem},
};

pub const EVIDENCE: StepKind = StepKind {
    name: "expect-evidence",
    keys: &["node", "kind", "within"],
    read: |table| {
        let kind = table.optional_word("kind", "kind of evidence", Evidence::VARIANTS)?;
        Ok(Arc::new(ExpectEvidence {
            nodes: names(table, "node")?,
            kind,
            within: Within::read(table)?,
        }))
    },
};
pub const EFFECT: StepKind = StepKind {
    name: "expect-effect",
    keys: &["id", "within"],
    read: |table| {
        Ok(Arc::new(ExpectEffect { id: table.optional("id")?, within: Within::read(table)? }))
    },
};
pub const EVENT: StepKind = StepKind {
    name: "expect-event",
    keys: &["event", "node", "count", "within"],
    read: |table| Ok(Arc::new(ExpectCount::read(table, "event", Note::VARIANTS)?)),
};
pub const REFUSAL: StepKind = StepKind {
    name: "expect-refusal",
    keys: &["reason", "node", "count", "within"],
    read: |table| Ok(Arc::new(ExpectCount::read(table, "reason", Refusal::VARIANTS)?)),
};

/// Some correct validator holds evidence against each of `nodes`, or against anyone.
struct ExpectEvidence {
    nodes: Vec<NodeName>,
    kind: Option<&'static str>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for ExpectEvidence {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.require_known("node", &self.nodes)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let find_holder = async |controller: &mut Controller| {
            for validator in controller.model.running_correct_validators() {
                let mut held = controller.engine.accusations(validator).await;
                held.retain(|it| self.kind.is_none_or(|kind| kind == it.kind));
                let accuses = |node: &NodeName| held.iter().any(|it| it.accused == node.original());
                if !held.is_empty() && self.nodes.iter().all(accuses) {
                    return Ok(Some(validator));
                }
            }
            Ok(None)
        };
        match self.within.retry(controller, find_holder).await? {
            Some(validator) => Ok(format!("{validator} holds the evidence")),
            None => Err(Failure::Unmet(format!(
                "no correct validator held such evidence {}",
                self.within.describe(controller)
            ))),
        }
    }
}

/// One fault, or every fault so far, has taken effect.
struct ExpectEffect {
    id: Option<String>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for ExpectEffect {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        let ids: Vec<&str> = model.ids.iter().map(String::as_str).collect();
        match &self.id {
            _ if ids.is_empty() => Err(PlanError::new(
                "do",
                "no link fault, behavior, block or clock skew comes before this step",
            )),
            Some(id) if !ids.contains(&id.as_str()) => Err(PlanError {
                key: "id",
                problem: Problem::new(format!("no fault has the id {id:?}")).nearest(id, &ids),
            }),
            _ => Ok(()),
        }
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let idle = |it: &Controller| -> Option<FaultEffect> {
            let mut effects = it.effects.report().into_iter();
            effects.find(|effect| {
                !effect.took_effect && self.id.as_ref().is_none_or(|id| *id == effect.id)
            })
        };
        controller.wait_until(self.within.limit(controller), |it| idle(it).is_none()).await?;
        match idle(controller) {
            None => Ok("took effect".into()),
            Some(FaultEffect { id, proof, .. }) => Err(Failure::no_verdict(format!(
                "the fault {id} took no effect {}: {proof}",
                self.within.describe(controller)
            ))),
        }
    }
}

/// Correct nodes, or the nodes named, have counted an event; or messages of anyone's, or of the
/// nodes named, have been refused for a reason.
struct ExpectCount {
    is_refusal: bool,
    name: &'static str,
    nodes: Vec<NodeName>,
    count: u64,
    within: Within,
}

impl ExpectCount {
    fn read(table: &Field, key: &str, words: &[&'static str]) -> Result<Self, Problem> {
        table.required::<String>(key)?;
        Ok(Self {
            is_refusal: key == "reason",
            name: table.blame(key).word(key, words)?,
            nodes: names(table, "node")?,
            count: positive(table, "count")?.unwrap_or(1),
            within: Within::read(table)?,
        })
    }

    fn total(&self, controller: &Controller) -> u64 {
        let is_counted = |node: &&NodeName| match self.nodes[..] {
            [] => self.is_refusal || controller.model.is_correct(**node),
            _ => self.nodes.contains(node),
        };
        let effects = &controller.effects;
        let count = |node: &NodeName| {
            if self.is_refusal {
                effects.refusals(self.name, *node)
            } else {
                effects.events(*node, self.name)
            }
        };
        controller.model.nodes.keys().filter(is_counted).map(count).sum()
    }
}

#[async_trait(?Send)]
impl Action for ExpectCount {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.require_known("node", &self.nodes)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let is_met = controller
            .wait_until(self.within.limit(controller), |it| self.total(it) >= self.count)
            .await?;
        let tally = format!("the count of {} is {}", self.name, self.total(controller));
        if is_met {
            return Ok(tally);
        }
        Err(Failure::Unmet(format!(
            "{tally}, and did not reach {} {}",
            self.count,
            self.within.describe(controller)
        )))
    }
}
