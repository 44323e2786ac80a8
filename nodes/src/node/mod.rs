//! A whole node, short of sockets, threads and clocks: a protocol machine, its storage, and the
//! faults that wrap it. The actors drive one in a real process, and the simulator drives the same.

mod executor;
mod fault_layer;
mod recovery;
mod status;

use std::{collections::VecDeque, sync::Arc};

use amp::{
    crypto::PayloadId,
    effect::{Archive, Effect, Log as LogName, Ordered, Record, Time},
    gossip::Message,
    proposer::{self, Full, Proposer},
    types::{
        Height, NodeName, Payload, PayloadRecord, ProposerRecord, Round, Step, Transaction, Tuning,
        WalEvent,
    },
    validator::{self, Validator},
};
pub use executor::{Executor, Finalized};
pub use status::{Counters, ProposerStatus, Status, Traffic, ValidatorStatus};

use self::fault_layer::{FaultLayer, MachineView};
use crate::{
    faults::{Crash, CrashPoint, Faults},
    net::frame::Frame,
    store::{Disk, Log, Store, StoreError, Wal},
};

/// All that opening a node takes, besides its identity.
pub struct Setup {
    pub disk: Disk,
    pub tuning: Arc<Tuning>,
    pub seed: u64,
    pub index_transactions: bool,
}

#[derive(Clone, Debug)]
pub enum Event {
    Connected(NodeName),
    Disconnected(NodeName),
    /// A message, and the size of its frame.
    Received(NodeName, Message, usize),
    Checked {
        payload: Payload,
        is_valid: bool,
    },
    Finalized(Finalized),
    Tick,
}

/// What is left for the host to do, in order. All writing and syncing has been done.
#[derive(Debug)]
pub enum Action {
    /// Send the frame, but not before `at`.
    Send {
        to: NodeName,
        frame: Frame,
        at: Time,
    },
    Check(Payload),
    Finalize(Ordered),
    /// A crash point was reached. The node ignores all later events.
    Crash(Crash),
    /// An invariant is broken, for this reason. The node ignores all later events, and must end.
    Fail(String),
}

pub struct Node {
    machine: Machine,
    fault_layer: FaultLayer,
    armed: Option<Crash>,
    is_halted: bool,
}

enum Machine {
    Validator { machine: Box<Validator>, store: Arc<Store>, wal: Wal, finalized: Finalized },
    Proposer { machine: Box<Proposer>, log: Log<ProposerRecord> },
}

