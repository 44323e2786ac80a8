//! `up --detach`: the command runs itself again in a session of its own, and waits for one line
//! that says whether the testnet is up.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use super::{CommandResult, Context, dashboard_link, status};
use crate::{console, failure::Failure, rundir::RunDir};

/// Tells the second process that it is the one to stay.
const DETACHED_VARIABLE: &str = "AMP_TESTNET_DETACHED";

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED_VARIABLE).is_some()
}

/// Returns whether the first process is still there to hear it.
pub fn answer(outcome: Result<(), &Failure>) -> bool {
    console::result(serde_json::json!(outcome))
}

pub(super) async fn launch(dir: &RunDir, context: &Context) -> CommandResult {
    let fail = |cause: std::io::Error| {
        Failure::no_verdict(format!("cannot start the orchestrator: {cause}"))
    };
    let mut command = Command::new(std::env::current_exe().map_err(fail)?);
    command.args(std::env::args_os().skip(1)).env(DETACHED_VARIABLE, "1");
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .map_err(fail)?;
    let line = child.stdout.take().and_then(|output| BufReader::new(output).lines().next()?.ok());
    let answer: Option<Result<(), Failure>> =
        line.and_then(|line| serde_json::from_str(&line).ok());
    if answer != Some(Ok(())) {
        let status = child.wait().map_err(fail)?;
        return Err(answer
            .and_then(Result::err)
            .unwrap_or_else(|| Failure::no_verdict(format!("the orchestrator ended: {status}"))));
    }
    console::progress(format!(
        "the orchestrator is at {}; {} stops the testnet",
        dir.orchestrator()?,
        dir.command("down")
    ));
    dashboard_link::announce(dir, &dir.orchestrator()?)?;
    status::run(dir, context).await
}
