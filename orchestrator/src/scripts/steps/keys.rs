//! Readers for the keys that several steps share.

use std::str::FromStr;

use amp::{gossip, types::NodeName};
use amp_nodes::scope::{Scope, Span};
use strum::{VariantArray, VariantNames};

use crate::spec::input::{Field, Problem};

/// Reads a list of distinct nodes. Where the key may be left out, that gives an empty list.
pub fn names(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    let Some(names) = table.optional::<Vec<NodeName>>(key)? else { return Ok(Vec::new()) };
    let distinct: std::collections::BTreeSet<&NodeName> = names.iter().collect();
    if names.is_empty() || distinct.len() < names.len() {
        return Err(table.blame(key).expected("one or more nodes, each named once"));
    }
    Ok(names)
}

pub fn required_names(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    table.required::<Vec<NodeName>>(key).and_then(|_| names(table, key))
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
