//! Properties.

pub mod acceptance;
pub mod accountability;
pub mod agreement;
pub mod attestation;
pub mod bounded_inclusion;
pub mod delivery;
pub mod execution;
pub mod locking;
pub mod no_double_signing;
pub mod no_duplication;
pub mod ordering;
pub mod termination;
pub mod validity;
