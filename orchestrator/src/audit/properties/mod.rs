//! The audited properties.
//!
//! To add one, write a file that implements [`Property`](super::property::Property), and list its
//! [`PropertyKind`] in [`PROPERTIES`].

mod acceptance;
mod accountability;
mod agreement;
mod attestation;
mod block_time;
mod bounded_inclusion;
mod delivery;
mod execution;
mod handoff;
mod locking;
mod no_double_signing;
mod no_duplication;
mod ordering;
mod secrecy;
mod snapshots;
mod termination;
mod validity;

use super::property::PropertyKind;

/// In the order of the report.
pub const PROPERTIES: &[PropertyKind] = &[
    agreement::KIND,
    validity::KIND,
    termination::KIND,
    bounded_inclusion::KIND,
    ordering::KIND,
    no_duplication::KIND,
    no_double_signing::KIND,
    accountability::KIND,
    delivery::KIND,
    attestation::KIND,
    locking::KIND,
    execution::KIND,
    acceptance::KIND,
    handoff::KIND,
    block_time::KIND,
    secrecy::KIND,
    snapshots::KIND,
];
