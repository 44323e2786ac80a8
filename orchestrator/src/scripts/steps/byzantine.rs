//! Steps that spend the fault budget.

use std::sync::Arc;

use amp::types::NodeName;
use amp_nodes::adversary::{BEHAVIORS, Misbehavior, Options, Spec};
use async_trait::async_trait;

use super::{
    keys::{message_kinds, names, required_names, scope},
    kind::{Parsed, StepKind},
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller, EffectCriteria},
        model::{ClusterModel, NodeState, PlanError},
    },
    spec::input::Field,
};

pub const BYZANTINE: StepKind = StepKind {
    name: "byzantine",
    keys: &["node", "behavior", "proposer", "to", "how", "rate", "kinds", "heights", "rounds"],
    read: byzantine,
};
pub const HONEST: StepKind = StepKind {
    name: "honest",
    keys: &["node"],
    read: |table| Ok(Arc::new(Honest(required_names(table, "node")?))),
};
pub const TWIN: StepKind = StepKind {
    name: "twin",
    keys: &["node"],
    read: |table| Ok(Arc::new(Twin(required_names(table, "node")?))),
};

fn byzantine(table: &Field) -> Parsed {
    let nodes = required_names(table, "node")?;
    let role = nodes[0].role;
    if nodes.iter().any(|node| node.role != role) {
        return Err(table.blame("node").expected("all validators or all proposers"));
    }
    let words: Vec<&str> =
        BEHAVIORS.iter().filter(|spec| spec.role == role).map(|spec| spec.name).collect();
    table
        .required::<String>("behavior")
        .map_err(|it| it.hint(format!("a {role} has: {}", words.join(", "))))?;
    let behavior = table.blame("behavior").word(&format!("{role} behavior"), &words)?.to_owned();
    let mut misbehavior = Misbehavior {
        id: String::new(),
        behavior,
        options: Options::default(),
        scope: scope(table)?,
    };
    let spec = misbehavior.spec(role).map_err(|cause| table.problem(cause))?;
    let how = match spec.variants {
        [] => table.optional("how")?,
        variants => table.optional_word("how", "way", variants)?.map(String::from),
    };
    misbehavior.options = Options {
        proposer: table.optional("proposer")?,
        to: names(table, "to")?,
        how,
        rate: table.optional("rate")?,
        kinds: message_kinds(table)?,
    };
    spec.check(&misbehavior.options).map_err(|cause| table.blame("behavior").problem(cause))?;
    Ok(Arc::new(Byzantine { nodes, misbehavior, spec }))
}

struct Byzantine {
    nodes: Vec<NodeName>,
    misbehavior: Misbehavior,
    spec: &'static Spec,
}

impl Action for Byzantine {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        let Options { proposer, to, .. } = &self.misbehavior.options;
        model.require_known("proposer", proposer.as_slice())?;
        model.require_validators("to", to)?;
        if let Some(validator) = proposer.filter(|it| it.is_validator()) {
            return Err(PlanError::new("proposer", format!("{validator} is no proposer")));
        }
        model.claim_id(id)?;
        for node in &self.nodes {
            model.state("node", *node)?;
            model.faulty.insert(node.original());
            model
                .behaviors
                .push((*node, Misbehavior { id: id.into(), ..self.misbehavior.clone() }));
        }
        Ok(())
    }

    fn effect_criteria(&self) -> Option<EffectCriteria> {
        let blamed = self
            .nodes
            .iter()
            .flat_map(|node| [Some(*node), node.twin.then(|| node.original())])
            .flatten();
        let refusal = self.spec.provokes.map(|refusal| (refusal, blamed.collect()));
        Some(EffectCriteria { hits: Some("departures from the protocol"), refusal })
    }
}

/// Ends a node's behaviours. The audit still does not count it as correct.
struct Honest(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Honest {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        for node in &self.0 {
            model.state("node", *node)?;
            if model.behaviors.extract_if(.., |(other, _)| other == node).count() == 0 {
                return Err(PlanError::new(
                    "node",
                    format!("{node} has no behavior in force at this point"),
                ));
            }
        }
        Ok(())
    }

    async fn perform(&self, _: &mut Controller) -> Result<String, Failure> {
        Ok("follows the protocol again".into())
    }
}

/// Starts a second process with a validator's key and an empty store.
struct Twin(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Twin {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        model.require_validators("node", &self.0)?;
        if model.testnet.n() == 1 {
            return Err(PlanError::new(
                "node",
                "a lone validator's twin would have no validator to talk to",
            ));
        }
        for node in &self.0 {
            if node.twin || model.nodes.insert(node.twinned(), NodeState::Running).is_some() {
                return Err(PlanError::new(
                    "node",
                    format!("{} has a twin already", node.original()),
                ));
            }
            model.faulty.insert(*node);
        }
        Ok(())
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let twins: Vec<NodeName> = self.0.iter().map(|node| node.twinned()).collect();
        controller.start(&twins).await?;
        let are_linked = |it: &Controller| {
            twins.iter().all(|twin| it.status(*twin).is_some_and(|it| !it.peers.is_empty()))
        };
        if !controller.wait_until(controller.response_timeout(), are_linked).await? {
            return Err(Failure::no_verdict("the fault took no effect: a twin found no peer"));
        }
        Ok(format!("{} running and linked", list(twins)))
    }
}
