//! A validator's machine with its logs, and the answers of its workers.

use std::sync::Arc;

use amp::{
    crypto::{PayloadId, PublicKey, Signed},
    effect::{Effect, Job, Log, Note, Record, Time},
    epochs::{ChangeError, Epoch},
    gossip::Message,
    sealing::OpeningResult,
    types::{
        Change, Height, NodeName, Payload, PayloadRecord, SnapshotId, Step, Tuning, ValidatorId,
        WalEvent,
    },
    validator::{Input, Validator},
};

use super::{
    Node,
    consensus_view::ConsensusView,
    event::{Action, Event},
    executor::Finalized,
    role::{MachineView, NodeRole},
    status::{Status, ValidatorStatus},
    validators_view::{EpochQuery, ValidatorsView},
};
use crate::{
    faults::CrashPoint,
    store::{Audited, Store, StoreError, Wal},
};

pub type ValidatorNode = Node<ValidatorRole>;

pub struct ValidatorRole {
    machine: Validator,
    store: Arc<Store>,
    wal: Wal,
    finalized: Finalized,
    /// When that height came back from the finalizer, or else when the first input came.
    finalized_at: Option<Time>,
    /// The last height whose decision had been appended before the input whose effects are being
    /// performed.
    decided_before_input: Height,
    /// The last height that `decisions.log` has come to.
    logged: Height,
    tuning: Arc<Tuning>,
    /// Whether the last input came long after the last block.
    is_idle: bool,
    audited: Audited,
    /// The segments that it has deleted.
    pruned: u64,
}

/// A worker's answer to a [`Job`].
#[derive(Clone, Debug)]
pub enum JobResult {
    Checked {
        payload: Payload,
        is_valid: bool,
    },
    Opening(OpeningResult),
    Finalized(Finalized),
    Installed(Finalized),
    /// What [`Executor::take_snapshot`](super::Executor::take_snapshot) gave has been written.
    Snapshot(SnapshotId),
}

impl ValidatorNode {
    /// Like [`Node::handle`]. No fault stands between a worker and the machine.
    pub fn handle_result(
        &mut self,
        result: JobResult,
        now: Time,
    ) -> Result<Vec<Action<Job>>, StoreError> {
        let arrived = self.fault_layer.take_arrived(now);
        let mut actions = self.receive(arrived, now)?;
        self.deliver(|role| role.handle_result(result, now), now, &mut actions)?;
        Ok(actions)
    }

    /// Takes the operator's change, or says why not.
    pub fn open_change(
        &mut self,
        change: Signed<Change>,
        now: Time,
    ) -> Result<Result<Vec<Action<Job>>, ChangeError>, StoreError> {
        if let Err(cause) = self.role.machine.check_change(&change) {
            return Ok(Err(cause));
        }
        let mut actions: Vec<Action<Job>> = Vec::new();
        self.deliver(|role| role.input(Input::Change(change.into()), now), now, &mut actions)?;
        Ok(Ok(actions))
    }

    pub fn epoch_at(&self, height: Height) -> Arc<Epoch> {
        self.role.machine.epochs().at(height).clone()
    }

    pub fn validators_view(&self, query: EpochQuery) -> Result<ValidatorsView, String> {
        let machine = &self.role.machine;
        ValidatorsView::find(query, machine.epochs(), machine.progress().decided)
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.role.store
    }

    pub fn is_pending(&self, id: &PayloadId) -> bool {
        self.role.machine.is_pending(id)
    }

    pub fn consensus_view(&self, now: Time) -> ConsensusView {
        let ValidatorRole { machine, finalized, finalized_at, .. } = &self.role;
        let (identity, progress) = (&self.fault_layer.identity, machine.progress());
        let epoch = machine.epochs().at(progress.height);
        let finalized = (finalized.height, now.saturating_sub(finalized_at.unwrap_or(now)));
        ConsensusView::new(identity.name, progress, machine.round_state(now), epoch, finalized)
    }
}

