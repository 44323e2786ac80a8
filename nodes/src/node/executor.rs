//! Finalizes decided heights into the finalized log. It shares only the store with consensus.

use std::{num::NonZeroU64, sync::Arc};

use amp::{
    app::Json,
    codec,
    crypto::Hash,
    effect::{Fetched, Ordered, Time},
    finalizer::{Finalizer, Frozen},
    types::{Block, Height, Manifest, Payload, SnapshotBase, SnapshotId, SnapshotOffer, Tuning},
};

use crate::{
    identity::Identity,
    limits,
    service::OpenService,
    store::{Milestone, Store, StoreError, log::Entry},
};

/// The last finalized block, with totals since height 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Finalized {
    pub height: Height,
    pub hash: Hash,
    pub total_payloads: u64,
    /// Transactions that ran, and the bytes of all payloads.
    pub total_txs: u64,
    pub total_bytes: u64,
}

pub struct Executor {
    finalizer: Finalizer,
    store: Arc<Store>,
    latest: Finalized,
    retain: Option<NonZeroU64>,
    unwritten: Option<UnwrittenSnapshot>,
    /// Each snapshot has a clone until it is written.
    backlog: Arc<()>,
    service: Option<OpenService>,
}

/// What a snapshot has of [`Finalized`]: the payloads, the transactions and the bytes.
type Totals = [u64; 3];

/// The state after a height, which the host writes on another thread than the executor's.
pub struct UnwrittenSnapshot {
    base: Arc<SnapshotBase>,
    totals: Totals,
    frozen: Frozen,
    /// Where the height's block ends in its log.
    blocks: u64,
    store: Arc<Store>,
    service: Option<OpenService>,
    _backlog: Arc<()>,
}

impl UnwrittenSnapshot {
    /// One that no peer would take is left out, so that nothing is pruned behind it.
    pub fn write(self, now: Time) -> Result<Option<SnapshotId>, StoreError> {
        let (SnapshotBase { chain, commit }, blocks) = (&*self.base, self.blocks);
        let mut body: Vec<u8> = codec::encode(chain);
        let chain_bytes = body.len();
        codec::encode_into(&self.totals, &mut body);
        self.frozen.encode_into(&mut body);
        let manifest = Manifest::of(chain.height, chain_bytes, &body);
        if !manifest.is_within_limits() {
            tracing::warn!(
                height = chain.height,
                bytes = body.len(),
                "the state is too large for a snapshot"
            );
            return Ok(None);
        }
        // A restart from this snapshot will not show the service the blocks before it.
        self.service.iter().try_for_each(|it| it.save(self.store.oldest_height()))?;
        let id = manifest.id();
        self.store.write_snapshot((manifest, commit.clone()), &body, now)?;
        self.store.append_milestone(Milestone::Taken { id, blocks }, now).map(|()| Some(id))
    }
}

impl Executor {
    pub(super) fn new(identity: &Identity, tuning: &Tuning, store: Arc<Store>) -> Self {
        let latest = Finalized {
            height: 0,
            hash: Hash::ZERO,
            total_payloads: 0,
            total_txs: 0,
            total_bytes: 0,
        };
        let finalizer = Finalizer::under(identity.verifier.genesis(), identity.app.clone());
        let (retain, backlog) = (tuning.retain, Arc::default());
        Self { finalizer, store, latest, retain, unwritten: None, backlog, service: None }
    }

    /// Shows `service` the state as it is now, and after each later block.
    pub(super) fn serve(&mut self, service: Option<OpenService>) -> Result<(), StoreError> {
        self.service = service;
        self.show_state()
    }

    fn show_state(&self) -> Result<(), StoreError> {
        self.service.iter().try_for_each(|service| service.follow(self.finalizer.state()))
    }

    /// Goes on from the body of a snapshot, or says why the application cannot.
    pub(super) fn resume(&mut self, manifest: &Manifest, body: &[u8]) -> Result<(), String> {
        let own = body.get(manifest.chain_bytes as usize..).unwrap_or_default();
        let (totals, frozen) = own.split_at_checked(size_of::<Totals>()).unwrap_or_default();
        let [total_payloads, total_txs, total_bytes] =
            codec::decode::<Totals>(totals).map_err(|it| it.to_string())?;
        let (height, resumed) = (manifest.height, self.finalizer.resume(frozen));
        let hash = resumed.map_err(|cause| {
            format!("the application cannot restore the snapshot of height {height}: {cause}")
        })?;
        self.latest = Finalized { height, hash, total_payloads, total_txs, total_bytes };
        Ok(())
    }

