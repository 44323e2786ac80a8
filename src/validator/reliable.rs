//! Bracha's reliable broadcast, over payload ids.
//!
//! A validator echoes the first valid payload that it holds for a proposer and sequence number. It
//! is ready on a quorum of echoes or on readies from more than f, and delivers on a quorum of
//! readies. So correct validators deliver the same payload for each number, or none. Supports are
//! not logged, so that holds among validators that still remember the number.
//!
//! A payload belongs to no height, so supports are counted by the set of the height in progress.
//! Those of the next set are kept as soon as it is adopted, and count once it votes.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use crate::{
    crypto::{PayloadId, PublicKey, Signed},
    effect::{Refusal, Time},
    epochs::Epoch,
    gossip::{Phase, Support},
    limits,
    retry::Backoff,
    types::{Header, NodeSet, Tuning, ValidatorId},
    verifier::Signer,
};

/// Repair intervals for which supports are kept while their payload is not.
const ORPHAN_INTERVALS: u32 = 64;

pub struct Reliable {
    signer: Signer,
    tuning: Arc<Tuning>,
    /// The epoch whose powers count.
    epoch: Arc<Epoch>,
    instances: BTreeMap<(PublicKey, u32), Instance>,
    /// How many supports each validator has here.
    counts: BTreeMap<ValidatorId, usize>,
    /// The latest numbers whose payload is ordered. A second payload for one gets no support.
    cutoff: BTreeSet<(PublicKey, u32)>,
    settled_order: VecDeque<(PublicKey, u32)>,
}

struct Instance {
    began: Time,
    repeats: Backoff,
    /// Each validator's first support in each phase.
    supports: BTreeMap<(Phase, ValidatorId), Signed<Support>>,
}

impl Instance {
    fn supporters(&self, phase: Phase, id: PayloadId) -> NodeSet {
        let matching = self.supports.values().filter(|it| it.phase == phase && it.id == id);
        matching.map(|support| support.validator).collect()
    }
}

impl Reliable {
    pub fn new(signer: Signer, tuning: Arc<Tuning>, epoch: Arc<Epoch>) -> Self {
        Self {
            signer,
            tuning,
            epoch,
            instances: BTreeMap::new(),
            counts: BTreeMap::new(),
            cutoff: BTreeSet::new(),
            settled_order: VecDeque::new(),
        }
    }

    /// Whether `support` can add nothing: its signer has spoken, or its broadcast is over.
    pub fn holds(&self, support: &Support) -> bool {
        let place: (PublicKey, u32) = (support.key, support.sequence);
        self.cutoff.contains(&place)
            || self
                .instances
                .get(&place)
                .is_some_and(|it| it.supports.contains_key(&(support.phase, support.validator)))
    }

    /// Returns the supports to send, now that the payload is held.
    pub fn echo(&mut self, header: &Header, now: Time) -> Vec<Signed<Support>> {
        let Header { proposer, key, sequence, .. } = *header;
        let (phase, validator, id) = (Phase::Echo, self.signer.id, header.id());
        self.add_own_support(Support { phase, validator, proposer, key, sequence, id }, now)
    }

    /// Returns the supports for a delivered payload that a restart has made us forget. Validators
    /// that have not delivered it may need them for a quorum.
    pub fn resume(&mut self, header: &Header, now: Time) -> Vec<Signed<Support>> {
        let mut supports = self.echo(header, now);
        if let Some(echo) = supports.first().map(|it| it.statement) {
            supports.extend(self.add_own_support(Support { phase: Phase::Ready, ..echo }, now));
        }
        supports
    }

    /// Takes an authentic support that is not held, and returns the supports to send in turn.
    pub fn hear(
        &mut self,
        support: Signed<Support>,
        now: Time,
    ) -> Result<Vec<Signed<Support>>, Refusal> {
        if self.counts.get(&support.validator).is_some_and(|it| *it >= 2 * limits::EXTENSION_IDS) {
            return Err(Refusal::OverQuota);
        }
        Ok(self.record(support, now))
    }

    fn add_own_support(&mut self, support: Support, now: Time) -> Vec<Signed<Support>> {
        if self.holds(&support) {
            return Vec::new();
        }
        let signed = self.signer.sign(support);
        [vec![signed.clone()], self.record(signed, now)].concat()
    }

