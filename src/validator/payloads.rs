//! A payload's way through a validator: authenticated, admitted, checked by the application,
//! stored, delivered, and at last ordered or aged out.

use std::collections::BTreeMap;

use super::{Call, Validator, pool::Details};
use crate::{
    crypto::{PayloadId, Signed},
    effect::{Effect, Note, Record, Refusal},
    gossip::{Message, Support},
    limits,
    types::{Broadcast, Header, NodeName, Payload, PayloadRecord, ProposerId},
};

/// A payload that spreads well is ordered within this many heights of being delivered.
const HEIGHTS_TO_ORDER: u64 = 2;

impl Validator {
    pub(super) fn receive_payload(
        &mut self,
        from: NodeName,
        payload: Payload,
        call: &mut Call,
    ) -> Result<(), Refusal> {
        let id = payload.id();
        let is_needed = self.retrieval.lacks(&id);
        if !is_needed && (self.pool.checking.contains_key(&id) || call.archive.holds(&id)) {
            return Ok(());
        }
        self.signer.verifier.payload(&payload)?;
        self.pool.arrived(&id);
        if let Some(evidence) = self.pool.witness(&payload.header) {
            self.accuse(evidence, call);
        }
        if is_needed {
            // A correct validator checked it, and it is ordered whatever our quotas say.
            self.store(payload, call);
        } else {
            self.pool.admits(&payload.header, &self.algorithm)?;
            self.pool.checking.insert(id, (payload.header.statement.clone(), from));
            call.out.push(Effect::Check(payload));
        }
        Ok(())
    }

    fn store(&mut self, payload: Payload, call: &mut Call) {
        if self.retrieval.arrived(&payload.id()) {
            call.out.note(Note::Retrieved);
        }
        call.out.append(Record::Payload(PayloadRecord::Held(payload)));
    }

    pub(super) fn checked(&mut self, payload: Payload, is_valid: bool, call: &mut Call) {
        let id = payload.id();
        let Some((header, from)) = self.pool.checking.remove(&id) else { return };
        let origin: NodeName = header.proposer.into();
        if !is_valid {
            // The check gives the same answer everywhere, so no correct proposer signed this.
            self.pool.block(header.key, true);
            call.out.note(Note::Blocked);
            call.out.push(Effect::Refused(origin, Refusal::InvalidPayload));
        } else if !call.archive.holds(&id) {
            self.store(payload, call);
            call.out
                .send(self.links.relay_targets(origin, from, call.now), Message::Offer(vec![id]));
            self.broadcast(&header, call);
        }
    }

    /// Delivers a valid, stored payload, or starts the reliable broadcast that will.
    fn broadcast(&mut self, header: &Header, call: &mut Call) {
        let details = Details::new(header, self.algorithm.decided_height(), call.now);
        match self.tuning.broadcast {
            Broadcast::BestEffort => self.deliver(details, call),
            Broadcast::Reliable if call.archive.is_ordered(&header.id()) => {}
            Broadcast::Reliable => {
                self.pool.undelivered.insert(header.id(), details);
                let supports = self.reliable.echo(header, call.now);
                self.support(supports, header.id(), call);
            }
        }
    }

    fn deliver(&mut self, details: Details, call: &mut Call) {
        let Details { header, height, .. } = details.clone();
        if self.algorithm.deliver(header.id(), details, call.archive) {
            call.out.append(Record::Payload(PayloadRecord::Pending { header, height }));
            call.out.note(Note::Delivered);
        }
    }

