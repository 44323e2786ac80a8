//! A whole node, short of sockets, threads and clocks: a protocol machine, its storage, and the
//! faults that wrap it. The actors drive one in a real process, and the simulator drives the same.
//!
//! This file holds what both roles do alike. [`ValidatorNode`] and [`ProposerNode`] add the rest.

mod consensus_view;
mod event;
mod executor;
mod fault_layer;
mod proposer;
mod recovery;
mod resumption;
mod role;
mod status;
mod validator;
mod validators_view;

use std::collections::VecDeque;

use amp::{
    effect::{Effect, Time},
    types::Height,
};

use self::{fault_layer::FaultLayer, role::RoleEffect};
use crate::{
    faults::{Crash, Faults},
    store::{Audited, StoreError},
};

pub use consensus_view::{ConsensusView, WaitKind, in_words};
pub use event::{Action, Event};
pub use executor::{Executor, Finalized, UnwrittenSnapshot};
pub use proposer::{ProposerNode, ProposerRole};
pub use recovery::Setup;
pub use role::NodeRole;
pub use status::{Counters, ProposerStatus, Status, Traffic, ValidatorStatus};
pub use validator::{JobResult, ValidatorNode, ValidatorRole};
pub use validators_view::{EpochQuery, MemberView, ValidatorsView};

pub struct Node<R> {
    role: R,
    fault_layer: FaultLayer,
    armed: Option<Crash>,
    /// It has crashed or failed, and its machine gets no more inputs.
    is_halted: bool,
    /// Kept, because asking for it is a system call, and a simulation polls often.
    pid: u32,
}

impl<R: NodeRole> Node<R> {
    /// An error means that the disk has failed. The node must then stop, and send nothing more.
    pub fn handle(&mut self, event: Event, now: Time) -> Result<Vec<Action<R::Job>>, StoreError> {
        let events = self.fault_layer.ingress(event, now);
        self.receive(events, now)
    }

    /// Gives the machine those of `events` that the faults let through.
    fn receive(
        &mut self,
        events: Vec<Event>,
        now: Time,
    ) -> Result<Vec<Action<R::Job>>, StoreError> {
        let mut actions: Vec<Action<R::Job>> = Vec::new();
        for event in events {
            if !self.is_halted
                && self.fault_layer.receive(&event, self.role.view(now), &mut actions)
            {
                self.deliver(|role| role.handle(event, now), now, &mut actions)?;
            }
            let submitted = self.fault_layer.take_submitted();
            if !submitted.is_empty() {
                self.step(|role| Ok(role.accept(submitted, now)), now, &mut actions)?;
            }
        }
        Ok(actions)
    }

    /// Gives the machine an input, and then the messages that adversaries inject in answer.
    fn deliver(
        &mut self,
        input: impl FnOnce(&mut R) -> Result<Vec<RoleEffect<R>>, StoreError>,
        now: Time,
        actions: &mut Vec<Action<R::Job>>,
    ) -> Result<(), StoreError> {
        self.step(input, now, actions)?;
        let mut injected = VecDeque::from(self.fault_layer.take_injected());
        while let Some(event) = injected.pop_front() {
            self.step(|role| role.handle(event, now), now, actions)?;
            injected.extend(self.fault_layer.take_injected());
        }
        Ok(())
    }

    /// Gives the machine one input and performs its effects, unless the node has halted.
    fn step(
        &mut self,
        input: impl FnOnce(&mut R) -> Result<Vec<RoleEffect<R>>, StoreError>,
        now: Time,
        actions: &mut Vec<Action<R::Job>>,
    ) -> Result<(), StoreError> {
        if self.is_halted {
            return Ok(());
        }
        let effects = input(&mut self.role).inspect_err(|_| self.is_halted = true)?;
        self.perform(effects, now, actions)
    }

    fn perform(
        &mut self,
        effects: Vec<RoleEffect<R>>,
        now: Time,
        actions: &mut Vec<Action<R::Job>>,
    ) -> Result<(), StoreError> {
        // A message that is only being sent again is no crash point.
        let mut is_new = false;
        for effect in effects {
            let point = R::crash_point(&effect, self.fault_layer.identity.name)
                .filter(|_| is_new || matches!(effect, Effect::Append(_)));
            let crash = self.armed.filter(|crash| point.is_some() && crash.after == point);
            is_new = match &effect {
                Effect::Append(record) => R::precedes_new_message(record).unwrap_or(is_new),
                Effect::Send { .. } => false,
                _ => is_new,
            };
            // If this fails, the machine is ahead of the disk, and must never be heard from again.
            self.is_halted = true;
            match effect {
                Effect::Send { to, message } => {
                    self.fault_layer.send(to, message, self.role.view(now), actions)
                }
                Effect::Append(record) => self.role.append(record, now)?,
                Effect::Sync(log) => self.role.sync(log)?,
                Effect::Delegate(job) => actions.push(Action::Delegate(job)),
                Effect::Note(note) => self.fault_layer.counters.note(note),
                Effect::Refused(peer, refusal) => self.fault_layer.counters.refuse(peer, refusal),
                Effect::Fail(cause) => {
                    actions.push(Action::Fail(cause));
                    break;
                }
            }
            self.is_halted = crash.is_some();
            if let Some(crash) = crash {
                actions.push(Action::Crash(crash));
                break;
            }
        }
        Ok(())
    }

    /// Makes the node crash when it next passes `crash.after`.
    pub fn arm(&mut self, crash: Crash) {
        self.armed = Some(crash);
    }

    /// Lets the node prune what the auditor has read, as far as it has no need of that itself.
    pub fn set_audited(&mut self, audited: Audited) {
        self.role.set_audited(audited);
    }

    /// Replaces the faults in force. They must have passed [`Faults::check`].
    pub fn set_faults(
        &mut self,
        faults: &Faults,
        now: Time,
    ) -> Result<Vec<Action<R::Job>>, StoreError> {
        let mut actions: Vec<Action<R::Job>> = Vec::new();
        let before = self.fault_layer.set_faults(faults);
        self.role.set_clock_skew(faults.clock.as_ref().map_or(0, |it| it.skew_ms));
        self.role.set_awake(faults.awake);
        self.role.set_sends_whole(self.fault_layer.rewrites_payloads());
        self.fault_layer.reset_connections(&mut actions);
        let lifted =
            before.iter().filter(|key| !faults.blocked.contains(key)).map(|key| (*key, false));
        for (key, is_blocked) in lifted.chain(faults.blocked.iter().map(|key| (*key, true))) {
            self.step(|role| role.block(key, is_blocked, now), now, &mut actions)?;
        }
        Ok(actions)
    }

    /// When the host must give [`Event::Tick`], unless another event comes first.
    pub fn deadline(&self) -> Option<Time> {
        let own = self.role.deadline();
        (!self.is_halted).then(|| self.fault_layer.deadline().map_or(own, |other| own.min(other)))
    }

    /// The last height that the node knows to be decided.
    pub fn decided(&self) -> Option<Height> {
        self.role.decided()
    }

    pub fn status(&self) -> Status {
        let identity = &self.fault_layer.identity;
        let mut status = Status {
            name: identity.name,
            role: identity.name.role,
            pid: self.pid,
            chain_id: identity.verifier.genesis().chain_id,
            peers: self.fault_layer.peers(),
            faults: self.fault_layer.fault_status(),
            validator: None,
            proposer: None,
            counters: self.fault_layer.counters.clone(),
        };
        self.role.report(&mut status);
        status
    }
}
