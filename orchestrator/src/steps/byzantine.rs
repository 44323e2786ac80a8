//! Steps that spend the fault budget.

use std::sync::Arc;

use amp::types::NodeName;
use amp_nodes::adversary::{BEHAVIORS, Misbehavior, Options, Spec};
use async_trait::async_trait;

use super::{
    Action, Kind, Parsed,
    links::{message_kinds, scope},
    names, required_names,
};
use crate::{
    console::list,
    director::{Cast, Director, Objection, Proof, State},
    failure::Failure,
    input::Field,
};

pub const BYZANTINE: Kind = Kind {
    name: "byzantine",
    keys: &["node", "behavior", "proposer", "to", "how", "rate", "kinds", "heights", "rounds"],
    read: byzantine,
};
pub const HONEST: Kind = Kind {
    name: "honest",
    keys: &["node"],
    read: |table| Ok(Arc::new(Honest(required_names(table, "node")?))),
};
pub const TWIN: Kind = Kind {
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
        ways => table.optional_word("how", "way", ways)?.map(String::from),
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
    fn plan(&self, cast: &mut Cast, id: &str) -> Result<(), Objection> {
        let Options { proposer, to, .. } = &self.misbehavior.options;
        cast.know("proposer", proposer.as_slice())?;
        cast.know_validators("to", to)?;
        if let Some(validator) = proposer.filter(|it| it.is_validator()) {
            return Err(Objection::new("proposer", format!("{validator} is no proposer")));
        }
        cast.claim_id(id)?;
        for node in &self.nodes {
            cast.state("node", *node)?;
            cast.faulty.insert(node.original());
            cast.behaviors.push((*node, Misbehavior { id: id.into(), ..self.misbehavior.clone() }));
        }
        Ok(())
    }

    fn proof(&self) -> Option<Proof> {
        let blamed = self
            .nodes
            .iter()
            .flat_map(|node| [Some(*node), node.twin.then(|| node.original())])
            .flatten();
        let refusal = self.spec.provokes.map(|refusal| (refusal, blamed.collect()));
        Some(Proof { hits: Some("departures from the protocol"), refusal })
    }
}

/// Ends a node's behaviours. The audit still does not count it as correct.
struct Honest(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Honest {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        for node in &self.0 {
            cast.state("node", *node)?;
            if cast.behaviors.extract_if(.., |(other, _)| other == node).count() == 0 {
                return Err(Objection::new(
                    "node",
                    format!("{node} has no behavior in force at this point"),
                ));
            }
        }
        Ok(())
    }

    async fn perform(&self, _: &mut Director) -> Result<String, Failure> {
        Ok("follows the protocol again".into())
    }
}

/// Starts a second process with a validator's key and an empty store.
struct Twin(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Twin {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.know_validators("node", &self.0)?;
        if cast.testnet.n() == 1 {
            return Err(Objection::new(
                "node",
                "a lone validator's twin would have no validator to talk to",
            ));
        }
        for node in &self.0 {
            if node.twin || cast.nodes.insert(node.twinned(), State::Running).is_some() {
                return Err(Objection::new(
                    "node",
                    format!("{} has a twin already", node.original()),
                ));
            }
            cast.faulty.insert(*node);
        }
        Ok(())
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let twins: Vec<NodeName> = self.0.iter().map(|node| node.twinned()).collect();
        director.start(&twins).await?;
        let are_linked = |it: &Director| {
            twins.iter().all(|twin| it.status(*twin).is_some_and(|it| !it.peers.is_empty()))
        };
        if !director.until(director.patience(), are_linked).await? {
            return Err(Failure::no_verdict("the fault took no effect: a twin found no peer"));
        }
        Ok(format!("{} running and linked", list(twins)))
    }
}
