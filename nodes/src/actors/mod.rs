//! The actors of one process. They do the I/O, and decide nothing.
//!
//! [`Driver`] and [`Network`] share the main thread. A validator's [`workers::PayloadChecker`] and
//! [`Finalizer`] have a thread each, so that neither signatures nor execution hold up a vote. The
//! protocol bounds what is outstanding at those two, and each connection has one message at the
//! driver at a time.

mod clock;
pub mod driver;
pub mod network;
pub mod proposer;
pub mod service;
mod shutdown;
pub mod validator;
pub mod workers;

pub use clock::{Clock, cpu_time};
pub use driver::{DrivenRole, Driver};
pub use network::Network;
pub use shutdown::ShutdownReason;
pub use workers::Finalizer;
