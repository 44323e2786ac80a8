//! A payload's way through a validator: authenticated, admitted, checked by the application,
//! stored, delivered, and at last ordered or aged out.

use std::collections::BTreeSet;

use super::{
    Validator,
    context::InputContext,
    pool::{State, WaitingPayload},
    relaying::owner_of,
};
use crate::{
    crypto::{PayloadId, Signed},
    effect::{Effect, Job, Note, Record, Refusal},
    gossip::{Message, Support},
    limits,
    types::{Broadcast, Header, Height, NodeName, Payload, PayloadRecord, ValidatorId},
};

impl Validator {
    pub(super) fn receive_payload(
        &mut self,
        from: NodeName,
        payload: Payload,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let id = payload.id();
        let Some(is_missing) = self.need_of(&id, context) else {
            self.retrieval.arrived(&id, payload.body.len(), from, context.now);
            return Ok(());
        };
        self.signer.verifier.payload(&payload)?;
        self.look_for_rival(&payload.header, context);
        self.take_payload(from, payload, is_missing, context)
    }

    /// Whether a decided height waits for the payload; `None` if it is here already.
    pub(super) fn need_of(&self, id: &PayloadId, context: &InputContext) -> Option<bool> {
        match self.pool.state(id) {
            Some(State::Missing { .. }) => Some(true),
            Some(State::Offered { .. }) => Some(false),
            None if !context.archive.holds(id) => Some(false),
            _ => None,
        }
    }

    /// Accuses the proposer of an authentic header, if it has signed another with the same number.
    pub(super) fn look_for_rival(&mut self, header: &Signed<Header>, context: &mut InputContext) {
        if let Some(evidence) = self.admission.record_header(header) {
            self.accuse(evidence, context);
        }
    }

    /// Takes an authentic payload that is not here yet.
    pub(super) fn take_payload(
        &mut self,
        from: NodeName,
        payload: Payload,
        is_missing: bool,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let id = payload.id();
        self.assemblies.remove(&id);
        let state = self.pool.take(&id);
        let was_asked = self.retrieval.arrived(&id, payload.body.len(), from, context.now);
        if is_missing {
            self.retrieval.came_late(context.now);
            if was_asked {
                context.out.note(Note::Retrieved);
            }
            // A correct validator checked it, and it is ordered whatever our quotas say.
            self.hold(payload, state, context);
            return Ok(());
        }
        self.check_lifetime(&id)?;
        // Quotas and blocks guard the baseline's mempool. They have no say over a proposed block.
        let is_part =
            match self.admission.admits(&payload.header, &self.pool, self.algorithm.fifo()) {
                // A pruned copy must not be stored again for whoever sends it.
                _ if self.is_pruned(&id, context) => return Ok(()),
                Ok(()) => false,
                Err(_) if self.mode.awaits(&id) => true,
                Err(refusal) => {
                    self.admission.defer(from, payload, &self.pool);
                    return Err(refusal);
                }
            };
        let header = payload.header.statement.clone();
        self.pool.set(id, State::Checking { header, from, is_part });
        context.out.push(Effect::Delegate(Job::Check(payload)));
        Ok(())
    }

    pub(super) fn check_lifetime(&self, id: &PayloadId) -> Result<(), Refusal> {
        if self.algorithm.has_expired(id) {
            return Err(Refusal::ExpiredPayload);
        }
        if self.algorithm.is_premature(id) { Err(Refusal::TooFarAhead) } else { Ok(()) }
    }

    /// Whether `id`, which has not expired, was ordered by a height that is no longer kept.
    pub(super) fn is_pruned(&self, id: &PayloadId, context: &InputContext) -> bool {
        self.algorithm.is_spent(id, context.archive) && !context.archive.is_ordered(id)
    }

