//! Opens a node on what its disk holds. A first start is a recovery from nothing.

use std::sync::Arc;

use amp::{
    effect::{Note, Time},
    proposer::Proposer,
    types::{Broadcast, Decision, Height, ProposerId, ProposerRecord, Tuning},
    validator::Validator,
};

use super::{
    Node,
    executor::Executor,
    fault_layer::FaultLayer,
    proposer::{ProposerNode, ProposerRole},
    resumption::Resumption,
    validator::{ValidatorNode, ValidatorRole},
};
use crate::{
    adversary::CpuTime,
    identity::Identity,
    service::OpenService,
    store::{self, Disk, Log, PROPOSER, STARTS, Start, Store, StoreError, Wal, log::Entry},
};

/// All that opening a node takes, besides its identity.
pub struct Setup {
    pub disk: Disk,
    pub tuning: Arc<Tuning>,
    pub seed: u64,
    pub cpu_time: CpuTime,
    pub index_transactions: bool,
    /// What follows a validator's state for its clients, if the host serves any.
    pub service: Option<OpenService>,
}

/// Where the logs stand after recovery, in the terms of [`Start`].
struct Recovered {
    decided: Height,
    payloads_offset: u64,
    signed_offset: u64,
}

/// Opens the store, and an executor at the height of the snapshot that the validator starts from.
fn open_store(
    identity: &Identity,
    setup: &Setup,
) -> Result<(Arc<Store>, Executor, Resumption), StoreError> {
    let genesis = identity.verifier.genesis();
    let store = Arc::new(Store::recover(&setup.disk, genesis, setup.index_transactions)?);
    let mut executor = Executor::new(identity, &setup.tuning, store.clone());
    let resumption = Resumption::find(&setup.disk, &store, &mut executor)?;
    Ok((store, executor, resumption))
}

/// Runs the heights after `start` again. Those up to it are only indexed.
fn replay(
    store: &Store,
    (machine, executor): (&mut Validator, &mut Executor),
    start: Height,
    now: Time,
) -> Result<(), StoreError> {
    let mut logged = store.blocks.reader();
    let mut next_block = logged.next().transpose()?;
    while let Some(Entry { offset, record, .. }) =
        next_block.take_if(|it| it.record.height <= start)
    {
        store.index_block(&record, offset)?;
        store.index_ordered(record.height, &record.payloads, now)?;
        next_block = logged.next().transpose()?;
    }
    let decisions = store.decisions.reader_from(store.decisions.place_of(start + 1).base);
    let is_past = |entry: &Entry<Decision>| start > 0 && entry.record.height() <= start;
    for (entry, height) in
        decisions.skip_while(|it| it.as_ref().is_ok_and(is_past)).zip(start + 1..)
    {
        let entry = entry?;
        if entry.record.height() != height {
            return Err(store
                .decisions
                .damaged(entry.offset, format!("height {height} is missing")));
        }
        let (ordered, ready) = machine.restore_decision(&entry.record, store);
        store.index_ordered(height, &ordered, now)?;
        match ready.map(|ready| (ready, next_block.take())) {
            Some((ready, Some(block))) => {
                executor.replay(ready, (&block, logged.offset))?;
                next_block = logged.next().transpose()?;
            }
            Some((ready, None)) => drop(executor.finalize(ready, now)?),
            None => {}
        }
    }
    // A power loss can take a block's payloads and leave the block. It is finalized again.
    next_block.map_or(Ok(()), |block| store.blocks.truncate(block.offset))
}

