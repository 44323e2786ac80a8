//! Readers for the keys that several steps share.

use std::{collections::BTreeSet, str::FromStr};

use amp::{
    gossip,
    types::{NodeName, Role},
};
use amp_nodes::scope::{Scope, Span};
use strum::{VariantArray, VariantNames};

use crate::spec::input::{Field, Problem};

/// Reads a list of distinct nodes, in which a region stands for its nodes. Where the key may be left
/// out, that gives an empty list.
pub fn names(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    names_in_role(table, key, None)
}

/// Like [`names`], but a region stands only for its validators.
pub fn validators(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    names_in_role(table, key, Some(Role::Validator))
}

/// Like [`names`], but a region stands only for its proposers, and a validator is refused.
pub fn proposers(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    let names = names_in_role(table, key, Some(Role::Proposer))?;
    match names.iter().any(|name| name.is_validator()) {
        true => Err(table.blame(key).expected("a proposer")),
        false => Ok(names),
    }
}

pub fn names_in_role(
    table: &Field,
    key: &str,
    role: Option<Role>,
) -> Result<Vec<NodeName>, Problem> {
    let Some(field) = table.get(key) else { return Ok(Vec::new()) };
    let words: Vec<Vec<NodeName>> = field.each(|word| word.nodes(role))?;
    if words.is_empty() || words.iter().collect::<BTreeSet<_>>().len() < words.len() {
        return Err(field.expected("one or more nodes, each named once"));
    }
    // A node may be named beside its region.
    let mut seen: BTreeSet<NodeName> = BTreeSet::new();
    Ok(words.into_iter().flatten().filter(|name| seen.insert(*name)).collect())
}

/// Reads `node` with one of the readers above, and requires it.
pub fn required_nodes(
    table: &Field,
    read: impl Fn(&Field, &str) -> Result<Vec<NodeName>, Problem>,
) -> Result<Vec<NodeName>, Problem> {
    table.get("node").ok_or_else(|| table.problem("`node` is missing"))?;
    read(table, "node")
}

/// For a fault that has no direction, `both` can only be true.
pub fn require_both_ways(table: &Field, fault: &str) -> Result<(), Problem> {
    match table.or("both", true)? {
        true => Ok(()),
        false => Err(table.blame("both").problem(format!("{fault} always goes both ways"))),
    }
}

pub fn positive(table: &Field, key: &str) -> Result<Option<u64>, Problem> {
    match table.optional::<u64>(key)? {
        Some(number) if !(1..=1 << 48).contains(&number) => {
            Err(table.blame(key).expected("from 1 to 2^48"))
        }
        number => Ok(number),
    }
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

pub fn variant<T: FromStr + VariantNames>(
    table: &Field,
    key: &str,
    what: &str,
) -> Result<Option<T>, Problem> {
    Ok(table.optional_word(key, what, T::VARIANTS)?.and_then(|word| word.parse().ok()))
}
