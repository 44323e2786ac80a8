//! A payload's way through a validator: authenticated, admitted, checked by the application,
//! stored, delivered, and at last ordered or aged out.

use std::collections::BTreeSet;

use super::{
    Validator,
    context::Call,
    pool::{Details, State},
};
use crate::{
    crypto::{PayloadId, Signed},
    effect::{Effect, Note, Record, Refusal},
    gossip::{Message, Support},
    limits,
    types::{Broadcast, NodeName, Payload, PayloadRecord, Protocol},
};

impl Validator {
    pub(super) fn receive_payload(
        &mut self,
        from: NodeName,
        payload: Payload,
        call: &mut Call,
    ) -> Result<(), Refusal> {
        let id = payload.id();
        let is_missing = match self.pool.state(&id) {
            Some(State::Missing { .. }) => true,
            Some(State::Offered { .. }) => false,
            None if !call.archive.holds(&id) => false,
            _ => {
                self.retrieval.arrived(&id, payload.body.len(), from, call.now);
                return Ok(());
            }
        };
        self.signer.verifier.payload(&payload)?;
        self.pool.take(&id);
        let was_asked = self.retrieval.arrived(&id, payload.body.len(), from, call.now);
        if let Some(evidence) = self.admission.witness(&payload.header) {
            self.accuse(evidence, call);
        }
        if is_missing {
            self.retrieval.came_late(call.now);
            if was_asked {
                call.out.note(Note::Retrieved);
            }
            // A correct validator checked it, and it is ordered whatever our quotas say.
            call.out.append(Record::Payload(PayloadRecord::Held(payload)));
            return Ok(());
        }
        // Quotas and blocks guard the baseline's mempool. They have no say over a proposed block.
        let is_part =
            match self.admission.admits(&payload.header, &self.pool, self.algorithm.fifo()) {
                Ok(()) => false,
                Err(_) if self.mode.awaits(&id) => true,
                Err(refusal) => {
                    self.admission.defer(from, payload, &self.pool);
                    return Err(refusal);
                }
            };
        let header = payload.header.statement.clone();
        self.pool.set(id, State::Checking { header, from, is_part });
        call.out.push(Effect::Check(payload));
        Ok(())
    }

    pub(super) fn checked(&mut self, payload: Payload, is_valid: bool, call: &mut Call) {
        let (id, header) = (payload.id(), payload.header.statement.clone());
        let origin: NodeName = header.proposer.into();
        // It may have been ordered, and even fetched again, while it was being checked.
        let admitted_from = match self.pool.state(&id) {
            Some(State::Checking { from, is_part, .. }) => (!is_part).then_some(*from),
            Some(State::Missing { .. }) if is_valid => None,
            _ => return,
        };
        self.pool.take(&id);
        if !is_valid {
            // The check gives the same answer everywhere, so no correct proposer signed this.
            self.admission.block(header.key, true);
            call.out.note(Note::Blocked);
            return call.out.push(Effect::Refused(origin, Refusal::InvalidPayload));
        }
        call.out.append(Record::Payload(PayloadRecord::Held(payload)));
        if let Some(from) = admitted_from {
            let targets = self.links.relay_targets(origin, from, call.now);
            call.out.send(targets, Message::Offer(vec![id]));
            self.broadcast(Details::new(&header, self.algorithm.decided_height(), call.now), call);
        }
    }

    /// Delivers a valid, stored payload, or starts the reliable broadcast that will.
    pub(super) fn broadcast(&mut self, details: Details, call: &mut Call) {
        let id = details.header.id();
        match self.tuning.broadcast {
            Broadcast::BestEffort => self.deliver(details, call),
            Broadcast::Reliable if call.archive.is_ordered(&id) => {}
            Broadcast::Reliable => {
                let supports = self.reliable.echo(&details.header, call.now);
                self.pool.set(id, State::Undelivered(details));
                self.support(supports, id, call);
            }
        }
    }

    fn deliver(&mut self, details: Details, call: &mut Call) {
        let (id, header, height) = (details.header.id(), details.header.clone(), details.height);
        if self.algorithm.deliver(id, call.archive) {
            self.pool.set(id, State::Pending(details));
            call.out.append(Record::Payload(PayloadRecord::Pending { header, height }));
            call.out.note(Note::Delivered);
        }
    }

