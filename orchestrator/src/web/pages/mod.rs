//! Pages.

pub mod dashboard;
pub mod script;
pub mod transaction;
