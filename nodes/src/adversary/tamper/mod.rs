//! Sends altered copies of whatever messages the node sends and hears, signed again or not.
//!
//! Nothing here knows one type of message from another: [`mutator`] works on the fields of the
//! encoding. A forgery leaves at the moment when its donor is seen, and ahead of the donor if that
//! is the node's own, so that it arrives while a receiver would still accept it.

mod compose;
mod fields;
mod lists;
mod memory;
mod mutator;

use std::{collections::BTreeMap, time::Duration};

use amp::{
    effect::Time,
    gossip::{Kind, Message},
    types::{NodeName, Role},
};
use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use strum::VariantNames;

use self::{
    fields::{Fields, split},
    mutator::{Mutation, Mutator},
};
use super::{Adversary, AdversaryContext, Options, Outgoing, Spec};

pub const VALIDATOR: Spec = spec(Role::Validator);
pub const PROPOSER: Spec = spec(Role::Proposer);

const fn spec(role: Role) -> Spec {
    Spec {
        takes: &["how", "kinds", "rate"],
        variants: Mutation::VARIANTS,
        ..Spec::new("tamper", role, |options| Box::new(Tamper::new(options)))
    }
}

const DEFAULT_RATE: u32 = 20;
/// Each mutation with its share of the forgeries, if none is named.
const SHARES: [(Mutation, u32); 7] = [
    (Mutation::Field, 16),
    (Mutation::Swap, 10),
    (Mutation::List, 12),
    (Mutation::Inflate, 1),
    (Mutation::Replay, 3),
    (Mutation::Impersonate, 8),
    (Mutation::Compose, 14),
];
/// The most forgeries that one message sets off.
const BURST: u32 = 4;
/// The attempts at each.
const ATTEMPTS: usize = 8;
/// Forging takes at most one part in this many of the node's time. A node with no time to spare
/// would fall behind for good, and then forge only what its peers ignore as old.
const TIME_PARTS: u32 = 4;
/// How many peers may get a forgery, besides those that its donor was on its way to.
const RECEIVERS: usize = 2;

/// What sets off a forgery. Each has an allowance of its own, so that votes, which are many, do not
/// use up that of proposals.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trigger {
    Sent(Kind),
    Heard(Kind),
    Tick,
}

struct Tamper {
    mutation: Option<Mutation>,
    kinds: Vec<Kind>,
    interval: Duration,
    /// When each trigger's allowance is whole again.
    refilled_at: BTreeMap<Trigger, Time>,
    /// Made when the node is first known.
    mutator: Option<Mutator<Message>>,
}

impl Tamper {
    fn new(Options { how, kinds, rate, .. }: &Options) -> Self {
        Self {
            mutation: how.as_ref().and_then(|how| how.parse().ok()),
            kinds: kinds.clone(),
            interval: Duration::from_secs(1) / rate.unwrap_or(DEFAULT_RATE).max(1),
            refilled_at: BTreeMap::new(),
            mutator: None,
        }
    }

    /// How many forgeries to try now. Chance keeps the first message of a step from getting all.
    fn allowance(&mut self, trigger: Trigger, context: &mut AdversaryContext) -> u32 {
        let refilled_at = self.refilled_at.entry(trigger).or_default();
        *refilled_at = context.now.max(*refilled_at);
        let mut count: u32 = 0;
        while *refilled_at < context.now + self.interval * BURST && context.rng.random_bool(0.75) {
            *refilled_at += self.interval;
            count += 1;
        }
        count
    }

    /// Stretches the allowance that `count` forgeries have used, if they `took` more than the
    /// trigger's share of the time.
    fn charge(&mut self, trigger: Trigger, count: u32, took: Duration) {
        let rest = took * TIME_PARTS * self.refilled_at.len() as u32;
        *self.refilled_at.entry(trigger).or_default() += rest.saturating_sub(self.interval * count);
    }