impl ValidatorRole {
    pub(super) fn new(
        machine: Validator,
        store: Arc<Store>,
        wal: Wal,
        finalized: Finalized,
        tuning: Arc<Tuning>,
    ) -> Self {
        Self {
            decided_before_input: machine.progress().decided,
            logged: store.recovered_height(),
            machine,
            store,
            wal,
            finalized,
            finalized_at: None,
            tuning,
            is_idle: false,
            audited: Audited::default(),
            pruned: 0,
        }
    }

    /// Finishes what a crash may have cut short: the move to a fetched snapshot, or a mark.
    pub(super) fn finish_mark(&mut self, now: Time) -> Result<(), StoreError> {
        let (decided, waiting) = (self.machine.progress().decided, self.machine.waiting_payloads());
        match self.logged < decided {
            true => self.mark(decided, waiting, now),
            false => waiting.into_iter().try_for_each(|it| self.store.carry(it, Height::MAX, now)),
        }
    }

    fn mark(
        &mut self,
        height: Height,
        waiting: Vec<(PayloadId, Option<Height>)>,
        now: Time,
    ) -> Result<(), StoreError> {
        let (store, has_skipped) =
            (&self.store, std::mem::replace(&mut self.logged, height) < height);
        // The other logs must not begin a segment after a height that a power loss can undo.
        store.decisions.sync()?;
        if has_skipped
            || self.tuning.retain.is_some_and(|it| store.decisions.is_due_to_roll(height, it.get()))
        {
            self.wal.roll(height)?;
            store.roll(height)?;
        }
        self.wal.signed().sync()?;
        store.mark(height, self.wal.signed().length(), now)?;
        waiting.into_iter().try_for_each(|it| store.carry(it, Height::MAX, now))
    }

    fn prune(&mut self, through: Height) -> Result<(), StoreError> {
        let Audited { height, offsets } = self.audited;
        let count = self.store.prune(through, &self.audited)?;
        self.pruned +=
            (count + self.wal.signed().prune(through.min(height), offsets.signed)?) as u64;
        Ok(())
    }

    fn input(&mut self, input: Input, now: Time) -> Result<Vec<Effect>, StoreError> {
        self.decided_before_input = self.machine.progress().decided;
        let waited = now.saturating_sub(*self.finalized_at.get_or_insert(now));
        self.is_idle = self.tuning.idle_block_time.is_some_and(|it| waited >= it / 2);
        let effects = self.machine.handle(input, now, &*self.store);
        self.store.check().map(|()| effects)
    }

    fn handle_result(&mut self, result: JobResult, now: Time) -> Result<Vec<Effect>, StoreError> {
        let input = match result {
            JobResult::Checked { payload, is_valid } => Input::Checked { payload, is_valid },
            JobResult::Opening(result) => Input::Opening(result),
            JobResult::Finalized(latest) => {
                (self.finalized, self.finalized_at) = (latest, Some(now));
                Input::Finalized(latest.height)
            }
            JobResult::Installed(latest) => {
                (self.finalized, self.finalized_at) = (latest, Some(now));
                Input::Installed
            }
            JobResult::Snapshot(id) => Input::Snapshot(id),
        };
        self.input(input, now)
    }
}

impl NodeRole for ValidatorRole {
    type Record = Record;
    type Log = Log;
    type Job = Job;

    fn handle(&mut self, event: Event, now: Time) -> Result<Vec<Effect>, StoreError> {
        let input = match event {
            Event::Connected(peer) => Input::Connected(peer),
            Event::Disconnected(peer) => Input::Disconnected(peer),
            Event::Received(from, message, _) => Input::Message(from, message),
            Event::Tick => Input::Tick,
        };
        self.input(input, now)
    }

    fn block(
        &mut self,
        key: PublicKey,
        is_blocked: bool,
        now: Time,
    ) -> Result<Vec<Effect>, StoreError> {
        self.input(Input::Block { key, is_blocked }, now)
    }

    fn set_clock_skew(&mut self, skew_ms: i64) {
        self.machine.set_clock_skew(skew_ms);
    }

    fn set_awake(&mut self, stays_awake: bool) {
        self.machine.set_awake(stays_awake);
    }