    pub(super) fn checked(&mut self, payload: Payload, is_valid: bool, context: &mut InputContext) {
        let (id, header) = (payload.id(), payload.header.statement.clone());
        let origin: NodeName = header.proposer.into();
        // It may have been ordered, and even fetched again, while it was being checked.
        let admitted_from = match self.pool.state(&id) {
            Some(State::Checking { from, is_part, .. }) => (!is_part).then_some(*from),
            Some(State::Missing { .. }) if is_valid => None,
            _ => return,
        };
        let state = self.pool.take(&id);
        if !is_valid {
            // The check gives the same answer everywhere, so no correct proposer signed this.
            self.admission.block(header.key, true);
            context.out.note(Note::Blocked);
            return context.out.push(Effect::Refused(origin, Refusal::InvalidPayload));
        }
        self.hold(payload, state, context);
        if let Some(from) = admitted_from {
            let targets = self.links.relay_targets(origin, from, context.now);
            context.out.send(targets, Message::Offer(vec![id]));
            self.broadcast(
                WaitingPayload::new(&header, self.algorithm.decided_height(), context.now),
                context,
            );
        }
    }

    /// Stores a valid payload, which was in `state` until now.
    fn hold(&mut self, payload: Payload, state: Option<State>, context: &mut InputContext) {
        self.relaying.settle(owner_of(&payload.header, self.signer.genesis()), &payload.id());
        if let Some(State::Missing { wanted_by, .. }) = state {
            self.serving.answer_late(&payload, wanted_by, context);
        }
        context.out.append(Record::Payload(PayloadRecord::Held(payload)));
    }

    /// Delivers a valid, stored payload, or starts the reliable broadcast that will.
    pub(super) fn broadcast(&mut self, waiting: WaitingPayload, context: &mut InputContext) {
        let id = waiting.header.id();
        match self.tuning.broadcast {
            Broadcast::BestEffort => self.deliver(waiting, context),
            Broadcast::Reliable if self.algorithm.is_spent(&id, context.archive) => {}
            Broadcast::Reliable => {
                let supports = self.reliable.echo(&waiting.header, context.now);
                self.pool.set(id, State::Undelivered(waiting));
                self.support(supports, id, context);
            }
        }
    }

    fn deliver(&mut self, waiting: WaitingPayload, context: &mut InputContext) {
        let (id, header, height) = (waiting.header.id(), waiting.header.clone(), waiting.height);
        if self.algorithm.deliver(id, context.archive) {
            self.pool.set(id, State::Pending(waiting));
            context.out.append(Record::Payload(PayloadRecord::Pending { header, height }));
            context.out.note(Note::Delivered);
        }
    }

    /// Sends our own supports, and delivers `id` if its broadcast is now complete.
    fn support(&mut self, own: Vec<Signed<Support>>, id: PayloadId, context: &mut InputContext) {
        self.send_own_supports(own, context);
        if let Some(State::Undelivered(WaitingPayload { header, is_second_hand, .. })) =
            self.pool.state(&id)
            && self.reliable.is_complete(header)
        {
            let fresh = WaitingPayload::new(header, self.algorithm.decided_height(), context.now);
            let waiting = WaitingPayload { is_second_hand: *is_second_hand, ..fresh };
            self.pool.take(&id);
            self.deliver(waiting, context);
        }
    }

    /// The height whose set has `validator`: the one in progress, or else the next epoch's first.
    fn supporting_height(&self, validator: ValidatorId) -> Option<Height> {
        let (epochs, next) = (self.epochs(), self.algorithm.decided_height() + 1);
        let heights = [next, epochs.latest().from_height.max(next)];
        heights.into_iter().find(|height| epochs.key_at(*height, validator).is_some())
    }

    /// A validator that only follows keeps its supports to itself, since nobody would count them.
    pub(super) fn send_own_supports(&self, own: Vec<Signed<Support>>, context: &mut InputContext) {
        for support in own.into_iter().filter(|it| self.supporting_height(it.validator).is_some()) {
            context.out.send(self.links.validators(), Message::Support(support));
        }
    }

    /// Once a new set votes, the supports that are here may complete a broadcast.
    pub(super) fn recount_supports(&mut self, context: &mut InputContext) {
        let epoch = self.algorithm.epochs().at(self.algorithm.decided_height() + 1);
        let Some(readies) = self.reliable.enter(epoch, context.now) else { return };
        self.send_own_supports(readies, context);
        for id in self.pool.waiting().map(|(id, _)| id).collect::<Vec<PayloadId>>() {
            self.support(Vec::new(), id, context);
        }
    }

