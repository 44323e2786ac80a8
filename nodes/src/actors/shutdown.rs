//! How an actor or a route ends the process.

use tokio::sync::mpsc;

use crate::{faults::Crash, store::StoreError};

/// Why the process ends.
#[derive(Debug)]
pub enum Ending {
    Stopped,
    Crashed(Crash),
    Failed(StoreError),
    /// An invariant is broken, for this reason.
    Broken(String),
}

impl Ending {
    /// The first ending to be announced is the one that counts.
    pub fn announce(self, end: &mpsc::Sender<Self>) {
        let _ = end.try_send(self);
    }
}
