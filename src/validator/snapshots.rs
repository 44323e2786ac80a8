//! The snapshots that a validator holds, which of them it can prove, and what it may forget.
//!
//! A validator prunes only behind a snapshot that it holds and that a decision has vouched for. So
//! it can always answer a peer, with the height that is asked for or with a snapshot past it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Validator, context::InputContext, pool::State};
use crate::{
    crypto::PayloadId,
    effect::{Record, Refusal},
    gossip::{Chunk, Message},
    limits,
    types::{EpochNumber, Height, NodeName, SnapshotId, SnapshotOffer, Vouched},
};

#[derive(Default)]
pub struct Snapshots {
    held: BTreeSet<SnapshotId>,
    /// The finalizer may be some way behind the decisions that vouch for its snapshots.
    vouched: VecDeque<Vouched>,
    /// The latest that is both.
    proved: Option<Vouched>,
    /// The one that each peer is fetching.
    lent: BTreeMap<NodeName, SnapshotId>,
}

impl Snapshots {
    pub fn hold(&mut self, id: SnapshotId) {
        self.held.insert(id);
        self.find_proved();
    }

    pub fn note_vouched(&mut self, vouched: Option<Vouched>) {
        if let Some(vouched) = vouched.filter(|it| !self.vouched.contains(it)) {
            self.vouched.truncate(limits::VOUCHED_SNAPSHOTS - 1);
            self.vouched.push_front(vouched);
            self.find_proved();
        }
    }

    fn find_proved(&mut self) {
        let held = self.vouched.iter().copied().filter(|it| self.held.contains(&it.id));
        self.proved = held.chain(self.proved).max_by_key(|it| it.id.height);
    }

    pub fn latest(&self) -> Option<SnapshotId> {
        self.held.last().copied()
    }

    /// Takes out all but the last two, of which the older stands in if the other is damaged, and
    /// those that are for peers.
    fn take_useless(&mut self) -> Vec<SnapshotId> {
        let older = self.held.iter().rev().skip(2).copied();
        let is_for_peers = |id: &SnapshotId| {
            self.proved.is_some_and(|it| it.id == *id) || self.lent.values().any(|it| it == id)
        };
        let useless: Vec<SnapshotId> = older.filter(|id| !is_for_peers(id)).collect();
        self.held.retain(|id| !useless.contains(id));
        useless
    }
}

impl Validator {
    /// The payloads that wait to be ordered, each with the height since which it is pending.
    pub fn waiting_payloads(&self) -> Vec<(PayloadId, Option<Height>)> {
        let is_pending = |id: &PayloadId| matches!(self.pool.state(id), Some(State::Pending(_)));
        self.pool.waiting().map(|(id, it)| (id, is_pending(&id).then_some(it.height))).collect()
    }

    /// Follows a decision.
    pub(super) fn mark(&mut self, context: &mut InputContext) {
        let height = self.algorithm.decided_height();
        if self.signer.genesis().is_snapshot_height(height) {
            context.out.append(Record::Mark { height, waiting: self.waiting_payloads() });
        }
        self.snapshots.note_vouched(self.algorithm.vouched());
    }

    /// Follows all the decisions of an input, since a later one may order a payload that is held only
    /// in an old segment. Between heights, no vote of this validator's rests on such a payload either.
    pub(super) fn prune(&mut self, context: &mut InputContext) {
        let peers: BTreeMap<NodeName, Height> = self.links.finalized(context.now).collect();
        self.snapshots.lent.retain(|peer, id| peers.get(peer).is_some_and(|it| *it < id.height));
        for useless in self.snapshots.take_useless() {
            context.out.append(Record::DropSnapshot(useless.height));
        }
        let Some((retain, proved)) = self.tuning.retain.zip(self.snapshots.proved) else { return };
        let due: Height = self.finalized.saturating_sub(retain.get());
        // A peer that is catching up would otherwise chase the oldest height for ever.
        let slowest: Height = peers.into_values().min().unwrap_or(due);
        let due = slowest.clamp(due.saturating_sub(limits::PRUNING_GRACE_HEIGHTS), due);
        if !self.recovered.contains_key(&(self.algorithm.decided_height() + 1)) {
            context.out.append(Record::Prune(due.min(proved.id.height)));
        }
    }

    pub(super) fn serve_snapshot(
        &mut self,
        peer: NodeName,
        known: EpochNumber,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if known < self.epochs().latest().number {
            return self.serving.epochs_after(known, peer, self.algorithm.epochs(), context);
        }
        self.serving.spend(peer, 0)?;
        if let Some(Vouched { id, at }) = self.snapshots.proved
            && let Some((manifest, commit)) = context.archive.snapshot(id.height)
            && let Some(proof) = context.archive.decision(at)
        {
            let bytes = size_of_val(&*manifest.chunks) + commit.weight() + proof.weight();
            self.serving.charge(peer, bytes);
            self.snapshots.lent.insert(peer, id);
            let offer = Box::new(SnapshotOffer { manifest, commit, proof });
            context.out.send(vec![peer], Message::Snapshot(offer));
        }
        Ok(())
    }

    pub(super) fn serve_chunk(
        &mut self,
        peer: NodeName,
        (snapshot, index): (SnapshotId, u32),
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.serving.spend(peer, 0)?;
        if let Some(bytes) = context.archive.chunk(snapshot, index) {
            self.serving.charge(peer, bytes.len());
            self.snapshots.lent.insert(peer, snapshot);
            context.out.send(vec![peer], Message::Chunk(Chunk { snapshot, index, bytes }));
        }
        Ok(())
    }
}
