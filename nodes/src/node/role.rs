//! What differs between a validator and a proposer, as the rest of a node sees it.

use amp::{
    crypto::PublicKey,
    effect::{Archive, Effect, Time},
    epochs::Epochs,
    types::{Height, NodeName, Round, Transaction},
};

use super::{event::Event, status::Status};
use crate::{
    faults::CrashPoint,
    store::{Audited, StoreError},
};

pub type RoleEffect<R> =
    Effect<<R as NodeRole>::Record, <R as NodeRole>::Log, <R as NodeRole>::Job>;

/// What adversaries may know of the honest machine.
#[derive(Clone, Copy)]
pub struct MachineView<'a> {
    pub archive: Option<&'a dyn Archive>,
    pub epochs: &'a Epochs,
    pub position: (Height, Round),
    pub now: Time,
}

/// A protocol machine with its storage.
pub trait NodeRole {
    /// What the machine appends, the logs that it syncs, and the work that it delegates.
    type Record;
    type Log;
    type Job;

    fn handle(&mut self, event: Event, now: Time) -> Result<Vec<RoleEffect<Self>>, StoreError>;

    /// The operator blocks a proposer's key, or lets it back in.
    fn block(
        &mut self,
        key: PublicKey,
        is_blocked: bool,
        now: Time,
    ) -> Result<Vec<RoleEffect<Self>>, StoreError>;

    /// Takes an adversary's transactions, if the role takes any and has room.
    fn accept(&mut self, _: Vec<Transaction>, _: Time) -> Vec<RoleEffect<Self>> {
        Vec::new()
    }

    /// A proposer has no use for a wall clock.
    fn set_clock_skew(&mut self, _skew_ms: i64) {}

    /// A proposer begins no heights.
    fn set_awake(&mut self, _stays_awake: bool) {}

    /// A validator cuts no payloads.
    fn set_sends_whole(&mut self, _sends_whole: bool) {}

    fn set_audited(&mut self, audited: Audited);

    fn append(&mut self, record: Self::Record, now: Time) -> Result<(), StoreError>;

    fn sync(&mut self, log: Self::Log) -> Result<(), StoreError>;

    /// The crash point that the node `me` passes with `effect`, if any.
    fn crash_point(effect: &RoleEffect<Self>, me: NodeName) -> Option<CrashPoint>;

    /// Whether the next message sent is newly signed; `None` if `record` has no bearing on that.
    fn precedes_new_message(record: &Self::Record) -> Option<bool>;

    fn view(&self, now: Time) -> MachineView<'_>;

    fn deadline(&self) -> Time;

    /// The last height that the machine knows to be decided.
    fn decided(&self) -> Option<Height>;

    /// Fills in the role's own part of `status`.
    fn report(&self, status: &mut Status);
}
