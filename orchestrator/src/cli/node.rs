//! `node`.

use std::{io::IsTerminal, path::PathBuf};

use amp_nodes::{
    home::Home,
    process::{self, NodeError},
};
use clap::{Args, ValueEnum};
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use super::{CommandResult, Context};
use crate::failure::{Failure, Verdict};

/// Malachite's core narrates every step at `info`, and warns of routine things.
const QUIET: &str = "error,amp_nodes=info";

#[derive(Args)]
pub struct Node {
    /// The node's home, such as .amp-testnet/nodes/v0
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    #[arg(long, value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
    /// What to log, such as amp_nodes=debug
    #[arg(long, env = "AMP_LOG", default_value = QUIET)]
    log: Targets,
    /// End when standard input closes or the parent, which has this pid, ends
    #[arg(long, hide = true)]
    supervisor: Option<u32>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub(super) fn run(node: &Node, context: &Context) -> CommandResult {
    let has_colour = std::io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    let layer =
        fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = match node.log_format {
        LogFormat::Text => layer.with_ansi(has_colour).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(node.log.clone()).init();
    // A node that has lost one of its threads must not limp on, looking alive.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{}", panic.to_string().replace('\n', " "));
        std::process::exit(101);
    }));
    match process::run(&Home(node.home.clone()), &context.apps, node.supervisor) {
        Ok(()) => Ok(Verdict::Pass),
        Err(NodeError::Home(cause)) => Err(Failure::input(cause)),
        Err(cause) => Err(Failure::no_verdict(cause)),
    }
}
