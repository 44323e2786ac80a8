//! A wall clock that is wrong. Timers run on a monotonic clock, so only block times can notice.

use amp::types::{Format, NodeName};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ClockSkew {
    pub id: String,
    /// How far the clock is ahead. It is negative for one that is behind.
    pub skew_ms: i64,
}

impl ClockSkew {
    /// What a node's status calls this fault.
    pub const KIND: &str = "clock";

    /// Says why the clock of node `name` bears on nothing, if it does not.
    pub fn check(name: NodeName, format: Format) -> Result<(), String> {
        if !format.has_epochs() {
            Err("this chain has format 1, whose blocks have no time, so no clock matters".into())
        } else if !name.is_validator() {
            Err(format!("{name} is a proposer, and only validators' clocks go into block times"))
        } else {
            Ok(())
        }
    }
}
