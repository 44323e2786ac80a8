//! The step that closes connections, and sees that the nodes dial again.

use std::{collections::BTreeSet, sync::Arc};

use amp::types::NodeName;
use amp_nodes::faults::{LinkFault, LinkRule};
use async_trait::async_trait;

use super::{
    keys::{names, require_both_ways},
    kind::StepKind,
};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller, EffectCriteria, FaultEffect},
        model::{ClusterModel, NodeState, PlanError},
    },
};

pub const RESET: StepKind = StepKind {
    name: "reset",
    keys: &["from", "to", "both"],
    read: |table| {
        require_both_ways(table, "a reset")?;
        Ok(Arc::new(Reset { from: names(table, "from")?, to: names(table, "to")? }))
    },
};

/// The running node that is to close a connection, and its peer.
type Connection = (NodeName, NodeName);

struct Reset {
    from: Vec<NodeName>,
    to: Vec<NodeName>,
}

impl Reset {
    /// Each connection is closed at one end only, or the other end might close its successor.
    fn connections(&self, model: &ClusterModel) -> Vec<Connection> {
        let mut alive =
            [model.in_state(NodeState::Running), model.in_state(NodeState::Paused)].concat();
        alive.retain(|node| !model.is_outsider(*node));
        let names = |list: &[NodeName], node| list.is_empty() || list.contains(&node);
        let covers = |a, b| names(&self.from, a) && names(&self.to, b);
        // Running nodes come first, so a pair begins with one if it has one.
        let pairs = (alive.iter().enumerate())
            .flat_map(|(place, a)| alive[place + 1..].iter().map(move |b| (*a, *b)));
        let is_reset = |&(a, b): &Connection| {
            model.nodes[&a] == NodeState::Running
                && model.graph.links(a, b)
                && (covers(a, b) || covers(b, a))
        };
        pairs.filter(is_reset).collect()
    }
}

/// Waits until each of `connections` whose ends both run has been seen up at both. Returns one that
/// has not been in time, if there is any.
async fn await_up(
    controller: &mut Controller,
    connections: &[Connection],
) -> Result<Option<Connection>, Failure> {
    let mut down: BTreeSet<Connection> = connections.iter().copied().collect();
    down.retain(|(_, peer)| controller.model.nodes[peer] == NodeState::Running);
    let are_up = |it: &Controller| {
        let has = |node, peer| it.status(node).is_some_and(|status| status.peers.contains(&peer));
        down.retain(|&(a, b)| !(has(a, b) && has(b, a)));
        down.is_empty()
    };
    controller.wait_until(controller.response_timeout(), are_up).await?;
    Ok(down.pop_first())
}

/// The step that is being performed began the newest fault.
fn own_effect(controller: &Controller) -> Result<FaultEffect, Failure> {
    controller.effects.report().pop().ok_or_else(|| Failure::no_verdict("no reset was planned"))
}

#[async_trait(?Send)]
impl Action for Reset {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        model.require_known("from", &self.from)?;
        model.require_known("to", &self.to)?;
        if self.connections(model).is_empty() {
            let cause = "no running node has such a connection to close at this point";
            return Err(PlanError::new("from", cause));
        }
        model.claim_id(id)
    }

    fn effect_criteria(&self) -> Option<EffectCriteria> {
        Some(EffectCriteria::hits("connections closed"))
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let connections = self.connections(&controller.model);
        // A node that has only just started may not have dialled yet.
        await_up(controller, &connections).await?;
        let id = own_effect(controller)?.id;
        let rule = LinkRule::Reset { connections: connections.clone() };
        let fault = LinkFault { id, from: Vec::new(), to: Vec::new(), both: false, rule };
        // A node acts on the rule as it gets it, and reports its count as the rule is lifted.
        controller.model.links.push(fault);
        let given = controller.apply_faults().await;
        controller.model.links.pop();
        given.and(controller.apply_faults().await)?;
        if let Some((node, peer)) = await_up(controller, &connections).await? {
            let time = controller.response_timeout().as_secs();
            let cause = format!("{node} and {peer} did not connect again within {time}s");
            return Err(Failure::Unmet(cause));
        }
        Ok(format!("{}, and dialled again", own_effect(controller)?.proof))
    }
}
