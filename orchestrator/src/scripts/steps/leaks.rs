//! Expectations of what Byzantine validators can read of a sealed transaction before it is ordered.
//!
//! They show that they have read it by reporting the hash of its content, which no node was given.

use std::{sync::Arc, time::Duration};

use amp::{crypto::Hash, types::NodeName};
use async_trait::async_trait;

use super::{kind::StepKind, transactions::TransactionId, within::Within};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        model::{ClusterModel, PlanError},
    },
};

pub const EXPECT_LEAK: StepKind = StepKind {
    name: "expect-leak",
    keys: &["id", "within"],
    read: |table| Ok(Arc::new(ExpectLeak(TransactionId::read(table)?, Within::read(table)?))),
};
pub const EXPECT_NO_LEAK: StepKind = StepKind {
    name: "expect-no-leak",
    keys: &["id", "for"],
    read: |table| Ok(Arc::new(ExpectNoLeak(TransactionId::read(table)?, table.required("for")?))),
};

const BEHAVIOR: &str = "early-shares";

/// With nobody trying to read it, a transaction's secrecy would show nothing.
fn plan(id: &TransactionId, model: &ClusterModel) -> Result<(), PlanError> {
    id.resolve(model)?;
    if model.behaviors.iter().all(|(_, it)| it.behavior != BEHAVIOR) {
        return Err(PlanError::new(
            "do",
            format!("no validator has the behavior {BEHAVIOR} at this point"),
        ));
    }
    Ok(())
}

fn content_of(id: &TransactionId, controller: &Controller) -> Result<(String, Hash), Failure> {
    let (id, sent) = id.find(controller)?;
    let content =
        sent.content.ok_or_else(|| Failure::no_verdict(format!("{id} was not sealed")))?;
    Ok((id, content))
}

fn readers(content: &Hash, controller: &Controller) -> Vec<NodeName> {
    let has_read = |name: &NodeName| {
        controller
            .status(*name)
            .is_some_and(|it| it.faults.iter().any(|it| it.leaked.contains(content)))
    };
    controller.model.nodes.keys().copied().filter(has_read).collect()
}

struct ExpectLeak(TransactionId, Within);

#[async_trait(?Send)]
impl Action for ExpectLeak {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        plan(&self.0, model)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let (id, content) = content_of(&self.0, controller)?;
        let limit = self.1.limit(controller);
        if controller.wait_until(limit, |it| !readers(&content, it).is_empty()).await? {
            return Ok(format!(
                "{} read {id} before it was ordered",
                list(readers(&content, controller))
            ));
        }
        let within = self.1.describe(controller);
        Err(Failure::Unmet(format!("expected {id} to be read early, but nobody read it {within}")))
    }
}

struct ExpectNoLeak(TransactionId, Duration);

#[async_trait(?Send)]
impl Action for ExpectNoLeak {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        plan(&self.0, model)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let (id, content) = content_of(&self.0, controller)?;
        if controller.wait_until(self.1, |it| !readers(&content, it).is_empty()).await? {
            let readers = list(readers(&content, controller));
            return Err(Failure::Unmet(format!("{readers} read {id} before it was ordered")));
        }
        Ok(format!("nobody read {id} early in {}", humantime::format_duration(self.1)))
    }
}
