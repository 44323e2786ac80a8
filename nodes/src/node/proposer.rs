//! A proposer's machine with its log, and the transactions that clients give it.

use std::{convert::Infallible, num::NonZeroU64};

use amp::{
    crypto::PublicKey,
    effect::{Note, Time},
    gossip::Message,
    proposer::{Effect, Full, Input, Proposer, ProposerLog},
    types::{Height, NodeName, ProposerRecord, Transaction, Tuning},
};

use super::{
    Node,
    event::{Action, Event},
    role::{MachineView, NodeRole},
    status::{ProposerStatus, Status},
};
use crate::{
    faults::CrashPoint,
    store::{Audited, Log, StoreError},
};

pub type ProposerNode = Node<ProposerRole>;

pub struct ProposerRole {
    machine: Proposer,
    log: Log<ProposerRecord>,
    retain: Option<NonZeroU64>,
    audited: Audited,
    /// The segments that it has deleted.
    pruned: u64,
}

impl ProposerNode {
    /// Takes valid transactions. They are durable once this returns `Ok(Ok(_))`.
    pub fn submit(
        &mut self,
        transactions: Vec<Transaction>,
        now: Time,
    ) -> Result<Result<Vec<Action<Infallible>>, Full>, StoreError> {
        if self.is_halted {
            return Ok(Err(Full));
        }
        let Ok(effects) = self.role.machine.submit(transactions, now) else { return Ok(Err(Full)) };
        let mut actions: Vec<Action<Infallible>> = Vec::new();
        self.perform(effects, now, &mut actions)?;
        Ok(Ok(actions))
    }
}

impl ProposerRole {
    pub(super) fn new(machine: Proposer, log: Log<ProposerRecord>, tuning: &Tuning) -> Self {
        Self { machine, log, retain: tuning.retain, audited: Audited::default(), pruned: 0 }
    }
}

impl NodeRole for ProposerRole {
    type Record = ProposerRecord;
    type Log = ProposerLog;
    type Job = Infallible;

    fn handle(&mut self, event: Event, now: Time) -> Result<Vec<Effect>, StoreError> {
        let input = match event {
            Event::Connected(peer) => Input::Connected(peer),
            Event::Disconnected(peer) => Input::Disconnected(peer),
            Event::Received(from, message, _) => Input::Message(from, message),
            Event::Tick => Input::Tick,
        };
        Ok(self.machine.handle(input, now))
    }

    /// Any node's faults may name blocked keys, but a proposer admits no payloads.
    fn block(&mut self, _: PublicKey, _: bool, _: Time) -> Result<Vec<Effect>, StoreError> {
        Ok(Vec::new())
    }

    fn accept(&mut self, transactions: Vec<Transaction>, now: Time) -> Vec<Effect> {
        self.machine.submit(transactions, now).unwrap_or_default()
    }

    fn set_sends_whole(&mut self, sends_whole: bool) {
        self.machine.set_sends_whole(sends_whole);
    }

    fn set_audited(&mut self, audited: Audited) {
        self.audited = audited;
    }

    /// A segment begins with a summing-up. The auditor's offset is at one that is durable, so what
    /// lies before the segment of that one is needed by nobody.
    fn append(&mut self, record: ProposerRecord, now: Time) -> Result<(), StoreError> {
        if let ProposerRecord::Carried(state) = &record {
            self.log.sync()?;
            if self.retain.is_some_and(|it| self.log.is_due_to_roll(state.height, it.get())) {
                self.log.roll(state.height)?;
            }
            self.log.append(&record, now).and_then(|_| self.log.sync())?;
            let through = self.retain.map_or(0, |it| state.height.saturating_sub(it.get()));
            self.pruned += self.log.prune(through, self.audited.offsets.proposer)? as u64;
            return Ok(());
        }
        self.log.append(&record, now).map(drop)
    }

    fn sync(&mut self, _: ProposerLog) -> Result<(), StoreError> {
        self.log.sync()
    }

    fn crash_point(effect: &Effect, _: NodeName) -> Option<CrashPoint> {
        matches!(effect, Effect::Send { message: Message::Payload(_) | Message::Stripe(_), .. })
            .then_some(CrashPoint::Payload)
    }

    fn precedes_new_message(record: &ProposerRecord) -> Option<bool> {
        matches!(record, ProposerRecord::Cut { .. } | ProposerRecord::Renewed { .. })
            .then_some(true)
    }

    fn view(&self, now: Time) -> MachineView<'_> {
        let position = (self.decided().unwrap_or(0) + 1, 0);
        MachineView { archive: None, epochs: self.machine.epochs(), position, now }
    }

    fn deadline(&self) -> Time {
        self.machine.deadline()
    }

    fn decided(&self) -> Option<Height> {
        self.machine.progress().decided
    }

    fn report(&self, status: &mut Status) {
        status.counters.note_many(Note::Pruned, self.pruned);
        let progress = self.machine.progress();
        status.proposer = Some(ProposerStatus {
            followed_height: progress.decided,
            followed_epoch: self.machine.epochs().latest().number,
            accepted: progress.accepted,
            ordered: progress.ordered,
            queued: progress.queued,
            open_payloads: progress.open,
        });
    }
}
