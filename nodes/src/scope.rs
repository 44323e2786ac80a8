//! The heights and rounds to which a link fault or a behaviour is limited.

use std::ops::RangeInclusive;

use amp::types::{Height, Round};
use serde::{Deserialize, Serialize};

/// Heights or rounds, as inclusive ranges. With none, it holds every number.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(value_type = Vec<Object>)]
pub struct Span(pub Vec<RangeInclusive<u64>>);

impl Span {
    pub fn is_all(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, number: u64) -> bool {
        self.is_all() || self.0.iter().any(|range| range.contains(&number))
    }
}

/// The heights and rounds to which a fault is limited.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Scope {
    pub heights: Span,
    pub rounds: Span,
}

impl Scope {
    pub fn contains(&self, (height, round): (Height, Round)) -> bool {
        self.heights.contains(height) && self.rounds.contains(round.into())
    }
}
