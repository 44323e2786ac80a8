//! Steps that change who proposes, and how much.

use std::sync::Arc;

use amp::{effect::Refusal, limits, types::NodeName};
use async_trait::async_trait;

use super::{Action, Kind, Within, lifecycle::End, names};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Director, Proof},
        engine::Order,
        model::{Block, Cast, Objection, State},
    },
    spec::{
        input::{Document, Field, Problem},
        load,
        load::Load,
    },
};

pub const JOIN: Kind = Kind {
    name: "join",
    keys: &["node"],
    read: |table| Ok(Arc::new(Join(table.get("node").map(|_| proposer(table)).transpose()?))),
};
pub const LEAVE: Kind = Kind {
    name: "leave",
    keys: &["node", "within"],
    read: |table| Ok(Arc::new(Leave(proposer(table)?, Within::read(table)?))),
};
pub const BLOCK: Kind = Kind {
    name: "block",
    keys: &["node", "at"],
    read: |table| Ok(Arc::new(Bar(proposer(table)?, names(table, "at")?))),
};
pub const LOAD: Kind = Kind {
    name: "load",
    keys: load::KEYS,
    read: |table| {
        table.required::<u64>("rate")?;
        Load::LIGHT.read(table)?;
        Ok(Arc::new(SetLoad(table.value.clone())))
    },
};

fn proposer(table: &Field) -> Result<NodeName, Problem> {
    let node: NodeName = table.required("node")?;
    if node.is_validator() { Err(table.blame("node").expected("a proposer")) } else { Ok(node) }
}

/// Starts a proposer that has left, or a guest with a new key.
struct Join(Option<NodeName>);

#[async_trait(?Send)]
impl Action for Join {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        let next = NodeName::proposer(
            cast.nodes.keys().filter(|node| !node.is_validator()).count() as u16,
        );
        let node = self.0.unwrap_or(next);
        let is_guest = |it: &NodeName| cast.is_guest(*it);
        let guests =
            cast.nodes.iter().filter(|(it, state)| is_guest(it) && **state != State::Left).count();
        let is_numbered =
            usize::from(node.index) < limits::LISTED_PROPOSERS + limits::GUEST_PROPOSERS;
        if is_guest(&node) && (guests >= limits::GUEST_PROPOSERS || !is_numbered) {
            return Err(Objection::new(
                "do",
                format!("there is room for {} guest proposers", limits::GUEST_PROPOSERS),
            ));
        }
        if cast.nodes.contains_key(&node) {
            return cast.shift(&[node], &[State::Left], State::Running);
        }
        if node != next {
            return Err(Objection::new(
                "node",
                format!("the next new proposer is {next}, not {node}"),
            ));
        }
        cast.nodes.insert(node, State::Running);
        Ok(())
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let newest = director.cast.nodes.keys().copied().rfind(|node| !node.is_validator());
        let node =
            self.0.or(newest).ok_or_else(|| Failure::no_verdict("no proposer was planned"))?;
        let is_outsider = director.cast.is_outsider(node);
        let refusals = |it: &Director| -> u64 {
            it.cast.witnesses().iter().map(|by| it.effects.events(*by, "failed_handshakes")).sum()
        };
        let before = refusals(director);
        director.start(&[node]).await?;
        let is_linked =
            |it: &Director| it.status(node).is_some_and(|status| !status.peers.is_empty());
        let is_answered = |it: &Director| is_linked(it) || is_outsider && refusals(it) > before;
        match (
            director.until(director.patience(), is_answered).await?,
            is_linked(director),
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

/// Retires a proposer once all that it has accepted is ordered.
struct Leave(NodeName, Within);

#[async_trait(?Send)]
impl Action for Leave {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.shift(&[self.0], &[State::Running], State::Left)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let Self(node, within) = *self;
        let owes_nothing = |it: &Director| {
            let status = it.status(node).and_then(|status| status.proposer.as_ref());
            !it.cast.is_correct(node) || status.is_some_and(|it| it.ordered == it.accepted)
        };
        if !director.until(within.limit(director), owes_nothing).await? {
            let within = within.describe(director);
            return Err(Failure::no_verdict(format!(
                "{node} cannot leave: what it accepted was not ordered {within}"
            )));
        }
        let accepted =
            director.status(node).and_then(|it| it.proposer.as_ref()).map(|it| it.accepted);
        director.retired.extend(accepted.map(|accepted| (node, accepted)));
        End { nodes: vec![node], order: Order::Stop, within }.perform(director).await?;
        Ok(format!("{node} left"))
    }
}

/// Blocks a proposer at some validators, or at all.
struct Bar(NodeName, Vec<NodeName>);

impl Action for Bar {
    fn plan(&self, cast: &mut Cast, id: &str) -> Result<(), Objection> {
        cast.state("node", self.0)?;
        cast.know_validators("at", &self.1)?;
        cast.claim_id(id)?;
        cast.blocks.push(Block { id: id.into(), proposer: self.0, at: self.1.clone() });
        Ok(())
    }

    fn proof(&self) -> Option<Proof> {
        Some(Proof { hits: None, refusal: Some((Refusal::BlockedProposer, vec![self.0])) })
    }
}

/// The keys of the load that change.
struct SetLoad(serde_json::Value);

impl Action for SetLoad {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        let keys = Document::from_json(self.0.clone());
        cast.load = cast.load.read(&keys.root()).map_err(|problem| Objection("rate", problem))?;
        cast.load.check_app(&cast.testnet.app).map_err(|cause| Objection::new("mix", cause))
    }
}
