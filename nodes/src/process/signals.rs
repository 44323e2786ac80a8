//! Listening for signals, in a process that may have inherited them ignored or blocked.
//!
//! A signal that is ignored stays so: that is how `nohup`, and a shell that starts a background
//! job, protect a program. A signal that is blocked was left so by a careless parent.

use std::{io, process::Command};

use nix::sys::signal::{SigSet, Signal};
use tokio::signal::unix::{self, SignalKind};

/// Hears one signal, or nothing if that is to stay ignored.
pub struct Listener(Option<unix::Signal>);

impl Listener {
    /// Listens, whatever the process inherited.
    pub fn always(signal: Signal) -> io::Result<Self> {
        let stream = unix::signal(SignalKind::from_raw(signal as i32))?;
        // One thread that takes the signal is enough.
        SigSet::from(signal).thread_unblock()?;
        Ok(Self(Some(stream)))
    }

    pub fn unless_ignored(signal: Signal) -> io::Result<Self> {
        if is_ignored(signal) { Ok(Self(None)) } else { Self::always(signal) }
    }

    pub async fn next(&mut self) {
        match &mut self.0 {
            Some(stream) => drop(stream.recv().await),
            None => std::future::pending().await,
        }
    }
}

/// Asking `sigaction` would take unsafe code.
pub fn is_ignored(signal: Signal) -> bool {
    is_ignored_by_proc(signal).unwrap_or_else(|| is_ignored_by_child(signal))
}

fn is_ignored_by_proc(signal: Signal) -> Option<bool> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    Some(u128::from_str_radix(mask.trim(), 16).ok()? >> (signal as i32 - 1) & 1 == 1)
}

/// A child inherits what is ignored, so it outlives such a signal from itself.
fn is_ignored_by_child(signal: Signal) -> bool {
    let script = format!("kill -{} $$", signal as i32);
    Command::new("/bin/sh").args(["-c", &script]).status().is_ok_and(|it| it.success())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn both_ways_of_asking_agree() {
        for signal in [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM] {
            assert_eq!(is_ignored_by_proc(signal), Some(is_ignored_by_child(signal)), "{signal}");
        }
        // Rust's runtime ignores this one.
        assert_eq!(is_ignored_by_proc(Signal::SIGPIPE), Some(true));
    }
}
