//! Opens a node on what its disk holds. A first start is a recovery from nothing.

use std::sync::Arc;

use amp::{
    effect::{Note, Time},
    proposer::Proposer,
    types::{Broadcast, ProposerId, Role},
    validator::Validator,
};

use super::{Executor, FaultLayer, Machine, Node, Setup};
use crate::{
    identity::Identity,
    store::{Log, PROPOSER, SIGNED, STARTS, Start, Store, StoreError, Wal},
};

impl Node {
    /// A validator comes with its executor, which the host may run on another thread.
    pub fn open(
        identity: Identity,
        setup: &Setup,
        now: Time,
    ) -> Result<(Self, Option<Executor>), StoreError> {
        let (machine, executor) = match identity.name.role {
            Role::Validator => {
                validator(&identity, setup, now).map(|(it, executor)| (it, Some(executor)))?
            }
            Role::Proposer => (proposer(&identity, setup)?, None),
        };
        record_start(&machine, &identity, setup, now)?;
        let (mut fault_layer, repairs) =
            (FaultLayer::new(identity, setup.seed), setup.disk.take_repairs());
        (0..repairs.torn_tails).for_each(|_| fault_layer.counters.note(Note::TornLog));
        (0..repairs.zeroed_sectors).for_each(|_| fault_layer.counters.note(Note::ZeroedLog));
        Ok((Self { machine, fault_layer, armed: None, is_halted: false }, executor))
    }
}

/// It is synced before the node does anything, so that no record of this incarnation is taken for
/// the last one's.
fn record_start(
    machine: &Machine,
    identity: &Identity,
    setup: &Setup,
    now: Time,
) -> Result<(), StoreError> {
    let (payloads_offset, signed_offset) = match machine {
        Machine::Validator { store, .. } => {
            (store.payloads.length(), Log::open(&setup.disk, &SIGNED)?.length())
        }
        Machine::Proposer { log, .. } => (log.length(), 0),
    };
    let start = Start {
        chain: identity.verifier.genesis().chain_id,
        quota: setup.tuning.quota as u64,
        ageing: setup.tuning.ageing,
        is_reliable: setup.tuning.broadcast == Broadcast::Reliable,
        decided: machine.decided(),
        payloads_offset,
        signed_offset,
    };
    let log = Log::recover(&setup.disk, &STARTS, |_| Ok(()))?;
    log.append(&start, now)?;
    log.sync()
}

/// Replays the whole chain, which rebuilds the application's state and the indexes.
fn validator(
    identity: &Identity,
    setup: &Setup,
    now: Time,
) -> Result<(Machine, Executor), StoreError> {
    let store = Arc::new(Store::recover(&setup.disk, setup.index_transactions)?);
    let mut machine =
        Box::new(Validator::new(identity.name, identity.signer(), setup.tuning.clone()));
    let protocol = identity.verifier.genesis().protocol;
    let mut executor = Executor::new(protocol, identity.app.clone(), store.clone());
    let mut logged = store.blocks.reader();
    for (entry, height) in store.decisions.reader().zip(1..) {
        let entry = entry?;
        if entry.record.height() != height {
            return Err(store
                .decisions
                .damaged(entry.offset, format!("height {height} is missing")));
        }
        let (ordered, ready) = machine.restore_decision(&entry.record, &*store);
        store.index_decision(height, entry.offset, &ordered)?;
        if let Some(ready) = ready {
            match logged.next().transpose()? {
                Some(block) => executor.replay(ready, &block)?,
                None => drop(executor.finalize(ready, now)?),
            }
        }
    }
    // A power loss can take a block's payloads and leave the block. It is finalized again.
    if let Some(block) = logged.next().transpose()? {
        store.blocks.truncate(block.offset)?;
    }
    for entry in store.payloads.reader() {
        machine.restore_payload(&entry?.record, &*store);
    }
    for entry in store.evidence.reader() {
        machine.restore_evidence(&entry?.record);
    }
    let wal =
        Wal::recover(&setup.disk, machine.progress().decided, |entry| machine.restore_wal(entry))?;
    store.check()?;
    Ok((Machine::Validator { machine, store, wal, finalized: executor.latest() }, executor))
}

fn proposer(identity: &Identity, setup: &Setup) -> Result<Machine, StoreError> {
    let Identity { name, key, verifier, .. } = identity.clone();
    let mut machine =
        Box::new(Proposer::new(ProposerId(name.index), key, verifier, setup.tuning.clone()));
    let log = Log::recover(&setup.disk, &PROPOSER, |entry| {
        machine.restore(entry.record).map_err(|cause| StoreError::Damaged {
            path: setup.disk.path(PROPOSER.0),
            offset: entry.offset,
            cause: cause.to_string(),
        })
    })?;
    Ok(Machine::Proposer { machine, log })
}