    pub(super) fn receive_support(
        &mut self,
        from: NodeName,
        support: Signed<Support>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let id = support.id;
        let is_reliable = self.tuning.broadcast == Broadcast::Reliable;
        if !is_reliable
            || self.reliable.holds(&support)
            || self.algorithm.is_spent(&id, context.archive)
        {
            return Ok(());
        }
        // Its signer may be right to send it, and only at another height than this validator.
        let Some(height) = self.supporting_height(support.validator) else { return Ok(()) };
        self.signer.verifier.signature((support.validator, height), &support, self.epochs())?;
        let own = self.reliable.hear(support.clone(), context.now)?;
        let targets = self.links.relay_targets(support.validator.into(), from, context.now);
        context.out.send(targets, Message::Support(support));
        self.support(own, id, context);
        Ok(())
    }

    /// Under FIFO nothing ages, because all of a proposer's later payloads wait for each one.
    pub(super) fn ageing(&self) -> Option<u64> {
        Some(self.tuning.ageing).filter(|heights| *heights > 0 && !self.signer.genesis().fifo)
    }

    /// Follows a decision that ordered `ids`. Ageing happens only here, between heights, so every
    /// extension within a height holds all that the one before held.
    pub(super) fn prune_payloads(&mut self, ids: &[PayloadId], context: &mut InputContext) {
        self.reliable.forget(ids);
        let (height, ageing) = (self.algorithm.decided_height(), self.ageing());
        let is_old =
            |it: &WaitingPayload| ageing.is_some_and(|k| height.saturating_sub(it.height) > k);
        let is_passed = |id: &PayloadId| self.algorithm.fifo().is_some_and(|it| it.is_passed(id));
        let may_age = |id: &PayloadId| self.mode.ages_pending() || !self.is_pending(id);
        let candidates = self.pool.waiting().filter(|(id, _)| may_age(id));
        let over = candidates.filter(|(id, waiting)| is_old(waiting) || is_passed(id));
        let mut over: BTreeSet<PayloadId> = over.map(|(id, _)| id).collect();
        let waiting = self.pool.waiting().map(|(id, _)| id);
        let expired: Vec<PayloadId> = waiting.filter(|id| self.algorithm.has_expired(id)).collect();
        // These make room by themselves. After a snapshot from peers, they may even be ordered.
        for id in expired {
            self.pool.take(&id);
            over.insert(id);
        }
        over.extend(self.admission.make_room(height, &self.pool));
        let mut aged: Vec<PayloadId> = Vec::new();
        for id in over {
            self.pool.take(&id);
            aged.extend(self.algorithm.age(&id).then_some(id));
            if self.algorithm.fifo().is_none() {
                context.out.note(Note::Aged);
            }
        }
        if !aged.is_empty() {
            context.out.append(Record::Payload(PayloadRecord::Aged { ids: aged, height }));
        }
    }

    /// Tries again the payloads for which the last decision has made room. That waits for the next
    /// input, since the archive does not show what a decision orders until then.
    pub(super) fn admit_deferred(&mut self, context: &mut InputContext) {
        for (from, payload) in self.admission.take_deferred() {
            let id = payload.id();
            if self.pool.is_waiting(&id) || self.algorithm.is_spent(&id, context.archive) {
                continue;
            }
            // Its refusal was counted when it came.
            let _ = match context.archive.holds(&id) {
                true => self.revive(from, &id, context),
                false => self.receive_payload(from, payload, context),
            };
        }
    }

    /// Hands the finalizer every height that is ready, a few at a time.
    pub(super) fn finalize(&mut self, context: &mut InputContext) {
        self.queue_heights(context);
        while self.finalizing - self.finalized < limits::FINALIZING_HEIGHTS
            && self.state_sync.installing.is_none()
            && let Some(ordered) = self.opening.pop()
        {
            self.finalizing = ordered.height;
            context.out.push(Effect::Delegate(Job::Finalize(ordered)));
            self.queue_heights(context);
        }
        self.opening.poll(self.signer.id, &self.links, context);
    }
}
