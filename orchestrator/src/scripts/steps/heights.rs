//! Steps that wait on the chain's height, or hold it to an expectation.
//!
//! The chain's height is the highest that a running, correct validator has finalized.

use std::{sync::Arc, time::Duration};

use amp::types::{Height, NodeName};
use async_trait::async_trait;

use super::{
    keys::{positive, validators},
    kind::{Parsed, StepKind},
    within::Within,
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        liveness::TrailingTip,
        model::{ClusterModel, NodeState, PlanError},
        stall::HOPS_IN_A_HEIGHT,
    },
    spec::input::Field,
};

pub const WAIT: StepKind =
    StepKind { name: "wait", keys: &["for", "height", "heights", "within"], read: wait };
pub const EXPECT_PROGRESS: StepKind = StepKind {
    name: "expect-progress",
    keys: &["heights", "node", "within"],
    read: |table| {
        let goal = Goal::More(positive(table, "heights")?.unwrap_or(1));
        Ok(Arc::new(WaitForHeight {
            goal,
            nodes: validators(table, "node")?,
            within: Within::read(table)?,
            is_expected: true,
        }))
    },
};
pub const EXPECT_STALL: StepKind = StepKind {
    name: "expect-stall",
    keys: &["for", "node"],
    read: |table| {
        Ok(Arc::new(ExpectStall {
            duration: table.required("for")?,
            nodes: validators(table, "node")?,
        }))
    },
};
pub const EXPECT_CAUGHT_UP: StepKind = StepKind {
    name: "expect-caught-up",
    keys: &["node", "within"],
    read: |table| {
        Ok(Arc::new(ExpectCaughtUp {
            nodes: validators(table, "node")?,
            within: Within::read(table)?,
        }))
    },
};

fn wait(table: &Field) -> Parsed {
    let goal =
        match (table.optional("for")?, positive(table, "height")?, positive(table, "heights")?) {
            (Some(duration), None, None) => return Ok(Arc::new(WaitForDuration(duration))),
            (None, Some(height), None) => Goal::Height(height),
            (None, None, Some(heights)) => Goal::More(heights),
            _ => return Err(table.problem("wait takes one of `for`, `height` and `heights`")),
        };
    Ok(Arc::new(WaitForHeight {
        goal,
        nodes: Vec::new(),
        within: Within::read(table)?,
        is_expected: false,
    }))
}

/// Requires validators that can be asked.
pub fn require_running(model: &ClusterModel, nodes: &[NodeName]) -> Result<(), PlanError> {
    model.require_validators("node", nodes)?;
    if !model.in_state(NodeState::Running).iter().any(|node| node.is_validator()) {
        return Err(PlanError::new("do", "no validator is running at this point"));
    }
    model.require(nodes, &[NodeState::Running])
}

fn finalized_heights(controller: &Controller, nodes: &[NodeName]) -> String {
    let nodes = if nodes.is_empty() {
        controller.model.running_correct_validators()
    } else {
        nodes.to_vec()
    };
    list(nodes.iter().map(|node| match controller.validator(*node) {
        Some(status) => format!("{node}:{}", status.finalized_height),
        None => format!("{node}:?"),
    }))
}

struct WaitForDuration(Duration);

#[async_trait(?Send)]
impl Action for WaitForDuration {
    fn plan(&self, _: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        Ok(())
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        controller.wait_until(self.0, |_| false).await?;
        Ok(format!("at height {}", controller.height()))
    }
}

enum Goal {
    Height(Height),
    More(u64),
}

struct WaitForHeight {
    goal: Goal,
    /// Each of these must get there. With none, the chain must.
    nodes: Vec<NodeName>,
    within: Within,
    is_expected: bool,
}

