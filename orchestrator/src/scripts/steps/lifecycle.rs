//! Steps that end, start and freeze processes.

use std::sync::Arc;

use amp::types::{NodeName, Tuning};
use amp_nodes::{
    faults::{Crash, CrashPoint},
    process::STOPPED_SIGNING,
    store::DiskFault,
};
use async_trait::async_trait;
use serde_json::Value;

use super::{
    keys::{names, required_nodes, validators, variant},
    kind::{Parsed, StepKind},
    within::Within,
};
use crate::{
    console::list,
    failure::Failure,
    rundir::journal::Event,
    scripts::{
        controller::{Action, Controller},
        engine::NodeCommand,
        model::{ClusterModel, NodeState, PlanError},
    },
    spec::{
        input::{Document, Field, Problem},
        testnet::TUNING_KEYS,
        tuning::{check_format, read_tuning},
    },
};

pub const CRASH: StepKind = StepKind {
    name: "crash",
    keys: &["node", "after", "power_loss", "within"],
    read: |table| {
        let (after, power_loss) =
            (variant(table, "after", "crash point")?, table.or("power_loss", false)?);
        end(table, NodeCommand::Crash(Crash { after, power_loss }))
    },
};
pub const STOP: StepKind =
    StepKind { name: "stop", keys: &["node"], read: |table| end(table, NodeCommand::Stop) };
pub const DISK: StepKind = StepKind {
    name: "disk",
    keys: &["node", "fault", "within"],
    read: |table| {
        end(
            table,
            NodeCommand::Disk(variant(table, "fault", "disk fault")?.unwrap_or(DiskFault::Full)),
        )
    },
};
pub const RESTART: StepKind = StepKind {
    name: "restart",
    keys: &["node", "set"],
    read: |table| {
        let settings = table.get("set").map(|field| read_settings(&field)).transpose()?;
        Ok(Arc::new(Restart { nodes: required_nodes(table, names)?, settings }))
    },
};
pub const PAUSE: StepKind = StepKind {
    name: "pause",
    keys: &["node"],
    read: |table| Ok(Arc::new(Pause(required_nodes(table, names)?))),
};
pub const RESUME: StepKind = StepKind {
    name: "resume",
    keys: &["node"],
    read: |table| Ok(Arc::new(Resume(required_nodes(table, names)?))),
};

/// Whether it waits for a crash point that no proposer has.
fn is_for_validators(command: NodeCommand) -> bool {
    matches!(command, NodeCommand::Crash(Crash { after: Some(point), .. }) if point != CrashPoint::Payload)
}

fn end(table: &Field, command: NodeCommand) -> Parsed {
    let read = if is_for_validators(command) { validators } else { names };
    Ok(Arc::new(Terminate {
        nodes: required_nodes(table, read)?,
        command,
        within: Within::read(table)?,
    }))
}

/// Gives an order that ends nodes, and waits until it has.
pub(super) struct Terminate {
    pub nodes: Vec<NodeName>,
    pub command: NodeCommand,
    pub within: Within,
}

#[async_trait(?Send)]
impl Action for Terminate {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        if is_for_validators(self.command) && self.nodes.iter().any(|node| !node.is_validator()) {
            return Err(PlanError::new("after", "a proposer's only crash point is \"payload\""));
        }
        // A paused node can be signalled, but cannot be told anything.
        let is_signal =
            [NodeCommand::Stop, NodeCommand::Crash(Crash::default())].contains(&self.command);
        model.transition(
            &self.nodes,
            if is_signal {
                &[NodeState::Running, NodeState::Paused]
            } else {
                &[NodeState::Running]
            },
            NodeState::Down,
        )
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        if matches!(self.command, NodeCommand::Crash(Crash { power_loss: true, .. })) {
            self.nodes
                .iter()
                .try_for_each(|node| controller.record(Event::PowerLoss { node: *node }))?;
        }
        controller.command(&self.nodes, self.command).await?;
        let have_ended = |controller: &Controller| {
            self.nodes.iter().all(|node| controller.expected_exit(*node).is_some())
        };
        if !controller.wait_until(self.within.limit(controller), have_ended).await? {
            let rest =
                list(self.nodes.iter().filter(|node| controller.expected_exit(**node).is_none()));
            return Err(Failure::no_verdict(format!(
                "the fault took no effect: {rest} did not end {}",
                self.within.describe(controller)
            )));
        }
        let mut causes: Vec<String> = Vec::new();
        for (node, exit) in
            self.nodes.iter().filter_map(|node| Some((node, controller.expected_exit(*node)?)))
        {
            causes.push(match self.command {
                NodeCommand::Disk(_) if exit.cause.contains(STOPPED_SIGNING) => {
                    format!("{node} {}", exit.cause)
                }
                NodeCommand::Stop if exit.was_killed => format!("{node} stopped"),
                NodeCommand::Crash(_) if exit.was_killed => format!("{node} crashed"),
                _ => {
                    return Err(Failure::no_verdict(format!(
                        "{node} did not end as it was told to: it {}",
                        exit.cause
                    )));
                }
            });
        }
        Ok(causes.join("; "))
    }
}