    fn set_audited(&mut self, audited: Audited) {
        self.audited = audited;
    }

    fn append(&mut self, record: Record, now: Time) -> Result<(), StoreError> {
        let Self { store, wal, .. } = self;
        match record {
            Record::Wal(entry) => wal.append(&entry, now),
            Record::Payload(record) => store.append_payload(&record, now)?,
            Record::Decision(decision, ordered) => {
                store.append_decision(&decision, &ordered, now)?;
                self.logged = decision.height();
            }
            Record::Adoption(decision) => store.append_adoption(&decision, now)?,
            Record::Mark { height, waiting } => self.mark(height, waiting, now)?,
            Record::Revived(id) => store.carry((id, None), Height::MAX, now)?,
            Record::Prune(through) => self.prune(through)?,
            Record::DropSnapshot(height) => store.drop_snapshot(height)?,
            Record::Shares(record) => store.append_shares(&record, now)?,
            Record::Evidence(evidence) => {
                tracing::warn!(accused = %evidence.accused(), kind = evidence.kind(), "evidence of misbehaviour");
                store.evidence.append(&evidence, now)?;
                store.evidence.sync()?;
            }
        }
        Ok(())
    }

    fn sync(&mut self, log: Log) -> Result<(), StoreError> {
        let Self { store, wal, decided_before_input, is_idle, .. } = self;
        match log {
            Log::Wal => wal.sync(),
            Log::Payloads => store.payloads.sync(),
            Log::Decisions => {
                store.decisions.sync().and_then(|()| wal.release(*decided_before_input, *is_idle))
            }
        }
    }

    fn crash_point(effect: &Effect, me: NodeName) -> Option<CrashPoint> {
        match effect {
            Effect::Send { message: Message::Consensus(message), .. } => match message.author()? {
                (by, _) if Some(by) != me.as_validator() => None,
                (_, Step::Propose) => Some(CrashPoint::Proposal),
                (_, Step::Prevote) => Some(CrashPoint::Prevote),
                (_, Step::Precommit) => Some(CrashPoint::Precommit),
            },
            Effect::Append(Record::Payload(PayloadRecord::Held(_))) => Some(CrashPoint::Payload),
            Effect::Append(Record::Decision(..)) => Some(CrashPoint::Decision),
            _ => None,
        }
    }

    fn precedes_new_message(record: &Record) -> Option<bool> {
        match record {
            Record::Wal(entry) => Some(matches!(entry.event, WalEvent::Signed(_))),
            _ => None,
        }
    }

    fn view(&self, now: Time) -> MachineView<'_> {
        let progress = self.machine.progress();
        MachineView {
            archive: Some(&*self.store),
            epochs: self.machine.epochs(),
            position: (progress.height, progress.round),
            now,
        }
    }

    fn deadline(&self) -> Time {
        self.machine.deadline()
    }

    fn decided(&self) -> Option<Height> {
        Some(self.machine.progress().decided)
    }

    fn report(&self, status: &mut Status) {
        let Self { machine, finalized, .. } = self;
        let progress = machine.progress();
        let (epochs, id) = (machine.epochs(), ValidatorId(status.name.index));
        let epoch = epochs.at(progress.decided + 1);
        status.counters.note_many(Note::Pruned, self.pruned);
        status.validator = Some(ValidatorStatus {
            height: progress.height,
            round: progress.round,
            step: progress.step.into(),
            epoch: epoch.number,
            power: epoch.validators.power(id),
            latest_epoch: epochs.latest().number,
            change_open: epochs.is_change_open(),
            decided_height: progress.decided,
            finalized_height: finalized.height,
            finalized_hash: finalized.hash,
            finalized_payloads: finalized.total_payloads,
            finalized_txs: finalized.total_txs,
            finalized_bytes: finalized.total_bytes,
            oldest_height: self.store.oldest_height(),
            snapshot_height: progress.snapshot,
            pending: progress.pending,
            syncing: progress.syncing,
            blocked: machine.blocked(),
        });
    }
}