#[async_trait(?Send)]
impl Action for WaitForHeight {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        require_running(model, &self.nodes)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let target = match self.goal {
            Goal::Height(height) => height,
            Goal::More(heights) => {
                controller.height().max(controller.tip(|it| it.decided_height)) + heights
            }
        };
        let waiting = |it: &Controller| match it.nodes_below(&self.nodes, target) {
            short if short.is_empty() && it.height() < target => {
                let validators = it.model.validators().into_iter();
                validators.map(|name| (name, it.height())).collect()
            }
            short => short,
        };
        let Err(within) = self.within.await_nodes(controller, waiting).await? else {
            return Ok(format!("reached height {target}"));
        };
        let finalized_heights = finalized_heights(controller, &self.nodes);
        let message = format!(
            "height {target} was not reached {within}; finalized heights are {finalized_heights}"
        );
        Err(if self.is_expected { Failure::Unmet(message) } else { Failure::NoVerdict(message) })
    }
}

struct ExpectStall {
    duration: Duration,
    nodes: Vec<NodeName>,
}

#[async_trait(?Send)]
impl Action for ExpectStall {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        let block_time = model.testnet.tuning.longest_block_time();
        if self.duration <= 2 * block_time {
            let message = format!(
                "a healthy chain would pass this too: `for` must be over two block times of {block_time:?}"
            );
            return Err(PlanError::new("for", message));
        }
        let far_height = HOPS_IN_A_HEIGHT * model.testnet.longest_path();
        if self.duration <= far_height {
            let message = format!(
                "a healthy chain would pass this too: `for` must be over {far_height:?}, which a height may take between these regions"
            );
            return Err(PlanError::new("for", message));
        }
        require_running(model, &self.nodes)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let highest = |it: &Controller| match self.nodes[..] {
            [] => it.tip(|status| status.decided_height),
            _ => self
                .nodes
                .iter()
                .filter_map(|node| it.validator(*node))
                .map(|it| it.decided_height)
                .max()
                .unwrap_or(0),
        };
        let watched = if self.nodes.is_empty() {
            controller.model.running_correct_validators()
        } else {
            self.nodes.clone()
        };
        // Silence is no proof of a stall.
        let hear_all = async |controller: &mut Controller| {
            let have_answered =
                |it: &Controller| watched.iter().all(|node| it.validator(*node).is_some());
            match controller.wait_until(controller.response_timeout(), have_answered).await? {
                true => Ok(()),
                false => Err(Failure::no_verdict("some validators did not say where they stand")),
            }
        };
        hear_all(controller).await?;
        // The votes for the height in progress may all have been cast before the fault began.
        let ceiling = controller.tip(|it| it.decided_height).max(highest(controller)) + 1;
        loop {
            let start = highest(controller);
            controller.wait_until(self.duration, |it| highest(it) > start).await?;
            hear_all(controller).await?;
            if highest(controller) <= start {
                return Ok(format!("stayed at height {start}"));
            }
            if highest(controller) > ceiling {
                return Err(Failure::Unmet(format!(
                    "there was no stall: height {} was decided",
                    highest(controller)
                )));
            }
        }
    }
}

struct ExpectCaughtUp {
    /// With none, every running, correct validator.
    nodes: Vec<NodeName>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for ExpectCaughtUp {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        require_running(model, &self.nodes)
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let nodes = if self.nodes.is_empty() {
            controller.model.running_correct_validators()
        } else {
            self.nodes.clone()
        };
        let mut tip = controller.height();
        let mut trailing = TrailingTip::new(&controller.model, controller.engine.now(), tip);
        let behind = |it: &Controller| {
            tip = it.height();
            let due = trailing.due(it.engine.now(), tip);
            // A node gets nearer only if it gains on the tip.
            let gain = |(name, height): (NodeName, Height)| (name, Height::MAX - (due - height));
            it.nodes_below(&nodes, due).into_iter().map(gain).collect()
        };
        let Err(within) = self.within.await_nodes(controller, behind).await? else {
            return Ok(format!("level at height {tip}"));
        };
        let finalized_heights = finalized_heights(controller, &nodes);
        Err(Failure::Unmet(format!(
            "not caught up with height {tip} {within}; finalized heights are {finalized_heights}"
        )))
    }
}
