//! One node's process. This is the only module that starts a process for a node, or signals one.
//!
//! A pid cannot be reused until its process has been reaped, and only `Child` reaps it, so a signal
//! from here never reaches a stranger.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::process::ExitStatusExt,
    process::Stdio,
};

use amp_nodes::{home::Home, store::disk::pinned::PinnedDirectory};
use futures_util::StreamExt;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    process::{ChildStderr, ChildStdin, Command},
    task::JoinHandle,
};
use tokio_util::codec::{AnyDelimiterCodec, FramedRead};
use tracing_subscriber::filter::Targets;

use super::program::Program;
use crate::{
    failure::Failure,
    rundir::{NODE_LOG, OLD_NODE_LOG},
    scripts::engine::Exit,
};

/// A node's text log is two files of at most this size.
pub const LOG_BYTES: u64 = 4 * 1024 * 1024;

pub struct Child {
    process: tokio::process::Child,
    /// Never written. The node ends when this closes, however the orchestrator ends.
    parent_pipe: Option<ChildStdin>,
    /// Ends with the last line that the node wrote.
    log: JoinHandle<String>,
}

/// Nodes inherit the environment, and would each refuse a bad `AMP_LOG` only once they had started.
pub fn check_environment() -> Result<(), Failure> {
    let Some(filter) = std::env::var_os("AMP_LOG") else { return Ok(()) };
    let filter = filter.to_string_lossy();
    filter.parse::<Targets>().map(drop).map_err(|cause| {
        Failure::input(format!(
            "AMP_LOG is a filter such as amp_nodes=debug, not {filter:?}: {cause}"
        ))
    })
}

impl Child {
    pub fn spawn(program: &Program, home: &Home, log_format: &str) -> io::Result<Self> {
        let home = PinnedDirectory::open(&home.0)?;
        let mut process = Command::from(program.command())
            .args(["node", "--supervisor", &std::process::id().to_string()])
            .args(["--log-format", log_format, "--home"])
            .arg(home.canonical())
            // Ctrl-C is for the orchestrator, which lets the cluster settle before it stops it.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let output = process.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let log = tokio::spawn(keep_log(output, home));
        Ok(Self { parent_pipe: process.stdin.take(), process, log })
    }

    /// Has the node stop as it would if the orchestrator had gone.
    pub fn abandon(&mut self) {
        self.parent_pipe = None;
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.id()
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(pid) = self.pid() {
            // It can fail only if the process has ended, which the next poll reports.
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Waits for the end, and says what it was. It may be cancelled, but must finish only once.
    pub async fn exit(&mut self) -> Exit {
        let status = self.process.wait().await.ok();
        let last_line = (&mut self.log).await.unwrap_or_default();
        let killed = |cause: String| Exit { cause, was_killed: true };
        match status
            .and_then(|status| status.signal())
            .and_then(|number| Signal::try_from(number).ok())
        {
            Some(signal @ (Signal::SIGKILL | Signal::SIGTERM)) => {
                killed(format!("was killed by {signal}"))
            }
            Some(signal) => {
                Exit { cause: format!("ended on {signal}: {last_line}"), was_killed: false }
            }
            None => match status.and_then(|status| status.code()).unwrap_or(-1) {
                0 => killed("was stopped from outside".into()),
                code => Exit {
                    cause: format!("exited with code {code}: {last_line}"),
                    was_killed: false,
                },
            },
        }
    }
}

/// Copies a node's output to its log. If the log cannot be written, the node must still not block.
async fn keep_log(output: ChildStderr, directory: PinnedDirectory) -> String {
    let home = directory.pinned();
    let open = || File::options().create(true).append(true).open(home.join(NODE_LOG)).ok();
    let codec = AnyDelimiterCodec::new_with_max_length(b"\n".into(), Vec::new(), 1024 * 1024);
    let (mut lines, mut file, mut last) = (FramedRead::new(output, codec), open(), String::new());
    while let Some(Ok(line)) = lines.next().await {
        last = String::from_utf8_lossy(&line).into_owned();
        let length = file.as_ref().and_then(|file| file.metadata().ok()).map_or(0, |it| it.len());
        if length + line.len() as u64 >= LOG_BYTES {
            let _ = std::fs::rename(home.join(NODE_LOG), home.join(OLD_NODE_LOG));
            file = open();
        }
        if let Some(file) = &mut file {
            let _ = file.write_all(format!("{last}\n").as_bytes());
        }
    }
    last.trim_start_matches("error: ").chars().take(500).collect()
}
