//! The heights between the algorithm and the finalizer, and their batches that are not open yet.

use std::collections::{BTreeMap, VecDeque};

use super::{batch::Batch, early::EarlyShares};
use crate::{
    crypto::Point,
    effect::{Effect, Job, Note, Ordered, Record, Refusal, Time},
    epochs::Epoch,
    gossip::{Links, Message},
    limits,
    retry::Requests,
    sealing,
    types::{
        BatchId, Height, NodeName, NodeSet, Opening, ShareRecord, SignedShares, Tuning, ValidatorId,
    },
    validator::context::InputContext,
};

pub struct OpeningQueue {
    heights: VecDeque<Ordered>,
    /// The last height that was queued.
    last: Height,
    sealed: BTreeMap<BatchId, Batch>,
    /// The keys of the queued heights' other batches.
    opened: BTreeMap<BatchId, Vec<Point>>,
    early: EarlyShares,
    requests: Requests<BatchId>,
    /// When the next batch has waited long enough for shares to be pushed.
    next_due: Option<Time>,
}

impl OpeningQueue {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            heights: VecDeque::new(),
            last: 0,
            sealed: BTreeMap::new(),
            opened: BTreeMap::new(),
            early: EarlyShares::default(),
            requests: Requests::new(tuning.retry_timeout(), tuning),
            next_due: None,
        }
    }

    pub fn has_room(&self) -> bool {
        self.heights.len().max(self.sealed.len() + self.opened.len()) < limits::OPENING_BATCHES
    }

    /// Takes the next decided height. Shares that have not come by `due` are asked for.
    pub fn push(&mut self, ordered: Ordered, epoch: &Epoch, due: Time, context: &mut InputContext) {
        let height = ordered.height;
        if let Some(committee) = &epoch.committee {
            let mut ciphertexts: Vec<Point> = Vec::new();
            for id in &ordered.payloads {
                let payload =
                    context.out.stored(id).cloned().or_else(|| context.archive.payload(id));
                ciphertexts
                    .extend(payload.iter().flat_map(|it| sealing::ciphertexts_in(it, height)));
            }
            for (part, ciphertexts) in (0..).zip(ciphertexts.chunks(committee.batch_length())) {
                let id = BatchId { height, part };
                match context.archive.opening(id) {
                    Some(opening) => drop(self.opened.insert(id, opening.keys)),
                    None => {
                        self.sealed
                            .insert(id, Batch::new(id, committee.clone(), ciphertexts.into(), due));
                    }
                }
            }
        }
        self.last = height;
        self.heights.push_back(ordered);
        for shares in self.early.take_through(height) {
            self.give_to_batch(shares, context);
        }
    }

    /// The first height with its keys, once all of it is open.
    pub fn pop(&mut self) -> Option<Ordered> {
        let first_sealed = self.sealed.keys().next().map(|it| it.height);
        let mut ordered = self.heights.pop_front_if(|it| first_sealed != Some(it.height))?;
        while let Some(first) =
            self.opened.first_entry().filter(|it| it.key().height == ordered.height)
        {
            ordered.keys.extend(first.remove());
        }
        Some(ordered)
    }

    /// Drops the heights that a snapshot has finalized.
    pub fn skip_through(&mut self, height: Height) {
        self.heights.retain(|it| it.height > height);
        self.sealed.retain(|id, _| id.height > height);
        self.opened.retain(|id, _| id.height > height);
        self.requests.close(|id| id.height <= height);
        self.early.take_through(height);
        self.last = self.last.max(height);
    }

    /// Whether `shares` would be of use, if they are authentic.
    pub fn wants(&self, shares: &SignedShares, is_answer: bool) -> bool {
        match self.sealed.get(&shares.batch) {
            Some(batch) => batch.wants(shares, is_answer),
            None => shares.batch.height > self.last && !self.early.holds(shares),
        }
    }

    /// Takes authentic shares that it wants. Returns whether they are kept.
    pub fn take(
        &mut self,
        shares: SignedShares,
        context: &mut InputContext,
    ) -> Result<bool, Refusal> {
        if shares.batch.height > self.last {
            return self.early.keep(shares).map(|()| true);
        }
        Ok(self.give_to_batch(shares, context))
    }

    /// The blame for stray shares is their signer's, since a relay cannot always tell.
    fn give_to_batch(&mut self, shares: SignedShares, context: &mut InputContext) -> bool {
        let (id, signer) = (shares.batch, shares.validator.into());
        let is_kept = self.sealed.get_mut(&id).is_some_and(|batch| batch.take(shares));
        if !is_kept && !self.opened.contains_key(&id) {
            context.out.push(Effect::Refused(signer, Refusal::StrayShares));
        }
        is_kept
    }

    /// Whether `peer` owed an answer for `batch`. It owes none from now on.
    pub fn take_answer(&mut self, batch: BatchId, peer: NodeName) -> bool {
        self.sealed.get_mut(&batch).is_some_and(|it| it.asked.remove(&peer))
    }

    /// An answer that brought the shares of another validator allows the next request at once. Any
    /// other is left to lapse, so that the next request goes to another peer.
    pub fn answered(&mut self, batch: BatchId, peer: NodeName, now: Time) {
        let bytes = self.sealed.get(&batch).map_or(0, Batch::answer_bytes);
        self.requests.answered(&batch, peer, bytes, now);
    }

    pub fn shared(&mut self, batch: BatchId, own: Option<SignedShares>) {
        if let Some(batch) = self.sealed.get_mut(&batch) {
            batch.finish_job(own.map(|it| (it, true)));
        }
    }

    pub fn combined(
        &mut self,
        id: BatchId,
        checked: Vec<(SignedShares, bool)>,
        keys: Option<Vec<Point>>,
        context: &mut InputContext,
    ) {
        let Some(mut batch) = self.sealed.remove(&id) else { return };
        batch.finish_job(checked);
        let Some(keys) = keys else { return drop(self.sealed.insert(id, batch)) };
        self.requests.close(|it| *it == id);
        self.opened.insert(id, keys.clone());
        let opening = Opening { batch: id, shares: batch.into_verified(), keys };
        context.out.append(Record::Shares(ShareRecord::Opened(opening)));
        context.out.note(Note::Opened);
    }

    /// Hands out the jobs that can be done, and asks for the shares that are overdue.
    pub fn poll(&mut self, me: ValidatorId, links: &Links, context: &mut InputContext) {
        let now = context.now;
        self.requests.lapse(now);
        self.next_due = self.sealed.values().map(|it| it.due).filter(|due| *due > now).min();
        for (id, batch) in &mut self.sealed {
            if let Some(job) = batch.next_job(me) {
                context.out.push(Effect::Delegate(Job::Open(job)));
            }
            if now < batch.due || !batch.is_short() || self.requests.awaited(id).is_some() {
                continue;
            }
            let mut peers: Vec<NodeName> =
                links.claims(now).filter(|it| it.1 >= id.height).map(|it| it.0).collect();
            // One whose own shares are here is the least likely to have others to give.
            peers.sort_by_key(|peer| batch.held().any(|it| it.validator.0 == peer.index));
            if let Some(peer) = self.requests.choose(id, batch.answer_bytes(), peers) {
                self.requests.ask(*id, peer, batch.answer_bytes(), now);
                batch.asked.insert(peer);
                context.out.note(Note::SharesWanted);
                context.out.send(vec![peer], Message::WantShares(*id));
            }
        }
    }

    /// The shares of a batch that is not open yet.
    pub fn held(&self, batch: BatchId) -> Option<Vec<SignedShares>> {
        Some(self.sealed.get(&batch)?.held().cloned().collect())
    }

    /// The first height, and whose shares are here, if it is waiting for more.
    pub fn awaited(&self) -> Option<(Height, NodeSet)> {
        let (id, batch) = self.sealed.first_key_value()?;
        let is_first = self.heights.front().is_some_and(|it| it.height == id.height);
        (is_first && batch.is_short())
            .then(|| (id.height, batch.held().map(|it| it.validator).collect()))
    }

    pub fn abandon(&mut self, is_gone: impl Fn(NodeName) -> bool) {
        self.requests.abandon(is_gone);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_due.into_iter().chain(self.requests.deadline()).min()
    }
}