    /// Takes a snapshot from peers for the last finalized height.
    pub fn install(&mut self, fetched: &Fetched, now: Time) -> Result<Finalized, StoreError> {
        let (SnapshotOffer { manifest, commit, .. }, blocks) =
            (&fetched.offer, self.store.blocks.length());
        self.resume(manifest, &fetched.body).map_err(|it| self.store.blocks.damaged(blocks, it))?;
        self.store.install_snapshot((manifest.clone(), commit.clone()), &fetched.body, now)?;
        self.show_state()?;
        Ok(self.latest)
    }

    /// The snapshot that the last height to have one is still waiting for.
    pub fn take_snapshot(&mut self) -> Option<UnwrittenSnapshot> {
        self.unwritten.take()
    }

    /// Copies the state, if the height that has just run, and ends at `blocks`, has a snapshot.
    fn freeze(&mut self, base: Option<Arc<SnapshotBase>>, blocks: u64) {
        let has_room = Arc::strong_count(&self.backlog) <= limits::UNWRITTEN_SNAPSHOTS;
        if let Some(base) = base.filter(|_| has_room)
            && let Some(frozen) = self.finalizer.freeze()
        {
            let totals =
                [self.latest.total_payloads, self.latest.total_txs, self.latest.total_bytes];
            let (store, _backlog) = (self.store.clone(), self.backlog.clone());
            let service = self.service.clone();
            self.unwritten =
                Some(UnwrittenSnapshot { base, totals, frozen, blocks, store, service, _backlog });
        }
    }

    /// The block is not synced: a restart derives it again from the decisions, which are.
    pub fn finalize(&mut self, ordered: Ordered, now: Time) -> Result<Finalized, StoreError> {
        if !ordered.keys.is_empty() {
            self.store.sync_shares()?;
        }
        let (snapshot, blocks) = (ordered.snapshot.clone(), &self.store.clone().blocks);
        let block = self.execute(ordered)?;
        let offset = self.store.blocks.append(&block, now)?;
        self.store.index_block(&block, offset)?;
        let is_due = |retain: NonZeroU64| blocks.is_due_to_roll(block.height, retain.get());
        if snapshot.is_some() && self.retain.is_some_and(is_due) {
            blocks.roll(block.height)?;
        }
        self.freeze(snapshot, blocks.length());
        Ok(self.latest)
    }

    /// Executes a height that is in the finalized log already, and checks that it comes out alike.
    pub(super) fn replay(
        &mut self,
        ordered: Ordered,
        (logged, end): (&Entry<Block>, u64),
    ) -> Result<(), StoreError> {
        let snapshot = ordered.snapshot.clone();
        let block = self.execute(ordered)?;
        if block != logged.record {
            let cause = format!("height {} now executes to another block", block.height);
            return Err(self.store.blocks.damaged(logged.offset, cause));
        }
        self.freeze(snapshot, end);
        self.store.index_block(&block, logged.offset)
    }

    fn execute(&mut self, ordered: Ordered) -> Result<Block, StoreError> {
        let read = |id| {
            let lost = || self.store.payloads.damaged(0, format!("payload {id} has gone"));
            self.store.take_payload(id)?.ok_or_else(lost)
        };
        let payloads: Vec<Payload> = ordered.payloads.iter().map(read).collect::<Result<_, _>>()?;
        let (block, hash) = self.finalizer.finalize(ordered, &payloads);
        (self.latest.height, self.latest.hash) = (block.height, hash);
        self.latest.total_payloads += payloads.len() as u64;
        self.latest.total_txs += block.receipts.iter().filter(|it| it.status.ran()).count() as u64;
        self.latest.total_bytes += payloads.iter().map(|it| it.body.len() as u64).sum::<u64>();
        self.show_state().map(|()| block)
    }

    pub fn latest(&self) -> Finalized {
        self.latest
    }

    /// What the application holds for an account, with the height as of which it does.
    pub fn account(&self, name: &str) -> Option<Json> {
        let mut account = self.finalizer.account(name)?;
        if let Some(fields) = account.as_object_mut() {
            fields.entry("height").or_insert(self.latest.height.into());
        }
        Some(account)
    }
}
