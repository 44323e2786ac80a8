//! What a node reports of each fault.

use amp::crypto::Hash;
use serde::{Deserialize, Serialize};

/// A fault in force, and how often it has taken effect since the node started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct FaultStatus {
    pub id: String,
    /// `partition`, `delay`, …, or the name of a behaviour.
    pub kind: String,
    pub hits: u64,
    /// The latest sealed transactions that a behaviour has read before they were ordered, each by
    /// the hash of its content.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub leaked: Vec<Hash>,
}

impl FaultStatus {
    pub fn new(id: &str, kind: impl ToString, hits: u64) -> Self {
        Self { id: id.into(), kind: kind.to_string(), hits, leaked: Vec::new() }
    }
}
