//! `agent`, which the Kubernetes engine runs in its pods.

use std::time::Duration;

use clap::Subcommand;

use super::{CommandResult, Context};
use crate::{
    engines::kubernetes::agent,
    failure::{Failure, Verdict},
};

#[derive(Subcommand)]
pub enum Agent {
    /// Be the pod's first process
    Serve {
        /// End after so long without the orchestrator
        #[arg(long, value_parser = humantime::parse_duration)]
        linger: Duration,
    },
    /// Join standard input and output to that process
    Relay,
}

pub(super) async fn run(command: &Agent, context: &Context) -> CommandResult {
    let outcome = match command {
        Agent::Serve { linger } => agent::serve(*linger, &context.apps).await,
        Agent::Relay => agent::relay(),
    };
    outcome.map(|()| Verdict::Pass).map_err(Failure::no_verdict)
}
