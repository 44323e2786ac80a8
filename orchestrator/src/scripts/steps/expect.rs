//! Expectations about what nodes have seen and counted since the run began.

use std::sync::Arc;

use amp::{
    effect::{Note, Refusal},
    types::{Evidence, NodeName},
};
use async_trait::async_trait;
use strum::VariantNames;

use super::{Action, Kind, Within, heights::positive, names};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Director, Effect},
        model::{Cast, Objection},
    },
    spec::input::{Field, Problem},
};

pub const EVIDENCE: Kind = Kind {
    name: "expect-evidence",
    keys: &["node", "kind", "within"],
    read: |table| {
        let kind = table.optional_word("kind", "kind of evidence", Evidence::VARIANTS)?;
        Ok(Arc::new(Convicted { nodes: names(table, "node")?, kind, within: Within::read(table)? }))
    },
};
pub const EFFECT: Kind = Kind {
    name: "expect-effect",
    keys: &["id", "within"],
    read: |table| Ok(Arc::new(Bitten { id: table.optional("id")?, within: Within::read(table)? })),
};
pub const EVENT: Kind = Kind {
    name: "expect-event",
    keys: &["event", "node", "count", "within"],
    read: |table| Ok(Arc::new(Counted::read(table, "event", Note::VARIANTS)?)),
};
pub const REFUSAL: Kind = Kind {
    name: "expect-refusal",
    keys: &["reason", "node", "count", "within"],
    read: |table| Ok(Arc::new(Counted::read(table, "reason", Refusal::VARIANTS)?)),
};

/// Some correct validator holds evidence against each of `nodes`, or against anyone.
struct Convicted {
    nodes: Vec<NodeName>,
    kind: Option<&'static str>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for Convicted {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.know("node", &self.nodes)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let end = director.engine.now() + self.within.limit(director);
        loop {
            let is_last = director.engine.now() >= end;
            for witness in director.cast.witnesses() {
                let mut held = director.engine.accusations(witness).await;
                held.retain(|it| self.kind.is_none_or(|kind| kind == it.kind));
                let accuses = |node: &NodeName| held.iter().any(|it| it.accused == node.original());
                if !held.is_empty() && self.nodes.iter().all(accuses) {
                    return Ok(format!("{witness} holds the evidence"));
                }
            }
            if is_last {
                return Err(Failure::Unmet(format!(
                    "no correct validator held such evidence {}",
                    self.within.describe(director)
                )));
            }
            director.until(director.pace() * 3, |_| false).await?;
        }
    }
}

/// One fault, or every fault so far, has taken effect.
struct Bitten {
    id: Option<String>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for Bitten {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        let ids: Vec<&str> = cast.ids.iter().map(String::as_str).collect();
        match &self.id {
            _ if ids.is_empty() => {
                Err(Objection::new("do", "no link fault, behavior or block comes before this step"))
            }
            Some(id) if !ids.contains(&id.as_str()) => Err(Objection(
                "id",
                Problem::new(format!("no fault has the id {id:?}")).nearest(id, &ids),
            )),
            _ => Ok(()),
        }
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let idle = |it: &Director| -> Option<Effect> {
            let mut effects = it.effects.report().into_iter();
            effects.find(|effect| {
                !effect.took_effect && self.id.as_ref().is_none_or(|id| *id == effect.id)
            })
        };
        director.until(self.within.limit(director), |it| idle(it).is_none()).await?;
        match idle(director) {
            None => Ok("took effect".into()),
            Some(Effect { id, proof, .. }) => Err(Failure::no_verdict(format!(
                "the fault {id} took no effect {}: {proof}",
                self.within.describe(director)
            ))),
        }
    }
}

/// Correct nodes, or the nodes named, have counted an event; or messages of anyone's, or of the
/// nodes named, have been refused for a reason.
struct Counted {
    is_refusal: bool,
    name: &'static str,
    nodes: Vec<NodeName>,
    count: u64,
    within: Within,
}

impl Counted {
    fn read(table: &Field, key: &str, words: &[&'static str]) -> Result<Self, Problem> {
        table.required::<String>(key)?;
        Ok(Self {
            is_refusal: key == "reason",
            name: table.blame(key).word(key, words)?,
            nodes: names(table, "node")?,
            count: positive(table, "count")?.unwrap_or(1),
            within: Within::read(table)?,
        })
    }

    fn total(&self, director: &Director) -> u64 {
        let is_counted = |node: &&NodeName| match self.nodes[..] {
            [] => self.is_refusal || director.cast.is_correct(**node),
            _ => self.nodes.contains(node),
        };
        let effects = &director.effects;
        let count = |node: &NodeName| {
            if self.is_refusal {
                effects.refusals(self.name, *node)
            } else {
                effects.events(*node, self.name)
            }
        };
        director.cast.nodes.keys().filter(is_counted).map(count).sum()
    }
}

#[async_trait(?Send)]
impl Action for Counted {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.know("node", &self.nodes)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let is_met =
            director.until(self.within.limit(director), |it| self.total(it) >= self.count).await?;
        let tally = format!("the count of {} is {}", self.name, self.total(director));
        if is_met {
            return Ok(tally);
        }
        Err(Failure::Unmet(format!(
            "{tally}, and did not reach {} {}",
            self.count,
            self.within.describe(director)
        )))
    }
}
