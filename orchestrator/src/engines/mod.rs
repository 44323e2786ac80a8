//! The engines that run a cluster's nodes.
//!
//! To add one, write a module that implements [`Engine`](crate::scripts::engine::Engine), and list
//! its [`EngineKind`] in [`ENGINES`]. `run` and `explore` then offer it.

pub mod client;
pub mod process;
pub mod queries;
pub mod running_clock;
pub mod sealing;
pub mod sim;

use crate::scripts::engine::EngineKind;

pub const ENGINES: &[EngineKind] = &[process::KIND, sim::KIND];
