//! Engines.

pub mod client;
pub mod process;
pub mod sim;
