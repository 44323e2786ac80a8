//! The step that takes a validator's chain from it.

use std::sync::Arc;

use amp::types::NodeName;
use async_trait::async_trait;

use super::{
    StepKind,
    keys::{required_nodes, validators},
    lifecycle::Terminate,
    within::Within,
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        engine::NodeCommand,
        model::{ClusterModel, NodeState, PlanError},
    },
};

pub const WIPE: StepKind = StepKind {
    name: "wipe",
    keys: &["node"],
    read: |table| Ok(Arc::new(Wipe(required_nodes(table, validators)?))),
};

/// A validator that runs is stopped for it, and started again. One that is down stays down.
struct Wipe(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Wipe {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.require_validators("node", &self.0)?;
        if !model.testnet.format.has_epochs() {
            return Err(PlanError::new("do", "`wipe` needs format 2, and this chain has format 1"));
        }
        model.require(&self.0, &[NodeState::Running, NodeState::Down, NodeState::Dead])?;
        if model.validators().iter().all(|name| self.0.contains(name)) {
            return Err(PlanError::new("node", "that would leave no validator with the chain"));
        }
        model.wiped.extend(&self.0);
        Ok(())
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let running: Vec<NodeName> =
            self.0.iter().copied().filter(|it| controller.is_alive(*it)).collect();
        controller.check_can_start(&running).await?;
        controller.model.nodes.extend(running.iter().map(|node| (*node, NodeState::Down)));
        let stop =
            Terminate { nodes: running.clone(), command: NodeCommand::Stop, within: Within(None) };
        stop.perform(controller).await?;
        for node in &self.0 {
            controller.engine.wipe(*node).await?;
        }
        controller.start(&running).await?;
        Ok(format!("{} wiped", list(&self.0)))
    }
}
