//! The signals that ask the orchestrator to stop.

use amp_nodes::process::signals::Listener;
use nix::sys::signal::Signal;

use super::inherited;
use crate::failure::Failure;

pub struct Signals {
    interrupt: Listener,
    terminate: Listener,
    hangup: Listener,
    was_received: bool,
}

impl Signals {
    /// A signal that the process inherited as ignored stays ignored. Call this before starting any
    /// child.
    pub fn listen() -> Result<Self, Failure> {
        inherited::keep_exit_statuses()?;
        let listen = |signal| Listener::unless_ignored(signal).map_err(Failure::no_verdict);
        Ok(Self {
            interrupt: listen(Signal::SIGINT)?,
            terminate: listen(Signal::SIGTERM)?,
            hangup: listen(Signal::SIGHUP)?,
            was_received: false,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            () = self.interrupt.next() => {}
            () = self.terminate.next() => {}
            // A terminal that closes hangs up twice, through the shell and through the kernel. The
            // second is no request to hurry.
            () = self.hangup.next(), if !self.was_received => {}
        }
        self.was_received = true;
    }

    /// Whether any has been waited for, and come.
    pub fn was_received(&self) -> bool {
        self.was_received
    }

    /// Runs `work`, unless a signal comes first.
    pub async fn unless_stopped<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            outcome = work => outcome,
            () = self.next() => Err(Failure::no_verdict("the run was interrupted")),
        }
    }
}