impl Machine {
    fn view(&self, now: Time) -> MachineView<'_> {
        match self {
            Self::Validator { machine, store, .. } => {
                let progress = machine.progress();
                MachineView {
                    archive: Some(&**store as &dyn Archive),
                    position: (progress.height, progress.round),
                    now,
                }
            }
            Self::Proposer { machine, .. } => {
                let position: (Height, Round) = (machine.progress().decided.unwrap_or(0) + 1, 0);
                MachineView { archive: None, position, now }
            }
        }
    }

    fn handle(&mut self, event: Event, now: Time) -> Result<Vec<Effect>, StoreError> {
        match self {
            Self::Validator { machine, store, finalized, .. } => {
                let input = match event {
                    Event::Connected(peer) => validator::Input::Connected(peer),
                    Event::Disconnected(peer) => validator::Input::Disconnected(peer),
                    Event::Received(from, message, _) => validator::Input::Message(from, message),
                    Event::Checked { payload, is_valid } => {
                        validator::Input::Checked { payload, is_valid }
                    }
                    Event::Finalized(latest) => {
                        *finalized = latest;
                        validator::Input::Finalized(latest.height)
                    }
                    Event::Tick => validator::Input::Tick,
                };
                let effects = machine.handle(input, now, &**store);
                store.check().map(|()| effects)
            }
            Self::Proposer { machine, .. } => {
                let input = match event {
                    Event::Connected(peer) => proposer::Input::Connected(peer),
                    Event::Disconnected(peer) => proposer::Input::Disconnected(peer),
                    Event::Received(from, message, _) => proposer::Input::Message(from, message),
                    Event::Checked { .. } | Event::Finalized(_) | Event::Tick => {
                        proposer::Input::Tick
                    }
                };
                Ok(machine.handle(input, now))
            }
        }
    }

    fn append(&mut self, record: Record, now: Time) -> Result<(), StoreError> {
        match (self, record) {
            (Self::Validator { wal, .. }, Record::Wal(entry)) => wal.append(&entry, now),
            (Self::Validator { store, .. }, Record::Payload(record)) => {
                store.append_payload(&record, now)?
            }
            (Self::Validator { store, .. }, Record::Decision(decision, ordered)) => {
                let offset = store.decisions.append(&decision, now)?;
                store.index_decision(decision.height(), offset, &ordered)?;
            }
            (Self::Validator { store, .. }, Record::Evidence(evidence)) => {
                tracing::warn!(accused = %evidence.accused(), kind = evidence.kind(), "evidence of equivocation");
                store.evidence.append(&evidence, now)?;
                store.evidence.sync()?;
            }
            (Self::Proposer { log, .. }, Record::Proposer(record)) => {
                log.append(&record, now)?;
            }
            (_, record) => unreachable!("a machine wrote to the other role's log: {record:?}"),
        }
        Ok(())
    }

    /// `decided` is the last height whose decision had been appended before this effect.
    fn sync(&mut self, name: LogName, decided: Height) -> Result<(), StoreError> {
        match (self, name) {
            (Self::Validator { wal, .. }, LogName::Wal) => wal.sync(),
            (Self::Validator { store, .. }, LogName::Payloads) => store.payloads.sync(),
            (Self::Validator { store, wal, .. }, _) => {
                store.decisions.sync().and_then(|()| wal.release(decided))
            }
            (Self::Proposer { log, .. }, _) => log.sync(),
        }
    }

    fn decided(&self) -> Height {
        match self {
            Self::Validator { machine, .. } => machine.progress().decided,
            Self::Proposer { .. } => 0,
        }
    }
}

impl Node {
    /// An error means that the disk has failed. The node must then stop, and send nothing more.
    pub fn handle(&mut self, event: Event, now: Time) -> Result<Vec<Action>, StoreError> {
        let mut actions: Vec<Action> = Vec::new();
        for event in self.fault_layer.ingress(event, now) {
            if !self.is_halted
                && self.fault_layer.receive(&event, self.machine.view(now), &mut actions)
            {
                self.deliver(event, now, &mut actions)?;
            }
        }
        Ok(actions)
    }

    fn deliver(
        &mut self,
        event: Event,
        now: Time,
        actions: &mut Vec<Action>,
    ) -> Result<(), StoreError> {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front().filter(|_| !self.is_halted) {
            let decided = self.machine.decided();
            let effects = self.machine.handle(event, now).inspect_err(|_| self.is_halted = true)?;
            self.perform(effects, decided, now, actions)?;
            events.extend(self.fault_layer.take_injected());
        }
        Ok(())
    }

    /// Gives a proposer valid transactions. They are durable once this returns `Ok(Ok(_))`.
    pub fn submit(
        &mut self,
        transactions: Vec<Transaction>,
        now: Time,
    ) -> Result<Result<Vec<Action>, Full>, StoreError> {
        let effects = match &mut self.machine {
            Machine::Proposer { machine, .. } if !self.is_halted => {
                machine.submit(transactions, now)
            }
            _ => Err(Full),
        };
        let Ok(effects) = effects else { return Ok(Err(Full)) };
        let mut actions: Vec<Action> = Vec::new();
        self.perform(effects, 0, now, &mut actions)?;
        Ok(Ok(actions))
    }

