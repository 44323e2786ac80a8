//! Steps that damage links, and the one that heals them.

use std::{sync::Arc, time::Duration};

use amp::{gossip, types::NodeName};
use amp_nodes::{
    faults::{LinkFault, LinkRule},
    scope::{Scope, Span},
};
use async_trait::async_trait;
use strum::{VariantArray, VariantNames};

use super::{Action, Kind, Parsed, names};
use crate::{
    director::{Cast, Director, Objection, Proof},
    failure::Failure,
    input::{ByteRate, Field, Problem},
};

pub const PARTITION: Kind = Kind { name: "partition", keys: &["groups"], read: partition };
pub const CUT: Kind =
    Kind { name: "cut", keys: &["from", "to"], read: |table| fault(table, "do", LinkRule::Cut) };
pub const DELAY: Kind = Kind {
    name: "delay",
    keys: &["latency", "jitter", "from", "to"],
    read: |table| {
        let (latency, jitter) = (table.required("latency")?, table.or("jitter", Duration::ZERO)?);
        fault(table, "latency", LinkRule::Delay { latency, jitter })
    },
};
pub const LOSS: Kind = Kind {
    name: "loss",
    keys: &["percent", "from", "to"],
    read: |table| fault(table, "percent", LinkRule::Loss { percent: table.required("percent")? }),
};
pub const BANDWIDTH: Kind = Kind {
    name: "bandwidth",
    keys: &["rate", "from", "to"],
    read: |table| {
        fault(table, "rate", LinkRule::Bandwidth { rate: table.required::<ByteRate>("rate")?.0 })
    },
};
pub const CAPACITY: Kind = Kind {
    name: "capacity",
    keys: &["rate", "from", "to"],
    read: |table| {
        fault(table, "rate", LinkRule::Capacity { rate: table.required::<ByteRate>("rate")?.0 })
    },
};
pub const DROP: Kind = Kind {
    name: "drop",
    keys: &["kinds", "from", "to", "heights", "rounds", "signers"],
    read: drop_rule,
};
pub const HEAL: Kind =
    Kind { name: "heal", keys: &["id"], read: |table| Ok(Arc::new(Heal(table.optional("id")?))) };

fn partition(table: &Field) -> Parsed {
    let groups: Vec<Vec<NodeName>> = table.required("groups")?;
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
        LinkRule::Drop { kinds, signers: names(table, "signers")?, scope: scope(table)? },
    )
}

pub fn message_kinds(table: &Field) -> Result<Vec<gossip::Kind>, Problem> {
    let (words, kinds) =
        (<gossip::Kind as VariantNames>::VARIANTS, <gossip::Kind as VariantArray>::VARIANTS);
    let kind = |field: &Field| {
        let word = field.word("kind of message", words)?;
        kinds
            .iter()
            .copied()
            .find(|kind| kind.to_string() == word)
            .ok_or_else(|| field.expected("a kind of message"))
    };
    Ok(table.get("kinds").map(|field| field.each(kind)).transpose()?.unwrap_or_default())
}

pub fn scope(table: &Field) -> Result<Scope, Problem> {
    Ok(Scope {
        heights: table.or("heights", Span::default())?,
        rounds: table.or("rounds", Span::default())?,
    })
}

fn fault(table: &Field, key: &str, rule: LinkRule) -> Parsed {
    rule.check().map_err(|cause| table.blame(key).problem(cause))?;
    Ok(Arc::new(Damage(LinkFault {
        id: String::new(),
        from: names(table, "from")?,
        to: names(table, "to")?,
        rule,
    })))
}

struct Damage(LinkFault);

impl Action for Damage {
    fn plan(&self, cast: &mut Cast, id: &str) -> Result<(), Objection> {
        cast.know("from", &self.0.from)?;
        cast.know("to", &self.0.to)?;
        match &self.0.rule {
            LinkRule::Partition { groups } => cast.know("groups", &groups.concat())?,
            LinkRule::Drop { signers, .. } => cast.know_validators("signers", signers)?,
            _ => {}
        }
        cast.claim_id(id)?;
        cast.links.push(LinkFault { id: id.into(), ..self.0.clone() });
        Ok(())
    }

    fn proof(&self) -> Option<Proof> {
        let meaning = match self.0.rule {
            LinkRule::Delay { .. } => "messages delayed",
            LinkRule::Bandwidth { .. } | LinkRule::Capacity { .. } => "messages paced",
            _ => "messages dropped",
        };
        Some(Proof { hits: Some(meaning), refusal: None })
    }
}

struct Heal(Option<String>);

#[async_trait(?Send)]
impl Action for Heal {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        let Some(id) = &self.0 else {
            cast.links.clear();
            return Ok(());
        };
        let ids = cast.ids_in_force();
        if !ids.contains(&id.as_str()) {
            let problem = Problem::new(format!("no fault with the id {id:?} is in force"));
            return Err(Objection(
                "id",
                if ids.is_empty() { problem } else { problem.nearest(id, &ids) },
            ));
        }
        cast.links.retain(|fault| fault.id != *id);
        cast.behaviors.retain(|(_, behavior)| behavior.id != *id);
        cast.blocks.retain(|block| block.id != *id);
        Ok(())
    }

    async fn perform(&self, _: &mut Director) -> Result<String, Failure> {
        Ok("healed".into())
    }
}