fn read_settings(field: &Field) -> Result<Value, Problem> {
    if field.value.as_str().is_some_and(|text| text.parse::<NodeName>().is_ok()) {
        return Err(field.expected("settings").hint("give several nodes as v0,v1"));
    }
    field.as_table("{ quota = 4 }", |table| {
        table.only("`set`", TUNING_KEYS)?;
        read_tuning(table, &Tuning::for_size(1)).map(|_| table.value.clone())
    })
}

/// Starts nodes that are down. One that is running is stopped first.
pub(super) struct Restart {
    pub nodes: Vec<NodeName>,
    /// Settings that change, for these nodes and for every node that starts later.
    pub settings: Option<Value>,
}

impl Restart {
    fn retune(&self, settings: &Value, model: &mut ClusterModel) -> Result<(), PlanError> {
        let (table, old) = (Document::from_json(settings.clone()), &model.testnet.tuning);
        let new =
            read_tuning(&table.root(), old).map_err(|problem| PlanError { key: "set", problem })?;
        check_format(model.testnet.format, &new)
            .map_err(|(_, cause)| PlanError::new("set", cause))?;
        let mut others =
            [model.in_state(NodeState::Running), model.in_state(NodeState::Paused)].concat();
        others.retain(|node| node.is_validator() && !self.nodes.contains(node));
        // Validators under reliable broadcast would wait for supports that the others never send.
        if new.broadcast != old.broadcast && !others.is_empty() {
            let cause =
                format!("all validators need the same `broadcast`; restart {} too", list(others));
            return Err(PlanError::new("set", cause));
        }
        model.retune(new);
        Ok(())
    }
}

#[async_trait(?Send)]
impl Action for Restart {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        self.settings.iter().try_for_each(|settings| self.retune(settings, model))?;
        model.transition(
            &self.nodes,
            &[NodeState::Down, NodeState::Dead, NodeState::Running, NodeState::Paused],
            NodeState::Running,
        )
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        controller.check_can_start(&self.nodes).await?;
        let nodes: Vec<NodeName> =
            self.nodes.iter().copied().filter(|node| controller.is_alive(*node)).collect();
        if !nodes.is_empty() {
            controller.model.nodes.extend(nodes.iter().map(|node| (*node, NodeState::Down)));
            Terminate { nodes, command: NodeCommand::Stop, within: Within(None) }
                .perform(controller)
                .await?;
        }
        controller.start(&self.nodes).await?;
        Ok(format!("{} started", list(&self.nodes)))
    }
}

struct Pause(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Pause {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.transition(&self.0, &[NodeState::Running], NodeState::Paused)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        controller.command(&self.0, NodeCommand::Pause).await?;
        Ok(format!("{} paused", list(&self.0)))
    }
}

struct Resume(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Resume {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.transition(&self.0, &[NodeState::Paused], NodeState::Running)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        controller.command(&self.0, NodeCommand::Resume).await?;
        // The faults may have changed while it could not be told.
        controller.apply_faults().await?;
        Ok(format!("{} resumed", list(&self.0)))
    }
}
