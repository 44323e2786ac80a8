//! The record of each start of a node, which only the auditor reads.
//!
//! It gives the settings under which each part of the other logs was written, and tells the auditor
//! which timestamps come from one clock.

use amp::{crypto::Hash, types::Height};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Start {
    /// An older release does not delete this file with the rest, so it may be another chain's.
    pub chain: Hash,
    pub quota: u64,
    pub ageing: u64,
    pub is_reliable: bool,
    /// The last decision that a validator found in its log.
    pub decided: Height,
    /// The length, after recovery, of a validator's `payloads.log` or of `proposer.log`.
    pub payloads_offset: u64,
    /// The length, after recovery, of a validator's `signed.log`.
    pub signed_offset: u64,
}
