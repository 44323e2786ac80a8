//! How a payload that has not spread well gets to more validators, or back from the archive.

use std::collections::BTreeMap;

use super::{
    Validator,
    context::InputContext,
    pool::{State, WaitingPayload},
};
use crate::{
    crypto::PayloadId,
    effect::{Note, Record, Refusal},
    gossip::Message,
    types::{Broadcast, NodeName, ProposerId},
};

impl Validator {
    /// Each id is judged alone: one proposer's refusal must not keep out another's payloads.
    pub(super) fn receive_offer(
        &mut self,
        from: NodeName,
        mut ids: Vec<PayloadId>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if !from.is_validator() && self.admission.is_blocked(ProposerId(from.index)) {
            return Err(Refusal::BlockedProposer);
        }
        // The peer's allowance may run out part of the way, and must not always do so at one place.
        let start = context.now.as_micros() % ids.len().max(1) as u128;
        ids.rotate_left(start as usize);
        let mut outcome: Result<(), Refusal> = Ok(());
        for id in ids {
            match self.pool.state(&id) {
                Some(State::Offered { .. }) => self.retrieval.offered(id, from, &mut self.pool),
                Some(_) => {}
                None => {
                    self.serving.spend(from, 0)?;
                    if self.algorithm.is_spent(&id, context.archive) {
                        continue;
                    }
                    match context.archive.holds(&id) {
                        true => outcome = outcome.and(self.revive(from, &id, context)),
                        false => self.retrieval.offered(id, from, &mut self.pool),
                    }
                }
            }
        }
        outcome
    }

    /// A payload that aged out, or whose delivery a restart cut short, comes back on its proposer's
    /// word. Validators age it at different times, so on each other's word it would never go. Their
    /// word will do only where nothing ages, or where the proposer's cannot be heard.
    pub(super) fn revive(
        &mut self,
        from: NodeName,
        id: &PayloadId,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let Some(payload) = context.archive.payload(id) else { return Ok(()) };
        self.serving.spend(from, payload.body.len())?;
        let header = payload.header.statement.clone();
        let origin: NodeName = header.proposer.into();
        let takes_second_hand = self.ageing().is_none() || !self.links.hears(origin, context.now);
        if from == origin || from.is_validator() && takes_second_hand {
            let admitted = self.admission.admits(&header, &self.pool, self.algorithm.fifo());
            admitted.inspect_err(|_| self.admission.defer(from, payload, &self.pool))?;
            // It may age out again before it is stale enough for repair to pass it on.
            context.out.send(
                self.links.validators_not_hearing(origin, context.now),
                Message::Offer(vec![*id]),
            );
            let waiting =
                WaitingPayload::new(&header, self.algorithm.decided_height(), context.now);
            let is_second_hand = from != origin && self.ageing().is_some();
            context.out.append(Record::Revived(*id));
            self.broadcast(WaitingPayload { is_second_hand, ..waiting }, context);
        }
        Ok(())
    }

    /// The payloads that should have been ordered by now.
    fn overdue(&self, context: &InputContext) -> Vec<(PayloadId, WaitingPayload)> {
        let (decided, least_wait) =
            (self.algorithm.decided_height(), self.tuning.retry_timeout() / 2);
        let is_overdue =
            |it: &WaitingPayload| it.is_overdue(decided) && context.now >= it.time + least_wait;
        self.pool
            .waiting()
            .filter(|(_, it)| is_overdue(it))
            .map(|(id, it)| (id, it.clone()))
            .collect()
    }

    /// Reliable broadcast promises delivery everywhere, so it always passes payloads on.
    fn offers_to_all(&self) -> bool {
        self.tuning.rebroadcast || self.tuning.broadcast == Broadcast::Reliable
    }

    /// A new link has missed the offers so far, and the next may be a long time off.
    pub(super) fn offer_to_new_peer(&mut self, peer: NodeName, context: &mut InputContext) {
        let ids: Vec<PayloadId> = self.overdue(context).into_iter().map(|(id, _)| id).collect();
        if peer.is_validator() && self.offers_to_all() && !ids.is_empty() {
            context.out.send(vec![peer], Message::Offer(ids));
        }
    }

    /// Offers the overdue payloads again: to every validator if rebroadcast is on, and otherwise to
    /// those that cannot hear the proposer.
    pub(super) fn repair_payloads(&mut self, context: &mut InputContext) {
        let mut offers: BTreeMap<Vec<NodeName>, Vec<PayloadId>> = BTreeMap::new();
        for (id, WaitingPayload { header, is_second_hand, .. }) in self.overdue(context) {
            if self.tuning.broadcast == Broadcast::Reliable && self.is_pending(&id) {
                let supports = self.reliable.resume(&header, context.now);
                self.send_own_supports(supports, context);
            }
            // A second-hand payload is offered again only while its proposer is known to be there.
            // Otherwise the validators would revive the payload for each other for ever.
            let origin: NodeName = header.proposer.into();
            let is_backed = !is_second_hand || self.links.reaches(origin, context.now);
            let next = self.pool.next_offer(&id).filter(|_| is_backed);
            if next.is_some_and(|it| it.try_fire(context.now, self.tuning.repair_interval)) {
                let to = if self.offers_to_all() {
                    context.out.note(Note::Rebroadcast);
                    self.links.validators()
                } else {
                    self.links.validators_not_hearing(origin, context.now)
                };
                offers.entry(to).or_default().push(id);
            }
        }
        for (to, ids) in offers {
            context.out.send(to, Message::Offer(ids));
        }
        for support in self.reliable.repair(context.now, |id| self.pool.is_waiting(id)) {
            if support.validator == self.signer.id {
                self.send_own_supports(vec![support], context);
            } else {
                let to = self.links.validators_not_hearing(support.validator.into(), context.now);
                context.out.send(to, Message::Support(support));
            }
        }
    }
}
