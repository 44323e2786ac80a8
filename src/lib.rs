//! AMP, a multi-proposer layer on Tendermint, as pure state machines.
//!
//! The protocol is that of "AMP: Arc Multi-Proposer Protocol with Bounded Inclusion Guarantees"
//! by Cason, Liao, Mena, Milošević, Seredinschi, Sforzin, Sousa and Vander Vos. Nothing here
//! touches a socket, a file or a clock: a machine takes an input and the time, and returns effects.
//!
//! [`app`] is the stable API. The other modules serve the testnet's own crates, are hidden from
//! this documentation, and may change in any release.

pub mod app;

#[doc(hidden)]
pub mod algorithm;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod crypto;
#[doc(hidden)]
pub mod effect;
#[doc(hidden)]
pub mod epochs;
#[doc(hidden)]
pub mod finalizer;
#[doc(hidden)]
pub mod gossip;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod proposer;
#[doc(hidden)]
pub mod sealing;
#[doc(hidden)]
pub mod stripes;
#[doc(hidden)]
pub mod types;
#[doc(hidden)]
pub mod validator;
#[doc(hidden)]
pub mod verifier;

mod block_time;
mod consensus;
mod fifo;
mod retry;
mod snapshot_fetch;
mod spent;
mod time;

#[cfg(test)]
mod fixtures;
