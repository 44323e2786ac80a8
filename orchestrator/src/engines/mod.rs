//! The engines that run a cluster's nodes.
//!
//! To add one, write a module that implements [`Engine`](crate::scripts::engine::Engine), and list
//! its [`EngineKind`] in [`ENGINES`]. `run` and `explore` then offer it. One whose nodes are real
//! processes need only implement [`live::Site`], and `up` offers it if it is in [`LIVE_ENGINES`].

pub mod client;
pub mod kubernetes;
pub mod live;
pub mod process;
pub mod queries;
pub mod running_clock;
pub mod sealing;
pub mod sim;

use self::live::{Deployment, LiveEngine};
use crate::{
    failure::Failure,
    scripts::engine::EngineKind,
    spec::{Apps, placement::Placement},
};

pub const ENGINES: &[EngineKind] = &[process::KIND, sim::KIND, kubernetes::KIND];

/// Runs a chain that may have run before, and that people watch.
pub type OpenLive = fn(Deployment, &Apps, &Placement) -> Result<LiveEngine, Failure>;

pub const LIVE_ENGINES: &[(EngineKind, OpenLive)] =
    &[(process::KIND, process::open), (kubernetes::KIND, kubernetes::open_watched)];
