//! The command line. Each command has a file, and returns a verdict or a failure.

mod agent;
mod audit;
mod bench;
mod bundled;
mod check;
mod dashboard_link;
mod detach;
mod down;
mod engine_flags;
mod explore;
mod fault;
mod help;
mod inherited;
mod init;
mod logs;
#[cfg(test)]
mod manual_tests;
mod node;
mod outputs;
mod report;
mod run;
mod service_info;
mod signals;
mod status;
mod tx;
mod up;

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, FromArgMatches, Parser, Subcommand};

use crate::{
    console,
    failure::{Failure, Verdict},
    rundir::{self, RunDir},
    spec::Apps,
};

const EXAMPLES: &str = "\
Examples:
  amp-testnet up --n 7 --f 2                  run a testnet until Ctrl-C, then audit it
  amp-testnet tx transfer alice bob 5 --wait
  amp-testnet fault partition v0,v1,v2 v3,v4,v5,v6
  amp-testnet run partition-heal              run a bundled script; `list` names them
  amp-testnet run fault-scripts/*.toml --junit out.xml

Exit codes:
  0  passed                                   2  bad arguments or a bad file
  1  a property or an expectation failed      3  no verdict";

/// A local AMP testnet: real processes, injected faults, and an audit of what they finalized.
#[derive(Parser)]
#[command(name = "amp-testnet", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document on standard output
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Start a testnet, or resume the one in DIR
    Up(Box<up::Up>),
    /// Show where each node stands
    Status(Dir),
    /// Print the nodes' logs
    Logs(logs::Logs),
    /// Heal the testnet, let it settle, and stop it
    Down(down::Down),
    /// Check the audited properties against the logs in DIR
    Audit(Dir),
    /// Audit DIR, and write the findings as one HTML file
    Report(report::Flags),
    /// Send a transaction
    Tx(tx::Tx),
    /// Apply one script step to the running testnet
    Fault(fault::Fault),
    /// Run fault scripts, each on a testnet of its own
    Run(run::Run),
    /// Measure AMP against the machine's limits, and against plain Tendermint
    Bench(bench::Bench),
    /// Search generated scenarios for failures, and shrink what is found
    Explore(explore::Explore),
    /// Validate testnets and scripts, and start nothing
    Check(check::Check),
    /// List the bundled testnets and scripts
    List,
    /// Print a bundled testnet or script
    Show(bundled::Show),
    /// Write the nodes' homes, and start nothing
    Init(init::TestnetFlags),
    /// Run one node from its home
    Node(Box<node::Node>),
    /// Print a completion script for a shell
    Completions(help::Completions),
    /// What runs in a pod
    #[command(hide = true, subcommand)]
    Agent(agent::Agent),
}

#[derive(Args)]
struct Dir {
    /// The run directory
    #[arg(long, default_value = rundir::DEFAULT, global = true)]
    dir: PathBuf,
}

impl Dir {
    fn get(&self) -> RunDir {
        RunDir(self.dir.clone())
    }
}

/// What every command is given.
struct Context {
    apps: Apps,
    json: bool,
}

impl Context {
    /// Prints the command's one result.
    fn report(&self, json: &impl serde::Serialize, text: impl std::fmt::Display) {
        if self.json {
            console::result_json(json);
        } else {
            console::result(text);
        }
    }
}

type CommandResult = Result<Verdict, Failure>;

pub fn main(apps: Apps) -> ExitCode {
    crate::engines::live::Program::restore_name();
    let Cli { command, json } =
        Cli::from_arg_matches(&help::matches()).unwrap_or_else(|it| it.exit());
    let mut context = Context { apps, json };
    let block_on = |command: std::pin::Pin<Box<dyn Future<Output = CommandResult> + '_>>| {
        actix_web::rt::System::new().block_on(command)
    };
    let outcome = match command {
        Command::Up(up) => block_on(Box::pin(up::run(&up, &context))),
        Command::Status(dir) => block_on(Box::pin(status::run(&dir.get(), &context))),
        Command::Logs(logs) => logs::run(&logs, &context),
        Command::Down(down) => block_on(Box::pin(down::run(&down, &context))),
        Command::Audit(dir) => audit::run(&dir.get(), &context),
        Command::Report(flags) => report::run(&flags, &context),
        Command::Tx(tx) => block_on(Box::pin(tx::run(&tx, &context))),
        Command::Fault(fault) => block_on(Box::pin(fault::run(&fault, &mut context))),
        Command::Run(run) => block_on(Box::pin(run::run(&run, &context))),
        Command::Bench(bench) => block_on(Box::pin(bench::run(&bench, &context))),
        Command::Explore(it) => block_on(Box::pin(explore::run(&it, &context))),
        Command::Check(check) => check::run(&check, &context),
        Command::List => bundled::list(&context),
        Command::Show(show) => bundled::show(&show, &context),
        Command::Completions(shell) => help::completions(&shell, &context),
        Command::Init(testnet) => init::run(&testnet, &context),
        Command::Agent(agent) => block_on(Box::pin(agent::run(&agent, &context))),
        Command::Node(node) => node::run(&node, &context),
    };
    ExitCode::from(
        outcome.map_or_else(|failure| print_failure(&failure, &context), Verdict::exit_code),
    )
}

fn print_failure(failure: &Failure, context: &Context) -> u8 {
    console::error(format!("{failure}{}", inherited::working_directory_hint()));
    if context.json {
        console::result_json(&serde_json::json!({"error": failure.to_string()}));
    }
    failure.exit_code()
}