    /// Sends forgeries made of `donor`, or of remembered messages. Returns whether it sent any.
    fn act(
        &mut self,
        trigger: Trigger,
        donor: Option<&Message>,
        to: &[NodeName],
        context: &mut AdversaryContext,
    ) -> bool {
        let (count, before) = (self.allowance(trigger, context), context.hits);
        if count == 0 {
            return false;
        }
        let began = (context.cpu_time)();
        let donor = donor.map(|it| (it.kind(), split(it)));
        for _ in 0..count {
            let Some(forgery) = self.forge(trigger, donor.as_ref(), context) else { continue };
            let is_alike = donor.as_ref().is_some_and(|(kind, _)| *kind == forgery.kind());
            let mut to = if is_alike { to.to_vec() } else { Vec::new() };
            if to.is_empty() || context.rng.random_bool(0.3) {
                let is_any = context.rng.random_bool(0.2);
                let others = context.all_peers.iter().copied();
                let others = others.filter(|it| (is_any || it.is_validator()) && !to.contains(it));
                to.extend(others.sample(context.rng, RECEIVERS));
            }
            context.send_byzantine(to, forgery);
        }
        self.charge(trigger, count, (context.cpu_time)().saturating_sub(began));
        context.hits > before
    }

    fn forge(
        &self,
        trigger: Trigger,
        seen: Option<&(Kind, Fields)>,
        context: &mut AdversaryContext,
    ) -> Option<Message> {
        let (mutator, rng) = (self.mutator.as_ref()?, &mut *context.rng);
        let is_wanted = |kind: Kind| self.kinds.is_empty() || self.kinds.contains(&kind);
        let drawn = SHARES.choose_weighted(rng, |(_, share)| *share).ok()?.0;
        let mutation = self.mutation.unwrap_or(drawn);
        if mutation != Mutation::Compose && seen.is_some_and(|(kind, _)| !is_wanted(*kind)) {
            return None;
        }
        let mut forgery = (0..ATTEMPTS).find_map(|_| {
            let (kind, donor) = match seen {
                Some((kind, fields)) if mutation != Mutation::Compose || rng.random_bool(0.5) => {
                    (*kind as usize, fields)
                }
                _ => {
                    let named = self.kinds.choose(rng).filter(|_| mutation != Mutation::Compose);
                    let kind =
                        named.map(|it| *it as usize).or_else(|| mutator.memory.any_kind(rng))?;
                    (kind, mutator.memory.of(kind).next()?)
                }
            };
            let is_changed = |it: &Message| mutation == Mutation::Replay || split(it) != *donor;
            mutator
                .mutate(mutation, kind, donor, rng)
                .filter(|it| is_wanted(it.kind()) && is_changed(it))
        })?;
        // Signing another's message spoils its signature, which hides any other flaw in it.
        let share_signed = match (mutation, trigger) {
            (Mutation::Replay | Mutation::Compose, _) => 0.2,
            (Mutation::Impersonate, _) | (_, Trigger::Sent(_)) => 0.6,
            _ => 0.3,
        };
        if rng.random_bool(share_signed) {
            forgery.sign_again(&context.author());
        }
        Some(forgery)
    }
}

impl Adversary for Tamper {
    fn observe(&mut self, message: &Message, context: &AdversaryContext) {
        let mutator = self.mutator.get_or_insert_with(|| {
            let indexes = context.epochs.latest().validators.ids().last().map_or(1, |id| id.0 + 1);
            let mut mutator = Mutator::new(context.identity.name.index, indexes);
            mutator.prefer(|it: &Message| self.kinds.contains(&it.kind()));
            mutator
        });
        mutator.memory.keep(message.kind() as usize, split(message));
    }

    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        self.act(Trigger::Heard(message.kind()), Some(message), &[], context);
        true
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Outgoing { to, message } = &outgoing;
        let has_forged = self.act(Trigger::Sent(message.kind()), Some(message), to, context);
        if !(has_forged && context.rng.random_bool(0.1)) {
            context.forward(outgoing);
        }
    }

    fn tick(&mut self, context: &mut AdversaryContext) {
        self.act(Trigger::Tick, None, &[], context);
    }
}

#[cfg(test)]
mod tests;