    /// Sends our own supports, and delivers `id` if its broadcast is now complete.
    fn support(&mut self, own: Vec<Signed<Support>>, id: PayloadId, call: &mut Call) {
        for support in own {
            call.out.send(self.links.validators(), Message::Support(support));
        }
        if let Some(State::Undelivered(Details { header, is_hearsay, .. })) = self.pool.state(&id)
            && self.reliable.is_complete(header)
        {
            let fresh = Details::new(header, self.algorithm.decided_height(), call.now);
            let details = Details { is_hearsay: *is_hearsay, ..fresh };
            self.pool.take(&id);
            self.deliver(details, call);
        }
    }

    pub(super) fn receive_support(
        &mut self,
        from: NodeName,
        support: Signed<Support>,
        call: &mut Call,
    ) -> Result<(), Refusal> {
        let id = support.id;
        let is_reliable = self.tuning.broadcast == Broadcast::Reliable;
        if !is_reliable || self.reliable.holds(&support) || call.archive.is_ordered(&id) {
            return Ok(());
        }
        self.signer.verifier.signature(support.validator, &support)?;
        let own = self.reliable.hear(support.clone(), call.now)?;
        let targets = self.links.relay_targets(support.validator.into(), from, call.now);
        call.out.send(targets, Message::Support(support));
        self.support(own, id, call);
        Ok(())
    }

    /// Under FIFO nothing ages, because all of a proposer's later payloads wait for each one.
    pub(super) fn ageing(&self) -> Option<u64> {
        Some(self.tuning.ageing).filter(|heights| *heights > 0 && !self.signer.genesis().fifo)
    }

    /// Follows a decision that ordered `ids`. Ageing happens only here, between heights, so every
    /// extension within a height holds all that the one before held.
    pub(super) fn settle_payloads(&mut self, ids: &[PayloadId], call: &mut Call) {
        self.reliable.forget(ids);
        let (height, ageing) = (self.algorithm.decided_height(), self.ageing());
        let is_old = |it: &Details| ageing.is_some_and(|k| height.saturating_sub(it.height) > k);
        let is_passed = |id: &PayloadId| self.algorithm.fifo().is_some_and(|it| it.is_passed(id));
        // A baseline mempool is a queue, and what aged out would come back at its end every time.
        let is_baseline = self.signer.genesis().protocol == Protocol::Tendermint;
        let mortal = self.pool.waiting().filter(|(id, _)| !(is_baseline && self.is_pending(id)));
        let over = mortal.filter(|(id, details)| is_old(details) || is_passed(id));
        let mut over: BTreeSet<PayloadId> = over.map(|(id, _)| id).collect();
        over.extend(self.admission.make_room(height, &self.pool));
        let mut aged: Vec<PayloadId> = Vec::new();
        for id in over {
            self.pool.take(&id);
            aged.extend(self.algorithm.age(&id).then_some(id));
            if self.algorithm.fifo().is_none() {
                call.out.note(Note::Aged);
            }
        }
        if !aged.is_empty() {
            call.out.append(Record::Payload(PayloadRecord::Aged { ids: aged, height }));
        }
    }

    /// Tries again the payloads for which the last decision has made room. That waits for the next
    /// input, since the archive does not show what a decision orders until then.
    pub(super) fn admit_deferred(&mut self, call: &mut Call) {
        for (from, payload) in self.admission.take_deferred() {
            let id = payload.id();
            if self.pool.is_waiting(&id) || call.archive.is_ordered(&id) {
                continue;
            }
            // Its refusal was counted when it came.
            let _ = match call.archive.holds(&id) {
                true => self.revive(from, &id, call),
                false => self.receive_payload(from, payload, call),
            };
        }
    }

    /// Hands the finalizer every height that is ready, a few at a time.
    pub(super) fn finalize(&mut self, call: &mut Call) {
        while self.finalizing - self.finalized < limits::FINALIZING_HEIGHTS
            && let Some(ordered) = self.algorithm.finalize_next(|id| !self.pool.is_missing(id))
        {
            self.finalizing = ordered.height;
            call.out.push(Effect::Finalize(ordered));
        }
    }
}
