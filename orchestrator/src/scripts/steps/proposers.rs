//! Steps that change who proposes, and how much.

use std::sync::Arc;

use amp::{app::Application, effect::Refusal, limits, types::NodeName};
use async_trait::async_trait;

use super::{
    keys::{proposers, required_nodes, validators},
    kind::StepKind,
    lifecycle::Terminate,
    within::Within,
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller, EffectCriteria},
        engine::NodeCommand,
        model::{ClusterModel, NodeState, PlanError, ProposerBlock},
    },
    spec::{
        input::Document,
        load::{self, Load},
        mix::Mix,
    },
};

pub const JOIN: StepKind = StepKind {
    name: "join",
    keys: &["node"],
    read: |table| Ok(Arc::new(Join(proposers(table, "node")?))),
};
pub const LEAVE: StepKind = StepKind {
    name: "leave",
    keys: &["node", "within"],
    read: |table| Ok(Arc::new(Leave(required_nodes(table, proposers)?, Within::read(table)?))),
};
pub const BLOCK: StepKind = StepKind {
    name: "block",
    keys: &["node", "at"],
    read: |table| {
        Ok(Arc::new(BlockProposer(required_nodes(table, proposers)?, validators(table, "at")?)))
    },
};
pub const LOAD: StepKind = StepKind {
    name: "load",
    keys: load::KEYS,
    read: |table| {
        table.required::<u64>("rate")?;
        let Load { mix, .. } = Load::LIGHT.read(table)?;
        Ok(Arc::new(SetLoad { keys: table.value.clone(), mix }))
    },
};

/// Starts proposers that have left, or guests with new keys. With no name, it starts one guest.
struct Join(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Join {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        match self.0[..] {
            [] => Self::plan_one(None, model),
            _ => self.0.iter().try_for_each(|node| Self::plan_one(Some(*node), model)),
        }
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let newest = controller.model.nodes.keys().copied().rfind(|node| !node.is_validator());
        let mut results: Vec<String> = Vec::new();
        for node in if self.0.is_empty() { newest.as_slice() } else { &self.0 } {
            results.push(Self::start(*node, controller).await?);
        }
        Ok(results.join("; "))
    }
}

impl Join {
    fn plan_one(node: Option<NodeName>, model: &mut ClusterModel) -> Result<(), PlanError> {
        let next = NodeName::proposer(
            model.nodes.keys().filter(|node| !node.is_validator()).count() as u16,
        );
        let node = node.unwrap_or(next);
        let is_guest = |it: &NodeName| model.is_guest(*it);
        let guests = model
            .nodes
            .iter()
            .filter(|(it, state)| is_guest(it) && **state != NodeState::Left)
            .count();
        let is_numbered =
            usize::from(node.index) < limits::LISTED_PROPOSERS + limits::GUEST_PROPOSERS;
        if is_guest(&node) && (guests >= limits::GUEST_PROPOSERS || !is_numbered) {
            return Err(PlanError::new(
                "do",
                format!("there is room for {} guest proposers", limits::GUEST_PROPOSERS),
            ));
        }
        if model.nodes.contains_key(&node) {
            return model.transition(&[node], &[NodeState::Left], NodeState::Running);
        }
        if node != next {
            return Err(PlanError::new(
                "node",
                format!("the next new proposer is {next}, not {node}"),
            ));
        }
        model.nodes.insert(node, NodeState::Running);
        Ok(())
    }

    async fn start(node: NodeName, controller: &mut Controller) -> Result<String, Failure> {
        let is_outsider = controller.model.is_outsider(node);
        let refusals = |it: &Controller| -> u64 {
            it.model
                .running_correct_validators()
                .iter()
                .map(|by| it.effects.events(*by, "failed_handshakes"))
                .sum()
        };
        let before = refusals(controller);
        controller.start(&[node]).await?;
        let is_linked =
            |it: &Controller| it.status(node).is_some_and(|status| !status.peers.is_empty());
        let is_answered = |it: &Controller| is_linked(it) || is_outsider && refusals(it) > before;
        match (
            controller.wait_until(controller.response_timeout(), is_answered).await?,
            is_linked(controller),
            is_outsider,
        ) {
            (false, ..) => {
                Err(Failure::no_verdict(format!("{node} started, and no validator answered it")))
            }
            (true, true, true) => {
                Err(Failure::Unmet(format!("the permissioned set let {node} in")))
            }
            (true, true, false) => Ok(format!("{node} joined")),
            (true, false, _) => {
                Ok(format!("{node} was turned away: the proposer set is permissioned"))
            }
        }
    }
}

/// Retires each proposer once all that it has accepted is ordered.
struct Leave(Vec<NodeName>, Within);

#[async_trait(?Send)]
impl Action for Leave {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.transition(&self.0, &[NodeState::Running], NodeState::Left)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        for node in &self.0 {
            Self::retire(*node, self.1, controller).await?;
        }
        Ok(format!("{} left", list(&self.0)))
    }
}

impl Leave {
    async fn retire(
        node: NodeName,
        within: Within,
        controller: &mut Controller,
    ) -> Result<(), Failure> {
        let is_all_ordered = |it: &Controller| {
            let status = it.status(node).and_then(|status| status.proposer.as_ref());
            !it.model.is_correct(node) || status.is_some_and(|it| it.ordered == it.accepted)
        };
        if !controller.wait_until(within.limit(controller), is_all_ordered).await? {
            let within = within.describe(controller);
            return Err(Failure::no_verdict(format!(
                "{node} cannot leave: what it accepted was not ordered {within}"
            )));
        }
        let accepted =
            controller.status(node).and_then(|it| it.proposer.as_ref()).map(|it| it.accepted);
        controller.retired.extend(accepted.map(|accepted| (node, accepted)));
        Terminate { nodes: vec![node], command: NodeCommand::Stop, within }
            .perform(controller)
            .await
            .map(drop)
    }
}

/// Blocks proposers at some validators, or at all.
struct BlockProposer(Vec<NodeName>, Vec<NodeName>);

impl Action for BlockProposer {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        self.0.iter().try_for_each(|node| model.state("node", *node).map(drop))?;
        model.require_validators("at", &self.1)?;
        model.claim_id(id)?;
        for proposer in self.0.iter().copied() {
            model.blocks.push(ProposerBlock { id: id.into(), proposer, at: self.1.clone() });
        }
        Ok(())
    }

    fn effect_criteria(&self) -> Option<EffectCriteria> {
        Some(EffectCriteria {
            refusal: Some((Refusal::BlockedProposer, self.0.clone())),
            ..EffectCriteria::default()
        })
    }
}

struct SetLoad {
    /// The keys of the load that change.
    keys: serde_json::Value,
    mix: Mix,
}

impl Action for SetLoad {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        let keys = Document::from_json(self.keys.clone());
        model.load =
            model.load.read(&keys.root()).map_err(|problem| PlanError { key: "rate", problem })?;
        model.load.check_on(&model.testnet).map_err(|(key, cause)| PlanError::new(key, cause))
    }

    fn check_for(&self, app: &dyn Application) -> Result<(), PlanError> {
        self.mix.check_for(app).map_err(|problem| PlanError { key: "mix", problem })
    }
}
