//! Steps that spend the fault budget.

use std::sync::Arc;

use amp::types::{NodeName, Role};
use amp_nodes::adversary::{BEHAVIORS, Misbehavior, Options, Spec};
use async_trait::async_trait;

use super::{
    keys::{message_kinds, names, names_in_role, required_nodes, scope, validators},
    kind::{Parsed, StepKind},
};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::{Action, Controller, EffectCriteria},
        model::{ClusterModel, NodeState, PlanError},
    },
    spec::input::{Field, Problem, normal_key},
};

pub const BYZANTINE: StepKind = StepKind {
    name: "byzantine",
    keys: &["node", "behavior", "proposer", "to", "how", "rate", "kinds", "heights", "rounds"],
    read: byzantine,
};
pub const HONEST: StepKind = StepKind {
    name: "honest",
    keys: &["node"],
    read: |table| {
        required_nodes(table, names)?;
        Ok(Arc::new(Honest(table.blame("node").each(|word| word.nodes(None))?)))
    },
};
pub const TWIN: StepKind = StepKind {
    name: "twin",
    keys: &["node"],
    read: |table| Ok(Arc::new(Twin(required_nodes(table, validators)?))),
};

/// A region stands for its nodes of a role that has the behaviour: its validators, if both have it.
fn byzantine_nodes(table: &Field) -> Result<Vec<NodeName>, Problem> {
    let all = required_nodes(table, names)?;
    let behavior = table.optional::<String>("behavior")?.map(|it| normal_key(&it));
    let has_it = |role: &Role| {
        let mut specs = BEHAVIORS.iter().filter(|spec| spec.role == *role);
        specs.any(|spec| Some(normal_key(spec.name)) == behavior)
    };
    let mut roles = [Role::Validator, Role::Proposer].into_iter().filter(has_it);
    match roles.find(|role| all.iter().any(|node| node.role == *role)) {
        Some(role) => names_in_role(table, "node", Some(role)),
        // No node has the behaviour, and the caller says which they do have.
        None => Ok(vec![all[0]]),
    }
}

fn byzantine(table: &Field) -> Parsed {
    let nodes = byzantine_nodes(table)?;
    let role = nodes[0].role;
    if nodes.iter().any(|node| node.role != role) {
        return Err(table.blame("node").expected("all validators or all proposers"));
    }
    let words: Vec<&str> =
        BEHAVIORS.iter().filter(|spec| spec.role == role).map(|spec| spec.name).collect();
    let offered = format!("a {role} has: {}", words.join(", "));
    let given: String = table.required("behavior").map_err(|it| it.hint(offered.clone()))?;
    let field = table.blame("behavior");
    let behavior = field.word(&format!("{role} behavior"), &words).map_err(|unknown| {
        match BEHAVIORS.iter().find(|spec| normal_key(spec.name) == normal_key(&given)) {
            Some(Spec { name, role: other, .. }) => field
                .problem(format!("{name} is a {other}'s behavior, and {} is a {role}", nodes[0]))
                .hint(offered),
            None => unknown,
        }
    })?;
    let mut misbehavior = Misbehavior {
        id: String::new(),
        behavior: behavior.into(),
        options: Options::default(),
        scope: scope(table)?,
    };
    let spec = misbehavior.spec(role).map_err(|cause| table.problem(cause))?;
    let how = match spec.variants {
        [] => table.optional("how")?,
        variants => table.optional_word("how", "way", variants)?.map(String::from),
    };
    let proposers = names_in_role(table, "proposer", Some(Role::Proposer))?;
    if proposers.len() > 1 {
        let cause = format!("`proposer` is one proposer, and this names {}", list(proposers));
        return Err(table.blame("proposer").problem(cause));
    }
    misbehavior.options = Options {
        proposer: proposers.first().copied(),
        to: validators(table, "to")?,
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
        self.spec
            .check_chain(model.testnet.format, model.testnet.sealed.is_some())
            .map_err(|it| PlanError::new("behavior", it))?;
        if self.spec.needs_pruning && model.testnet.tuning.retain.is_none() {
            let cause =
                format!("{} attacks pruning, and this testnet has retain = 0", self.spec.name);
            return Err(PlanError::new("behavior", cause));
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
        let hint = (self.spec.needs_stripes && self.spec.role == Role::Validator).then_some(
            "only payloads larger than `stripe_bytes` spread in stripes, and only on a dense topology",
        );
        Some(EffectCriteria {
            refusal,
            hint,
            ..EffectCriteria::hits("departures from the protocol")
        })
    }
}

/// Ends a node's behaviours. The audit still does not count it as correct.
///
/// It holds the nodes that each word names. Of a region's, only some need have a behaviour.
struct Honest(Vec<Vec<NodeName>>);

#[async_trait(?Send)]
impl Action for Honest {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        for nodes in &self.0 {
            nodes.iter().try_for_each(|node| model.state("node", *node).map(drop))?;
            if !model.behaviors.iter().any(|(node, _)| nodes.contains(node)) {
                let verb = if nodes.len() == 1 { "has" } else { "have" };
                let cause = format!("{} {verb} no behavior in force at this point", list(nodes));
                return Err(PlanError::new("node", cause));
            }
        }
        let named = self.0.concat();
        model.behaviors.retain(|(node, _)| !named.contains(node));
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
        if model.validators().len() == 1 {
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
