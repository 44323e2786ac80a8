//! What a node reports of each fault.

use serde::{Deserialize, Serialize};

/// A fault in force, and how often it has taken effect since the node started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct FaultStatus {
    pub id: String,
    /// `partition`, `delay`, …, or the name of a behaviour.
    pub kind: String,
    pub hits: u64,
}
