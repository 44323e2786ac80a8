//! Steps that damage links, and the one that heals them.

use std::{sync::Arc, time::Duration};

use amp::types::NodeName;
use amp_nodes::faults::{LinkFault, LinkRule};
use async_trait::async_trait;

use super::{
    keys::{message_kinds, names, require_both_ways, scope, validators},
    kind::{Parsed, StepKind},
};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller, EffectCriteria},
        model::{ClusterModel, PlanError},
    },
    spec::input::{ByteRate, Field, Problem},
};

pub const PARTITION: StepKind =
    StepKind { name: "partition", keys: &["groups", "both"], read: partition };
pub const CUT: StepKind = StepKind {
    name: "cut",
    keys: &["from", "to", "both"],
    read: |table| fault(table, "do", LinkRule::Cut),
};
pub const DELAY: StepKind = StepKind {
    name: "delay",
    keys: &["latency", "jitter", "from", "to", "both"],
    read: |table| {
        let (latency, jitter) = (table.required("latency")?, table.or("jitter", Duration::ZERO)?);
        fault(table, "latency", LinkRule::Delay { latency, jitter })
    },
};
pub const LOSS: StepKind = StepKind {
    name: "loss",
    keys: &["percent", "from", "to", "both"],
    read: |table| fault(table, "percent", LinkRule::Loss { percent: table.required("percent")? }),
};
pub const BANDWIDTH: StepKind = StepKind {
    name: "bandwidth",
    keys: &["rate", "from", "to", "both"],
    read: |table| {
        fault(table, "rate", LinkRule::Bandwidth { rate: table.required::<ByteRate>("rate")?.0 })
    },
};
pub const CAPACITY: StepKind = StepKind {
    name: "capacity",
    keys: &["rate", "from", "to", "both"],
    read: |table| {
        fault(table, "rate", LinkRule::Capacity { rate: table.required::<ByteRate>("rate")?.0 })
    },
};
pub const DROP: StepKind = StepKind {
    name: "drop",
    keys: &["kinds", "from", "to", "heights", "rounds", "signers", "both"],
    read: drop_rule,
};
pub const HEAL: StepKind = StepKind {
    name: "heal",
    keys: &["id"],
    read: |table| Ok(Arc::new(Heal(table.optional("id")?))),
};

fn partition(table: &Field) -> Parsed {
    require_both_ways(table, "a partition")?;
    let field = table.get("groups").ok_or_else(|| table.problem("`groups` is missing"))?;
    let groups: Vec<Vec<NodeName>> =
        field.each(|group| Ok(group.each(|word| word.nodes(None))?.concat()))?;
    if !table.value["groups"].is_array() {
        return Err(table.blame("groups").expected("a list of groups, each a list of nodes"));
    }
    let mut all: Vec<NodeName> = groups.concat();
    all.sort();
    if let Some(pair) = all.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(table.blame("groups").problem(format!("{} is named twice", pair[0])));
    }
    if groups.len() < 2 || groups[1..].iter().any(Vec::is_empty) {
        let problem = table.blame("groups").problem("a partition has two or more groups of nodes");
        return Err(
            problem.hint("nodes that no group names join the first, so that one may be empty")
        );
    }
    fault(table, "groups", LinkRule::Partition { groups })
}

fn drop_rule(table: &Field) -> Parsed {
    let kinds = message_kinds(table)?;
    fault(
        table,
        "kinds",
        LinkRule::Drop { kinds, signers: validators(table, "signers")?, scope: scope(table)? },
    )
}

fn fault(table: &Field, key: &str, rule: LinkRule) -> Parsed {
    rule.check().map_err(|cause| table.blame(key).problem(cause))?;
    Ok(Arc::new(AddLinkFault(LinkFault {
        id: String::new(),
        from: names(table, "from")?,
        to: names(table, "to")?,
        both: table.or("both", false)?,
        rule,
    })))
}

struct AddLinkFault(LinkFault);

impl Action for AddLinkFault {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        model.require_known("from", &self.0.from)?;
        model.require_known("to", &self.0.to)?;
        match &self.0.rule {
            LinkRule::Partition { groups } => model.require_known("groups", &groups.concat())?,
            LinkRule::Drop { signers, .. } => model.require_validators("signers", signers)?,
            _ => {}
        }
        model.claim_id(id)?;
        model.links.push(LinkFault { id: id.into(), ..self.0.clone() });
        Ok(())
    }

    fn effect_criteria(&self) -> Option<EffectCriteria> {
        let meaning = match self.0.rule {
            LinkRule::Delay { .. } => "messages delayed",
            LinkRule::Bandwidth { .. } | LinkRule::Capacity { .. } => "messages paced",
            _ => "messages dropped",
        };
        Some(EffectCriteria::hits(meaning))
    }
}

struct Heal(Option<String>);

#[async_trait(?Send)]
impl Action for Heal {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        let Some(id) = &self.0 else {
            model.links.clear();
            return Ok(());
        };
        let ids = model.ids_in_force();
        if !ids.contains(&id.as_str()) {
            let problem = Problem::new(format!("no fault with the id {id:?} is in force"));
            return Err(PlanError {
                key: "id",
                problem: if ids.is_empty() { problem } else { problem.nearest(id, &ids) },
            });
        }
        model.links.retain(|fault| fault.id != *id);
        model.behaviors.retain(|(_, behavior)| behavior.id != *id);
        model.clocks.retain(|_, skew| skew.id != *id);
        model.blocks.retain(|block| block.id != *id);
        Ok(())
    }

    async fn perform(&self, _: &mut Controller) -> Result<String, Failure> {
        Ok("healed".into())
    }
}