    fn perform(
        &mut self,
        effects: Vec<Effect>,
        decided: Height,
        now: Time,
        actions: &mut Vec<Action>,
    ) -> Result<(), StoreError> {
        // A message that is only being sent again is no crash point.
        let mut is_new = false;
        for effect in effects {
            let point =
                self.point_of(&effect).filter(|_| is_new || matches!(effect, Effect::Append(_)));
            let crash = self.armed.filter(|crash| point.is_some() && crash.after == point);
            is_new = match &effect {
                Effect::Append(Record::Wal(entry)) => matches!(entry.event, WalEvent::Signed(_)),
                Effect::Append(Record::Proposer(ProposerRecord::Cut { .. })) => true,
                Effect::Send { .. } => false,
                _ => is_new,
            };
            // If this fails, the machine is ahead of the disk, and must never be heard from again.
            self.is_halted = true;
            match effect {
                Effect::Send { to, message } => {
                    self.fault_layer.send(to, message, self.machine.view(now), actions)
                }
                Effect::Append(record) => self.machine.append(record, now)?,
                Effect::Sync(log) => self.machine.sync(log, decided)?,
                Effect::Check(payload) => actions.push(Action::Check(payload)),
                Effect::Finalize(ordered) => actions.push(Action::Finalize(ordered)),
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

    fn point_of(&self, effect: &Effect) -> Option<CrashPoint> {
        let me = self.fault_layer.identity.name;
        match effect {
            Effect::Send { message: Message::Consensus(message), .. } => match message.author()? {
                (by, _) if Some(by) != me.as_validator() => None,
                (_, Step::Propose) => Some(CrashPoint::Proposal),
                (_, Step::Prevote) => Some(CrashPoint::Prevote),
                (_, Step::Precommit) => Some(CrashPoint::Precommit),
            },
            Effect::Send { message: Message::Payload(_), .. } if !me.is_validator() => {
                Some(CrashPoint::Payload)
            }
            Effect::Append(Record::Payload(PayloadRecord::Held(_))) => Some(CrashPoint::Payload),
            Effect::Append(Record::Decision(..)) => Some(CrashPoint::Decision),
            _ => None,
        }
    }

    /// Makes the node crash when it next passes `crash.after`.
    pub fn arm(&mut self, crash: Crash) {
        self.armed = Some(crash);
    }

    /// Replaces the faults in force. They must have passed [`Faults::check`].
    pub fn set_faults(&mut self, faults: &Faults, now: Time) -> Result<Vec<Action>, StoreError> {
        let mut actions: Vec<Action> = Vec::new();
        let before = self.fault_layer.set_faults(faults);
        let lifted =
            before.iter().filter(|key| !faults.blocked.contains(key)).map(|key| (*key, false));
        for (key, is_blocked) in lifted.chain(faults.blocked.iter().map(|key| (*key, true))) {
            let decided = self.machine.decided();
            if let Machine::Validator { machine, store, .. } = &mut self.machine
                && !self.is_halted
            {
                let effects =
                    machine.handle(validator::Input::Block { key, is_blocked }, now, &**store);
                store.check().inspect_err(|_| self.is_halted = true)?;
                self.perform(effects, decided, now, &mut actions)?;
            }
        }
        Ok(actions)
    }

    /// When the host must give [`Event::Tick`], unless another event comes first.
    pub fn deadline(&self) -> Option<Time> {
        let own = match &self.machine {
            Machine::Validator { machine, .. } => machine.deadline(),
            Machine::Proposer { machine, .. } => machine.deadline(),
        };
        (!self.is_halted).then(|| self.fault_layer.deadline().map_or(own, |other| own.min(other)))
    }

    pub fn store(&self) -> Option<&Arc<Store>> {
        match &self.machine {
            Machine::Validator { store, .. } => Some(store),
            Machine::Proposer { .. } => None,
        }
    }

    pub fn is_pending(&self, id: &PayloadId) -> bool {
        matches!(&self.machine, Machine::Validator { machine, .. } if machine.is_pending(id))
    }
}
