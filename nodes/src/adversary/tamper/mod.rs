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
    mutator::{Mutator, Way},
};
use super::{Adversary, Kit, Options, Outgoing, Spec};

pub const VALIDATOR: Spec = spec(Role::Validator);
pub const PROPOSER: Spec = spec(Role::Proposer);

const fn spec(role: Role) -> Spec {
    Spec {
        takes: &["how", "kinds", "rate"],
        ways: Way::VARIANTS,
        ..Spec::new("tamper", role, |options| Box::new(Tamper::new(options)))
    }
}

const DEFAULT_RATE: u32 = 20;
/// Each way with its share of the forgeries, if none is named.
const SHARES: [(Way, u32); 7] = [
    (Way::Field, 16),
    (Way::Swap, 10),
    (Way::List, 12),
    (Way::Inflate, 1),
    (Way::Replay, 3),
    (Way::Impersonate, 8),
    (Way::Compose, 14),
];
/// The most forgeries that one message sets off.
const BURST: u32 = 4;
/// The attempts at each.
const ATTEMPTS: usize = 8;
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
    way: Option<Way>,
    kinds: Vec<Kind>,
    interval: Duration,
    /// When each trigger's allowance is whole again.
    rested: BTreeMap<Trigger, Time>,
    /// Made when the node is first known.
    mutator: Option<Mutator<Message>>,
}

impl Tamper {
    fn new(Options { how, kinds, rate, .. }: &Options) -> Self {
        Self {
            way: how.as_ref().and_then(|how| how.parse().ok()),
            kinds: kinds.clone(),
            interval: Duration::from_secs(1) / rate.unwrap_or(DEFAULT_RATE).max(1),
            rested: BTreeMap::new(),
            mutator: None,
        }
    }

    /// How many forgeries to try now. Chance keeps the first message of a step from getting all.
    fn allowance(&mut self, trigger: Trigger, kit: &mut Kit) -> usize {
        let rested = self.rested.entry(trigger).or_default();
        *rested = kit.now.max(*rested);
        let mut count: usize = 0;
        while *rested < kit.now + self.interval * BURST && kit.rng.random_bool(0.75) {
            *rested += self.interval;
            count += 1;
        }
        count
    }

    /// Sends forgeries made of `donor`, or of remembered messages. Returns whether it sent any.
    fn act(
        &mut self,
        trigger: Trigger,
        donor: Option<&Message>,
        to: &[NodeName],
        kit: &mut Kit,
    ) -> bool {
        let (count, before) = (self.allowance(trigger, kit), kit.hits);
        let donor = donor.filter(|_| count > 0).map(|it| (it.kind(), split(it)));
        for _ in 0..count {
            let Some(forgery) = self.forge(trigger, donor.as_ref(), kit) else { continue };
            let is_alike = donor.as_ref().is_some_and(|(kind, _)| *kind == forgery.kind());
            let mut to = if is_alike { to.to_vec() } else { Vec::new() };
            if to.is_empty() || kit.rng.random_bool(0.3) {
                let is_any = kit.rng.random_bool(0.2);
                let others = kit.all_peers.iter().copied();
                let others = others.filter(|it| (is_any || it.is_validator()) && !to.contains(it));
                to.extend(others.sample(kit.rng, RECEIVERS));
            }
            kit.lie(to, forgery);
        }
        kit.hits > before
    }

    fn forge(
        &self,
        trigger: Trigger,
        seen: Option<&(Kind, Fields)>,
        kit: &mut Kit,
    ) -> Option<Message> {
        let (mutator, rng) = (self.mutator.as_ref()?, &mut *kit.rng);
        let is_wanted = |kind: Kind| self.kinds.is_empty() || self.kinds.contains(&kind);
        let drawn = SHARES.choose_weighted(rng, |(_, share)| *share).ok()?.0;
        let way = self.way.unwrap_or(drawn);
        if way != Way::Compose && seen.is_some_and(|(kind, _)| !is_wanted(*kind)) {
            return None;
        }
        let mut forgery = (0..ATTEMPTS).find_map(|_| {
            let (kind, donor) = match seen {
                Some((kind, fields)) if way != Way::Compose || rng.random_bool(0.5) => {
                    (*kind as usize, fields)
                }
                _ => {
                    let named = self.kinds.choose(rng).filter(|_| way != Way::Compose);
                    let kind =
                        named.map(|it| *it as usize).or_else(|| mutator.memory.any_kind(rng))?;
                    (kind, mutator.memory.of(kind).next()?)
                }
            };
            let is_changed = |it: &Message| way == Way::Replay || split(it) != *donor;
            mutator
                .mutate(way, kind, donor, rng)
                .filter(|it| is_wanted(it.kind()) && is_changed(it))
        })?;
        // Signing another's message spoils its signature, which hides any other flaw in it.
        let share_signed = match (way, trigger) {
            (Way::Replay | Way::Compose, _) => 0.2,
            (Way::Impersonate, _) | (_, Trigger::Sent(_)) => 0.6,
            _ => 0.3,
        };
        if rng.random_bool(share_signed) {
            forgery.sign_again(&kit.author());
        }
        Some(forgery)
    }
}

impl Adversary for Tamper {
    fn observe(&mut self, message: &Message, kit: &Kit) {
        let mutator = self.mutator.get_or_insert_with(|| {
            let mut mutator =
                Mutator::new(kit.identity.name.index, kit.validators().members.len() as u16);
            mutator.prefer(|it: &Message| self.kinds.contains(&it.kind()));
            mutator
        });
        mutator.memory.keep(message.kind() as usize, split(message));
    }

    fn hears(&mut self, message: &Message, kit: &mut Kit) -> bool {
        self.act(Trigger::Heard(message.kind()), Some(message), &[], kit);
        true
    }

    fn send(&mut self, outgoing: Outgoing, kit: &mut Kit) {
        let Outgoing { to, message } = &outgoing;
        let has_forged = self.act(Trigger::Sent(message.kind()), Some(message), to, kit);
        if !(has_forged && kit.rng.random_bool(0.1)) {
            kit.pass(outgoing);
        }
    }

    fn tick(&mut self, kit: &mut Kit) {
        self.act(Trigger::Tick, None, &[], kit);
    }
}

#[cfg(test)]
mod tests;