    fn record(&mut self, signed: Signed<Support>, now: Time) -> Vec<Signed<Support>> {
        let support = *signed;
        let repeats = Backoff::starting_at(now + self.tuning.retry_timeout());
        let fresh = Instance { began: now, repeats, supports: BTreeMap::new() };
        let instance = self.instances.entry((support.key, support.sequence)).or_insert(fresh);
        instance.supports.insert((support.phase, support.validator), signed);
        *self.counts.entry(support.validator).or_default() += 1;
        self.ready_if_due(support, now)
    }

    /// Returns our ready for the payload that `support` names, if it has just become due.
    fn ready_if_due(&mut self, support: Support, now: Time) -> Vec<Signed<Support>> {
        let validators = &self.epoch.validators;
        let is_due = self.instances.get(&(support.key, support.sequence)).is_some_and(|instance| {
            validators.is_quorum(instance.supporters(Phase::Echo, support.id))
                || validators.has_correct(instance.supporters(Phase::Ready, support.id))
        });
        let ready = Support { phase: Phase::Ready, validator: self.signer.id, ..support };
        if is_due { self.add_own_support(ready, now) } else { Vec::new() }
    }

    pub fn is_complete(&self, header: &Header) -> bool {
        self.instances.get(&(header.key, header.sequence)).is_some_and(|instance| {
            self.epoch.validators.is_quorum(instance.supporters(Phase::Ready, header.id()))
        })
    }

    /// Counts by `epoch` from now on. If it is a new one, returns the readies that this makes due.
    pub fn enter(&mut self, epoch: &Arc<Epoch>, now: Time) -> Option<Vec<Signed<Support>>> {
        if epoch.number == self.epoch.number {
            return None;
        }
        self.epoch = epoch.clone();
        let held = self.instances.values().flat_map(|it| it.supports.values());
        let held: Vec<Support> = held.map(|it| it.statement).collect();
        Some(held.into_iter().flat_map(|support| self.ready_if_due(support, now)).collect())
    }

    /// Ends the broadcasts of payloads that are ordered. Only our own word names an instance: a
    /// Byzantine validator could put an ordered id into any.
    pub fn forget(&mut self, ordered: &[PayloadId]) {
        let me = self.signer.id;
        let ended: Vec<(PublicKey, u32)> = self.remove(|it| {
            it.supports.values().any(|it| it.validator == me && ordered.contains(&it.id))
        });
        self.cutoff.extend(&ended);
        self.settled_order.extend(ended);
        let excess: usize = self.settled_order.len().saturating_sub(limits::RECENT_HEADERS);
        for oldest in self.settled_order.drain(..excess) {
            self.cutoff.remove(&oldest);
        }
    }

    /// Ends the broadcasts that lead nowhere, and returns the supports of the slow ones.
    pub fn repair(
        &mut self,
        now: Time,
        is_held: impl Fn(&PayloadId) -> bool,
    ) -> Vec<Signed<Support>> {
        let me = self.signer.id;
        let is_live =
            |it: &Instance| it.supports.values().any(|it| it.validator == me && is_held(&it.id));
        let orphan_time = self.tuning.repair_interval * ORPHAN_INTERVALS;
        self.remove(|it| now >= it.began + orphan_time && !is_live(it));
        let mut supports: Vec<Signed<Support>> = Vec::new();
        for instance in self.instances.values_mut().filter(|it| is_live(it)) {
            if instance.repeats.try_fire(now, self.tuning.retry_timeout()) {
                supports.extend(instance.supports.values().cloned());
            }
        }
        supports
    }

    fn remove(&mut self, is_over: impl Fn(&Instance) -> bool) -> Vec<(PublicKey, u32)> {
        let mut removed: Vec<(PublicKey, u32)> = Vec::new();
        for (place, instance) in self.instances.extract_if(.., |_, instance| is_over(instance)) {
            for (_, validator) in instance.supports.into_keys() {
                self.counts.entry(validator).and_modify(|count| *count -= 1);
            }
            removed.push(place);
        }
        removed
    }
}