impl ValidatorNode {
    /// Goes on from the latest snapshot, and replays the heights after it. That rebuilds the
    /// application's state and the indexes. The host may run the executor on another thread.
    pub fn open(
        identity: Identity,
        setup: &Setup,
        now: Time,
    ) -> Result<(Self, Executor), StoreError> {
        let mut opened = open_store(&identity, setup)?;
        let damaged: u64 = opened.2.damaged;
        if opened.2.base.is_none() && !opened.0.goes_on_from(0) {
            tracing::warn!(
                "no snapshot is left for the pruned logs; fetching the chain from peers"
            );
            drop(opened);
            store::wipe(&setup.disk, now)?;
            opened = open_store(&identity, setup)?;
        }
        let (store, mut executor, resumption) = opened;
        executor.serve(setup.service.clone())?;
        let mut machine = Validator::new(identity.name, identity.signer(), setup.tuning.clone());
        resumption.base.iter().for_each(|base| machine.restore_snapshot(base, &resumption.held));
        replay(&store, (&mut machine, &mut executor), resumption.height(), now)?;
        if let Some(id) = executor.take_snapshot().map_or(Ok(None), |it| it.write(now))? {
            machine.restore_taken(id);
        }
        for entry in store.payloads.reader() {
            machine.restore_payload(&entry?.record, &*store);
        }
        for entry in store.evidence.reader() {
            machine.restore_evidence(&entry?.record);
        }
        let decided = machine.progress().decided;
        let wal = Wal::recover(&setup.disk, decided, |entry| machine.restore_wal(entry))?;
        machine.restore_silence(wal.signed().place_of(0).after);
        store.check()?;
        let recovered = Recovered {
            decided,
            payloads_offset: store.payloads.length(),
            signed_offset: wal.signed().length(),
        };
        // The auditor would take a start for the owner of whatever later fills a part that is lost.
        store.payloads.sync()?;
        record_start(recovered, &identity, setup, now)?;
        let mut role =
            ValidatorRole::new(machine, store, wal, executor.latest(), setup.tuning.clone());
        role.finish_mark(now)?;
        let mut node = Self::new(role, identity, setup);
        node.fault_layer.counters.note_many(Note::Resumed, resumption.base.is_some().into());
        node.fault_layer.counters.note_many(Note::DamagedSnapshot, damaged);
        Ok((node, executor))
    }
}

impl ProposerNode {
    pub fn open(identity: Identity, setup: &Setup, now: Time) -> Result<Self, StoreError> {
        let Identity { name, key, verifier, .. } = identity.clone();
        let mut machine =
            Proposer::new(ProposerId(name.index), key, verifier, setup.tuning.clone());
        // After a crash, a segment may begin with records that rest on the one before.
        let mut has_begun = !store::is_pruned(&setup.disk);
        let log = Log::recover(&setup.disk, &PROPOSER, |entry| {
            has_begun |= matches!(entry.record, ProposerRecord::Carried(_));
            if !has_begun {
                return Ok(());
            }
            machine.restore(entry.record).map_err(|cause| StoreError::Damaged {
                path: setup.disk.path(PROPOSER.0),
                offset: entry.offset,
                cause: cause.to_string(),
            })
        })?;
        if !has_begun {
            return Err(log.damaged(0, "the log is pruned, and does not say what came before"));
        }
        let recovered = Recovered { decided: 0, payloads_offset: log.length(), signed_offset: 0 };
        record_start(recovered, &identity, setup, now)?;
        Ok(Self::new(ProposerRole::new(machine, log, &setup.tuning), identity, setup))
    }
}

impl<R> Node<R> {
    fn new(role: R, identity: Identity, setup: &Setup) -> Self {
        let mut fault_layer = FaultLayer::new(identity, setup.seed, setup.cpu_time);
        let repairs = setup.disk.take_repairs();
        (0..repairs.torn_tails).for_each(|_| fault_layer.counters.note(Note::TornLog));
        (0..repairs.zeroed_sectors).for_each(|_| fault_layer.counters.note(Note::ZeroedLog));
        Self { role, fault_layer, armed: None, is_halted: false, pid: std::process::id() }
    }
}

/// It is synced before the node does anything, so that no record of this incarnation is taken for
/// the last one's.
fn record_start(
    Recovered { decided, payloads_offset, signed_offset }: Recovered,
    identity: &Identity,
    setup: &Setup,
    now: Time,
) -> Result<(), StoreError> {
    let start = Start {
        chain: identity.verifier.genesis().chain_id,
        quota: setup.tuning.quota as u64,
        ageing: setup.tuning.ageing,
        is_reliable: setup.tuning.broadcast == Broadcast::Reliable,
        decided,
        payloads_offset,
        signed_offset,
    };
    let log = Log::recover(&setup.disk, &STARTS, |_| Ok(()))?;
    log.append(&start, now)?;
    log.sync()
}
