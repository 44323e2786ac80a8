//! `up --detach`: the command runs itself again in a session of its own, and waits for one line
//! that says whether the testnet is up.

use std::{
    ffi::{CString, OsString},
    fs::File,
    io::{self, BufRead, BufReader, PipeWriter},
    os::{fd::AsRawFd, unix::ffi::OsStringExt},
};

use nix::{
    spawn::{PosixSpawnAttr, PosixSpawnFileActions, posix_spawn},
    sys::wait::{WaitStatus, waitpid},
    unistd::Pid,
};

use super::{CommandResult, Context, dashboard_link, inherited, service_info, status};
use crate::{console, engines::live::Program, failure::Failure, rundir::RunDir};

/// Tells the second process that it is the one to stay.
const DETACHED_VARIABLE: &str = "AMP_TESTNET_DETACHED";

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED_VARIABLE).is_some()
}

/// Returns whether the first process is still there to hear it.
pub fn answer(outcome: Result<(), &Failure>) -> bool {
    console::result(serde_json::json!(outcome))
}

fn c_strings(texts: impl Iterator<Item = OsString>) -> io::Result<Vec<CString>> {
    texts.map(|text| Ok(CString::new(text.into_vec())?)).collect()
}

/// Starts the second process with no descriptor of ours but `answers`. One that it kept would hold
/// the caller's pipe or lock for as long as the testnet runs, and `Command` cannot close them.
fn spawn(answers: PipeWriter) -> io::Result<Pid> {
    let (program, null) =
        (Program::current()?, File::options().read(true).write(true).open("/dev/null")?);
    let mut actions = PosixSpawnFileActions::init()?;
    for (ours, theirs) in [(null.as_raw_fd(), 0), (answers.as_raw_fd(), 1), (null.as_raw_fd(), 2)] {
        actions.add_dup2(ours, theirs)?;
    }
    inherited::extra_descriptors().into_iter().try_for_each(|it| actions.add_close(it))?;
    let name = program.name().as_os_str().to_owned();
    let arguments = c_strings([name].into_iter().chain(std::env::args_os().skip(1)))?;
    let variables = std::env::vars_os().chain([(DETACHED_VARIABLE.into(), "1".into())]);
    let variables =
        c_strings(variables.map(|(key, value)| OsString::from_iter([key, "=".into(), value])))?;
    Ok(posix_spawn(program.path(), &actions, &PosixSpawnAttr::init()?, &arguments, &variables)?)
}

pub(super) async fn launch(dir: &RunDir, context: &Context) -> CommandResult {
    let fail =
        |cause: io::Error| Failure::no_verdict(format!("cannot start the orchestrator: {cause}"));
    inherited::keep_exit_statuses()?;
    let (answers, writer) = io::pipe().map_err(fail)?;
    let child = spawn(writer).map_err(fail)?;
    let line = BufReader::new(answers).lines().next().and_then(Result::ok);
    let answer: Option<Result<(), Failure>> =
        line.and_then(|line| serde_json::from_str(&line).ok());
    if answer != Some(Ok(())) {
        let end = match waitpid(child, None).map_err(|cause| fail(cause.into()))? {
            WaitStatus::Signaled(_, signal, _) => format!("on {signal}"),
            WaitStatus::Exited(_, code) => format!("with code {code}"),
            other => format!("as {other:?}"),
        };
        return Err(answer
            .and_then(Result::err)
            .unwrap_or_else(|| Failure::no_verdict(format!("the orchestrator ended {end}"))));
    }
    console::progress(format!(
        "the orchestrator is at {}; {} stops the testnet",
        dir.orchestrator()?,
        dir.command("down")
    ));
    dashboard_link::announce(dir, &dir.orchestrator()?)?;
    service_info::announce(dir, &context.apps)?;
    status::run(dir, context).await
}
