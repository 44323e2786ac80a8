//! How an actor or a route ends the process.

use tokio::sync::mpsc;

use crate::{faults::Crash, store::StoreError};

/// Why the process ends.
#[derive(Debug)]
pub enum ShutdownReason {
    Stopped,
    Crashed(Crash),
    Failed(StoreError),
    /// An invariant is broken, for this reason.
    Broken(String),
}

impl ShutdownReason {
    /// The first reason to be announced is the one that counts.
    pub fn announce(self, shutdown: &mpsc::Sender<Self>) {
        let _ = shutdown.try_send(self);
    }
}
