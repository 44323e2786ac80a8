//! The signals that ask the orchestrator to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::Failure;

pub struct Signals {
    streams: [Signal; 3],
    have_come: bool,
}

impl Signals {
    pub fn listen() -> Result<Self, Failure> {
        let listen = |kind: SignalKind| signal(kind).map_err(Failure::no_verdict);
        let streams = [
            listen(SignalKind::interrupt())?,
            listen(SignalKind::terminate())?,
            listen(SignalKind::hangup())?,
        ];
        Ok(Self { streams, have_come: false })
    }

    pub async fn next(&mut self) {
        futures_util::future::select_all(
            self.streams.iter_mut().map(|signal| Box::pin(signal.recv())),
        )
        .await;
        self.have_come = true;
    }

    /// Whether any has been waited for, and come.
    pub fn have_come(&self) -> bool {
        self.have_come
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
