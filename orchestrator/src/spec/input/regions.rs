//! The names that a testnet gives to groups of its nodes.

use std::collections::BTreeMap;

use amp::types::{NodeName, Role};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{Problem, quote};

/// Each region's nodes, by its name as the user spelt it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Regions(pub BTreeMap<String, Vec<NodeName>>);

/// What all spellings of a region's name share: `São Paulo`, `sao-paulo` and `SaoPaulo` are one.
pub fn region_key(name: &str) -> String {
    name.nfkd().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Regions {
    pub const NONE: &Self = &Self(BTreeMap::new());

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.keys().map(String::as_str).collect()
    }

    /// The name, as the testnet spells it, of the region that `word` names.
    pub fn find(&self, word: &str) -> Option<&str> {
        let key = region_key(word);
        self.names().into_iter().find(|name| region_key(name) == key)
    }

    /// The region that `node` is in. A twin is where its original is.
    pub fn of(&self, node: NodeName) -> Option<&str> {
        let region = self.0.iter().find(|(_, nodes)| nodes.contains(&node.original()));
        region.map(|(name, _)| name.as_str())
    }

    /// The node that `word` names, whatever its role; or the nodes of the region that it names,
    /// and of those only the ones with `role`, if that is given.
    pub fn resolve(&self, word: &str, role: Option<Role>) -> Result<Vec<NodeName>, Problem> {
        let no_node = match word.parse::<NodeName>() {
            Ok(node) => return Ok(vec![node]),
            Err(cause) => cause,
        };
        let Some(name) = self.find(word) else {
            return Err(match self.is_empty() {
                true => Problem::new(no_node),
                false => Problem::new(format!("no node or region is named {}", quote(word)))
                    .nearest(word, &self.names()),
            });
        };
        let mut nodes = self.0[name].clone();
        nodes.retain(|node| role.is_none_or(|role| node.role == role));
        match role.filter(|_| nodes.is_empty()) {
            Some(role) => Err(Problem::new(format!("the region {name} has no {role}"))),
            None => Ok(nodes),
        }
    }
}
