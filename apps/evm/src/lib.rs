//! The Ethereum Virtual Machine and its JSON-RPC, as an application for amp-testnet.
//!
//! It is built on the public traits of [`amp::app`] alone. AMP sorts each block by tip. The
//! application then runs each sender's transactions in the order of their nonces, and makes an
//! Ethereum block of those that ran.

mod accounts;
mod amount;
mod app;
mod block;
mod compose;
mod config;
mod contracts;
#[doc(hidden)]
pub mod floors;
mod history;
mod keys;
#[doc(hidden)]
pub mod limits;
mod load;
mod machine;
mod pool;
mod recent;
mod replica;
mod rpc;
mod signers;
mod state;
mod transaction;
mod world;

#[cfg(test)]
mod fixtures;

use std::sync::Arc;

use amp::app::Application;

/// The application that `app = "evm"` selects.
pub fn application() -> Arc<dyn Application> {
    Arc::new(app::Evm::new(config::Config::default()))
}
