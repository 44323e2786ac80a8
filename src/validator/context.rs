//! What every part of a validator is given while it handles one input.

use crate::effect::{Archive, Effects, Time};

pub struct InputContext<'a> {
    pub now: Time,
    pub archive: &'a dyn Archive,
    /// The effects of this input so far.
    pub out: Effects,
}
