//! Opens a node on what its disk holds. A first start is a recovery from nothing.

use std::sync::Arc;

use amp::{
    effect::{Note, Time},
    proposer::Proposer,
    types::{Broadcast, Height, ProposerId, Tuning},
    validator::Validator,
};

use super::{
    Node,
    executor::Executor,
    fault_layer::FaultLayer,
    proposer::{ProposerNode, ProposerRole},
    validator::{ValidatorNode, ValidatorRole},
};
use crate::{
    identity::Identity,
    store::{Disk, Log, PROPOSER, SIGNED, STARTS, Start, Store, StoreError, Wal},
};

/// All that opening a node takes, besides its identity.
pub struct Setup {
    pub disk: Disk,
    pub tuning: Arc<Tuning>,
    pub seed: u64,
    pub index_transactions: bool,
}

/// Where the logs stand after recovery, in the terms of [`Start`].
struct Recovered {
    decided: Height,
    payloads_offset: u64,
    signed_offset: u64,
}

impl ValidatorNode {
    /// Replays the whole chain, which rebuilds the application's state and the indexes. The host
    /// may run the executor on another thread.
    pub fn open(
        identity: Identity,
        setup: &Setup,
        now: Time,
    ) -> Result<(Self, Executor), StoreError> {
        let genesis = identity.verifier.genesis();
        let store = Arc::new(Store::recover(&setup.disk, genesis, setup.index_transactions)?);
        let mut machine = Validator::new(identity.name, identity.signer(), setup.tuning.clone());
        let mut executor = Executor::new(genesis, identity.app.clone(), store.clone());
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
        let wal = Wal::recover(&setup.disk, machine.progress().decided, |entry| {
            machine.restore_wal(entry)
        })?;
        store.check()?;
        let recovered = Recovered {
            decided: machine.progress().decided,
            payloads_offset: store.payloads.length(),
            signed_offset: Log::open(&setup.disk, &SIGNED)?.length(),
        };
        record_start(recovered, &identity, setup, now)?;
        let role = ValidatorRole::new(machine, store, wal, executor.latest());
        Ok((Self::new(role, identity, setup), executor))
    }
}

impl ProposerNode {
    pub fn open(identity: Identity, setup: &Setup, now: Time) -> Result<Self, StoreError> {
        let Identity { name, key, verifier, .. } = identity.clone();
        let mut machine =
            Proposer::new(ProposerId(name.index), key, verifier, setup.tuning.clone());
        let log = Log::recover(&setup.disk, &PROPOSER, |entry| {
            machine.restore(entry.record).map_err(|cause| StoreError::Damaged {
                path: setup.disk.path(PROPOSER.0),
                offset: entry.offset,
                cause: cause.to_string(),
            })
        })?;
        let recovered = Recovered { decided: 0, payloads_offset: log.length(), signed_offset: 0 };
        record_start(recovered, &identity, setup, now)?;
        Ok(Self::new(ProposerRole::new(machine, log), identity, setup))
    }
}

impl<R> Node<R> {
    fn new(role: R, identity: Identity, setup: &Setup) -> Self {
        let mut fault_layer = FaultLayer::new(identity, setup.seed);
        let repairs = setup.disk.take_repairs();
        (0..repairs.torn_tails).for_each(|_| fault_layer.counters.note(Note::TornLog));
        (0..repairs.zeroed_sectors).for_each(|_| fault_layer.counters.note(Note::ZeroedLog));
        Self { role, fault_layer, armed: None, is_halted: false }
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
