//! A local AMP testnet: real processes, injected faults, and an audit of what they finalized.
//!
//! This is the `amp-testnet` command as a library, so that you can build it with an application
//! of your own. See [`main`].

mod audit;
mod bench;
mod cli;
mod console;
mod engines;
mod explore;
mod failure;
mod rundir;
mod scripts;
mod spec;
mod web;

use std::{process::ExitCode, sync::Arc};

pub use amp::app;

/// Runs the whole command line, with `apps` on offer beside the bundled `ledger`, `bytes` and
/// `evm`.
///
/// Call it first thing in `main`, and from the main thread: the testnet starts each node by
/// running the same executable again.
pub fn main(apps: Vec<Arc<dyn app::Application>>) -> ExitCode {
    cli::main(spec::with_own_apps(apps))
}
