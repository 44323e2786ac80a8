//! An application's own API, which each validator serves at `POST /rpc`.

use std::path::PathBuf;

use super::{Rejection, State, Transaction};

/// Answers an application's clients at one validator, and passes their transactions on.
///
/// Nothing that it does reaches the state, so it need not be deterministic. Its methods are called
/// from several threads at once. An `Err` stops the validator, as a failed disk does.
pub trait Service: Send + Sync + 'static {
    /// Is shown the state at the start, after each block, and after a snapshot from peers has
    /// replaced it. Cast it to `&dyn Any` to get your own type back. The next block waits for this.
    fn follow(&self, state: &dyn State) -> Result<(), Rejection>;

    /// The JSON that answers the body of a request. It must bound its own work.
    fn answer(&self, request: &[u8]) -> Vec<u8>;

    /// Makes durable what it has followed, and may forget the heights before `oldest_height`.
    ///
    /// It is called every few seconds, and before each snapshot is written. A validator that
    /// restarts shows it only the blocks after its last snapshot.
    fn save(&self, _oldest_height: u64) -> Result<(), Rejection> {
        Ok(())
    }

    /// Transactions to post, each list with the number of its proposer. It is called after each
    /// request and each delivery, and ten times a second.
    fn outgoing(&self) -> Vec<(usize, Vec<Transaction>)> {
        Vec::new()
    }

    /// Is told, once for each list from [`Service::outgoing`], whether the proposer took it.
    fn delivered(&self, _proposer: usize, _is_accepted: bool) {}
}

/// What a [`Service`] knows of its validator.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServiceSetup {
    /// A file in the validator's home that is the service's own. It may not exist yet, and it is
    /// deleted with the chain.
    pub file: PathBuf,
    /// How many proposers it can send to.
    pub proposers: usize,
    /// Whether the chain refuses every transaction that its client has not sealed.
    pub requires_sealing: bool,
}

impl ServiceSetup {
    /// A setup for a chain that takes transactions in the clear.
    pub fn new(file: PathBuf, proposers: usize) -> Self {
        Self { file, proposers, requires_sealing: false }
    }
}
