//! What each kind of step declares.

use std::sync::Arc;

use crate::{
    scripts::controller::Action,
    spec::input::{Field, Problem},
};

pub type Parsed = Result<Arc<dyn Action>, Problem>;

/// A step's entry in the list of those that `do` may name.
pub struct StepKind {
    /// The value of `do`.
    pub name: &'static str,
    /// Its keys, besides `do` and `id`. A command line may give the first ones without their names.
    pub keys: &'static [&'static str],
    pub(super) read: fn(&Field) -> Parsed,
}
