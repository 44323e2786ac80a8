//! The step that moves nodes to another release.

use std::sync::Arc;

use amp::types::NodeName;
use async_trait::async_trait;

use super::{
    StepKind,
    keys::{names, required_nodes},
    lifecycle::Restart,
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        model::{ClusterModel, PlanError},
    },
    spec::release::Release,
};

pub const UPGRADE: StepKind = StepKind {
    name: "upgrade",
    keys: &["node", "to"],
    read: |table| {
        let nodes = required_nodes(table, names)?;
        Ok(Arc::new(Upgrade { nodes, to: table.or("to", Release::this())? }))
    },
};

/// A restart in the same home, on another release.
struct Upgrade {
    nodes: Vec<NodeName>,
    to: Release,
}

impl Upgrade {
    fn restart(&self) -> Restart {
        Restart { nodes: self.nodes.clone(), settings: None }
    }
}

#[async_trait(?Send)]
impl Action for Upgrade {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        self.restart().plan(model, id)?;
        model.releases.extend(self.nodes.iter().map(|node| (*node, self.to.clone())));
        Ok(())
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        self.restart().perform(controller).await?;
        Ok(format!("{} started on the release \"{}\"", list(&self.nodes), self.to))
    }
}
