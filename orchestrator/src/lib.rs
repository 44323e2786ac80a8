//! A local AMP testnet: real processes, injected faults, and an audit of what they finalized.
//!
//! This is the `amp-testnet` command as a library, so that you can build it with an application
//! of your own. See [`main`].

mod audit;
mod bench;
mod bundle;
mod chronicle;
mod cli;
mod client;
mod console;
mod director;
mod explore;
mod failure;
mod input;
#[cfg(test)]
mod limits_page;
mod load;
mod overview;
mod pages;
mod rundir;
mod runner;
mod script;
mod server;
mod sim;
mod steps;
mod supervisor;
mod testnet;
mod topology;

use std::{process::ExitCode, sync::Arc};

pub use amp::app;

/// The applications that a testnet may name.
type Apps = Vec<Arc<dyn app::Application>>;

/// Runs the whole command line, with `apps` on offer beside the bundled `ledger` and `bytes`.
///
/// Call it first thing in `main`, and from the main thread: the testnet starts each node by
/// running the same executable again.
pub fn main(apps: Vec<Arc<dyn app::Application>>) -> ExitCode {
    cli::main([app::bundled(), apps].concat())
}

fn app_named(apps: &Apps, name: &str) -> Result<Arc<dyn app::Application>, failure::Failure> {
    let mut named = apps.iter().filter(|app| app.name() == name);
    let cause = match (named.next(), named.next()) {
        (Some(app), None) => return Ok(app.clone()),
        (Some(_), Some(_)) => format!("this binary has two apps named {name:?}; rename yours"),
        (None, _) => format!("this binary has no app {name:?}"),
    };
    Err(failure::Failure::input(cause))
}

#[test]
fn a_name_that_two_applications_share_is_refused() {
    let mut apps = app::bundled();
    apps.push(app_named(&apps, "bytes").unwrap());
    let refusal = app_named(&apps, "bytes").err().unwrap();
    assert_eq!(refusal.to_string(), r#"this binary has two apps named "bytes"; rename yours"#);
    assert_eq!(app_named(&apps, "ledger").unwrap().name(), "ledger");
}
