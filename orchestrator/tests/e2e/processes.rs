//! What the tests of signals and lost files need to know about processes.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::Once,
};

use amp_nodes::process::signals::{Listener, is_ignored};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

use crate::support::{Net, Process, wait_until};

/// The smallest testnet, idle.
pub const SMALL: &str = "--n 1 --proposers 1 --load 0";

/// The tests may themselves run under `nohup` or as a background job, and the binary would then
/// rightly ignore the signals that they send it. A signal that has a handler is not passed on so.
pub fn stop_passing_on_ignored_signals() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        let _context = runtime.enter();
        for signal in [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM] {
            if is_ignored(signal) {
                Listener::always(signal).unwrap();
            }
        }
    });
}

/// The orchestrator's pid and then the nodes', from the `cluster.json` in `dir`.
pub fn pids_in(dir: &Path) -> Vec<u64> {
    let cluster = fs::read(dir.join("cluster.json")).unwrap();
    let cluster: Value = serde_json::from_slice(&cluster).unwrap();
    let all = [&cluster["orchestrator"]].into_iter().chain(cluster["nodes"].as_array().unwrap());
    all.filter_map(|it| it["pid"].as_u64()).collect()
}

/// A process that nobody has reaped yet has ended too.
pub fn has_ended(pid: u64) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    kill(Pid::from_raw(pid as i32), None).is_err() || stat.contains(") Z ")
}

#[track_caller]
pub fn wait_until_ended(pids: &[u64]) {
    wait_until("the processes have ended", || pids.iter().all(|pid| has_ended(*pid)));
}

impl Process {
    pub fn pid(&self) -> u64 {
        self.0.id().into()
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("the process has ended", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Net {
    /// A shell script in which `$AMP` is the binary. Only bash passes on an ignored SIGCHLD.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-c", script]).current_dir(self.path("")).stdin(Stdio::null());
        command.env("AMP", env!("CARGO_BIN_EXE_amp-testnet"));
        command
    }

    /// Starts `command` with all its output going to the file `said`.
    pub fn start(&self, command: &mut Command) -> Process {
        let said = fs::File::create(self.path("said")).unwrap();
        Process(command.stdout(said.try_clone().unwrap()).stderr(said).spawn().unwrap())
    }

    #[track_caller]
    pub fn wait_until_said(&self, text: &str) {
        wait_until(text, || {
            let said = self.output("said");
            assert!(said.contains(text) || !said.contains("error"), "{said}");
            said.contains(text)
        });
    }

    /// Runs a script with [`Net::shell`], and requires that it succeeds.
    #[track_caller]
    pub fn succeeds(&self, script: &str) {
        let code = self.start(&mut self.shell(script)).exit_code();
        assert_eq!(code, Some(0), "{}", self.output("said"));
    }

    pub fn home(&self, node: &str) -> PathBuf {
        self.file("nodes").join(node)
    }
}