    /// Sends our own supports, and delivers `id` if its broadcast is now complete.
    fn support(&mut self, own: Vec<Signed<Support>>, id: PayloadId, call: &mut Call) {
        for support in own {
            call.out.send(self.links.validators(), Message::Support(support));
        }
        if self.pool.undelivered.get(&id).is_some_and(|it| self.reliable.is_complete(&it.header))
            && let Some(Details { header, .. }) = self.pool.undelivered.remove(&id)
        {
            self.deliver(Details::new(&header, self.algorithm.decided_height(), call.now), call);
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

    pub(super) fn receive_offer(
        &mut self,
        from: NodeName,
        ids: Vec<PayloadId>,
        call: &mut Call,
    ) -> Result<(), Refusal> {
        if !from.is_validator() && self.pool.is_blocked(ProposerId(from.index)) {
            return Err(Refusal::BlockedProposer);
        }
        let mut wanted: Vec<PayloadId> = Vec::new();
        for id in ids {
            let is_underway =
                self.pool.checking.contains_key(&id) || self.pool.undelivered.contains_key(&id);
            if is_underway || self.is_pending(&id) {
                continue;
            }
            self.serving.spend(from, 0)?;
            if call.archive.is_ordered(&id) {
                continue;
            }
            if !call.archive.holds(&id) {
                wanted.extend(self.pool.want(from, id, call.now, &self.tuning).then_some(id));
            } else {
                self.revive(from, &id, call)?;
            }
        }
        if !wanted.is_empty() {
            call.out.send(vec![from], Message::Want(wanted));
        }
        Ok(())
    }

    /// A payload that aged out, or whose delivery a restart cut short, comes back on its proposer's
    /// word. Validators age it at different times, so on each other's word it would never go. Their
    /// word will do only where nothing ages, or where the proposer's cannot be heard.
    fn revive(&mut self, from: NodeName, id: &PayloadId, call: &mut Call) -> Result<(), Refusal> {
        let Some(Payload { header, body }) = call.archive.payload(id) else { return Ok(()) };
        self.serving.spend(from, body.len())?;
        let origin: NodeName = header.proposer.into();
        let takes_hearsay = self.ageing().is_none() || !self.links.hears(origin, call.now);
        if from == origin || from.is_validator() && takes_hearsay {
            self.pool.admits(&header, &self.algorithm)?;
            // It may age out again before it is stale enough for repair to pass it on.
            call.out.send(self.links.deaf_to(origin, call.now), Message::Offer(vec![*id]));
            self.broadcast(&header, call);
        }
        Ok(())
    }

    /// Under FIFO nothing ages, because all of a proposer's later payloads wait for each one.
    fn ageing(&self) -> Option<u64> {
        Some(self.tuning.ageing).filter(|heights| *heights > 0 && !self.signer.genesis().fifo)
    }

    /// Follows a decision that ordered `ids`. Ageing happens only here, between heights, so every
    /// extension within a height holds all that the one before held.
    pub(super) fn settle_payloads(&mut self, ids: &[PayloadId], call: &mut Call) {
        let height = self.algorithm.decided_height();
        let ageing = self.ageing();
        let is_old = |it: &Details| ageing.is_some_and(|k| height.saturating_sub(it.height) > k);
        let fifo = self.algorithm.fifo();
        self.pool.undelivered.retain(|id, details| {
            !ids.contains(id) && !is_old(details) && !fifo.is_some_and(|it| it.is_passed(id))
        });
        self.reliable.forget(ids);
        let aged = self.algorithm.age(|_, details| is_old(details));
        if !aged.is_empty() {
            aged.iter().for_each(|_| call.out.note(Note::Aged));
            call.out.append(Record::Payload(PayloadRecord::Aged { ids: aged, height }));
        }
    }

    /// Offers again the payloads that should have been ordered by now: to every validator if
    /// rebroadcast is on, and otherwise to those that cannot hear the proposer.
    pub(super) fn repair_payloads(&mut self, call: &mut Call) {
        self.pool.expire(call.now, &self.tuning);
        let (decided, settled) = (self.algorithm.decided_height(), self.tuning.patience() / 2);
        let is_stale =
            |it: &Details| decided > it.height + HEIGHTS_TO_ORDER && call.now >= it.time + settled;
        let mut offers: BTreeMap<Vec<NodeName>, Vec<PayloadId>> = BTreeMap::new();
        let waiting = self.algorithm.pending().iter().chain(&self.pool.undelivered);
        for (id, details) in waiting.filter(|(_, details)| is_stale(details)) {
            // Reliable broadcast promises delivery everywhere, so it always passes payloads on.
            let to = if self.tuning.rebroadcast || self.tuning.broadcast == Broadcast::Reliable {
                call.out.note(Note::Rebroadcast);
                self.links.validators()
            } else {
                self.links.deaf_to(details.header.proposer.into(), call.now)
            };
            offers.entry(to).or_default().push(*id);
            if self.tuning.broadcast == Broadcast::Reliable && self.is_pending(id) {
                for support in self.reliable.resume(&details.header, call.now) {
                    call.out.send(self.links.validators(), Message::Support(support));
                }
            }
        }
        for (to, ids) in offers {
            call.out.send(to, Message::Offer(ids));
        }
        let is_held = |id: &PayloadId| {
            self.algorithm.pending().contains_key(id) || self.pool.undelivered.contains_key(id)
        };
        for support in self.reliable.repair(call.now, &self.tuning, is_held) {
            let to = if support.validator == self.signer.id {
                self.links.validators()
            } else {
                self.links.deaf_to(support.validator.into(), call.now)
            };
            call.out.send(to, Message::Support(support));
        }
    }

    /// Hands the finalizer every height that is ready, a few at a time.
    pub(super) fn finalize(&mut self, call: &mut Call) {
        while self.finalizing - self.finalized < limits::FINALIZING_HEIGHTS
            && let Some(ordered) = self.algorithm.finalize_next(|id| !self.retrieval.lacks(id))
        {
            self.finalizing = ordered.height;
            call.out.push(Effect::Finalize(ordered));
        }
    }
}
