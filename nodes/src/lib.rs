//! AMP validators and proposers as actix actor systems.
//!
//! This crate serves the `amp-testnet` binary. It has no stable API: every module is hidden from
//! this documentation, and may change in any release.

#[doc(hidden)]
pub mod adversary;
#[doc(hidden)]
pub mod faults;
#[doc(hidden)]
pub mod home;
#[doc(hidden)]
pub mod http;
#[doc(hidden)]
pub mod identity;
#[doc(hidden)]
pub mod intake;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod process;
#[doc(hidden)]
pub mod scope;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod text;

mod actors;
