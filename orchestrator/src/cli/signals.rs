//! The signals that ask the orchestrator to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::Failure;

pub struct Signals {
    streams: [Signal; 3],
    was_received: bool,
}

impl Signals {
    pub fn listen() -> Result<Self, Failure> {
        let listen = |kind: SignalKind| signal(kind).map_err(Failure::no_verdict);
        let streams = [
            listen(SignalKind::interrupt())?,
            listen(SignalKind::terminate())?,
            listen(SignalKind::hangup())?,
        ];
        Ok(Self { streams, was_received: false })
    }

    pub async fn next(&mut self) {
        futures_util::future::select_all(
            self.streams.iter_mut().map(|signal| Box::pin(signal.recv())),
        )
        .await;
        self.was_received = true;
    }

    /// Whether any has been waited for, and come.
    pub fn was_received(&self) -> bool {
        self.was_received
    }

    /// Runs `work`, unless a signal comes first.
    pub async fn unless_stopped(
        &mut self,
        work: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        tokio::select! {
            outcome = work => outcome,
            () = self.next() => Err(Failure::no_verdict("the run was interrupted")),
        }
    }
}
