//! How a validator takes its peers' snapshot in the place of the heights that they have pruned.
//!
//! It learns the epochs as a light client does, since it cannot read the heights between them. The
//! host stores the snapshot first, and only then does the validator move on to its height.

use std::sync::Arc;

use super::{Validator, context::InputContext};
use crate::{
    crypto::PayloadId,
    effect::{Effect, Fetched, Job, Note, Record, Refusal},
    epochs::Epochs,
    gossip::Chunk,
    snapshot_fetch::{Extent, SnapshotFetch},
    types::{Decision, Height, NodeName, SnapshotBase, SnapshotOffer, Tuning, Vouched},
    verifier::Verifier,
};

pub struct StateSync {
    pub fetch: SnapshotFetch,
    /// The epochs, if peers have proved later ones than this validator has decided.
    later_epochs: Option<Epochs>,
    /// What the host is storing. No height goes to the finalizer meanwhile.
    pub installing: Option<Arc<Fetched>>,
}

impl StateSync {
    pub fn new(verifier: Verifier, tuning: Arc<Tuning>) -> Self {
        let fetch = SnapshotFetch::new(verifier, tuning, Extent::Whole);
        Self { fetch, later_epochs: None, installing: None }
    }
}

impl Validator {
    pub(super) fn fetch_snapshot(&mut self, context: &mut InputContext) {
        let (StateSync { fetch, later_epochs, installing }, own) =
            (&mut self.state_sync, self.algorithm.epochs());
        later_epochs.take_if(|it| it.latest().number <= own.latest().number);
        if self.signer.genesis().snapshot_interval.is_some() && installing.is_none() {
            let epochs = later_epochs.as_ref().unwrap_or(own);
            for (peer, request) in fetch.poll(self.finalizing, epochs, &self.links, context.now) {
                context.out.send(vec![peer], request);
            }
        }
    }

    pub(super) fn receive_epochs(
        &mut self,
        from: NodeName,
        proofs: Vec<Decision>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let StateSync { fetch, later_epochs, .. } = &mut self.state_sync;
        if !fetch.take_answer(from) {
            return Ok(());
        }
        let epochs = later_epochs.get_or_insert_with(|| self.algorithm.epochs().clone());
        for proof in proofs {
            if epochs.adopted_by(&proof.value).is_some() {
                self.signer.verifier.decision(&proof, epochs)?;
                epochs.follow(&proof.value);
                context.out.append(Record::Adoption(proof));
                fetch.ask_again(context.now);
            }
        }
        Ok(())
    }

    pub(super) fn receive_snapshot(
        &mut self,
        from: NodeName,
        offer: SnapshotOffer,
    ) -> Result<(), Refusal> {
        let StateSync { fetch, later_epochs, .. } = &mut self.state_sync;
        fetch.receive_offer(from, offer, later_epochs.as_ref().unwrap_or(self.algorithm.epochs()))
    }

    pub(super) fn receive_chunk(
        &mut self,
        from: NodeName,
        chunk: Chunk,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let fetched = self.state_sync.fetch.receive_chunk(from, chunk, context.now)?;
        if let Some(fetched) = fetched.filter(|it| it.chain.height > self.finalizing).map(Arc::new)
        {
            self.state_sync.installing = Some(fetched.clone());
            context.out.push(Effect::Delegate(Job::Install(fetched)));
        }
        Ok(())
    }

    /// Moves on to the snapshot that the host has stored. Only its finalizer may have been behind.
    pub(super) fn installed(&mut self, context: &mut InputContext) {
        let Some(fetched) = self.state_sync.installing.take() else { return };
        let (Fetched { offer, chain, .. }, height) = (&*fetched, fetched.chain.height);
        let id = offer.manifest.id();
        self.snapshots.hold(id);
        self.snapshots.note_vouched(Some(Vouched { id, at: offer.proof.height() }));
        self.skip_finalizing(height);
        context.out.note(Note::StateSynced);
        if height <= self.algorithm.decided_height() {
            return;
        }
        let pending: Vec<PayloadId> = self.algorithm.pending().iter().copied().collect();
        self.algorithm.resume(&SnapshotBase { chain: chain.clone(), commit: offer.commit.clone() });
        let mut ordered: Vec<PayloadId> = self.pool.waiting().map(|(id, _)| id).collect();
        ordered.retain(|id| match pending.binary_search(id) {
            Ok(_) => !self.is_pending(id),
            Err(_) => self.algorithm.is_spent(id, context.archive),
        });
        ordered.iter().for_each(|id| drop(self.pool.take(id)));
        self.leave_height(height, context.now);
        self.drop_outdated_change();
        self.prune_payloads(&ordered, context);
        self.mark(context);
    }

    /// Takes every height up to `height` for finalized.
    pub(super) fn skip_finalizing(&mut self, height: Height) {
        self.algorithm.skip_finalizing(height);
        self.pool.forget_missing(height);
        self.opening.skip_through(height);
        (self.finalizing, self.finalized) = (height, height);
    }
}
