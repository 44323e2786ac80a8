//! How a large payload leaves its proposer once: each stripe is dealt to one validator, its relay,
//! which passes it on to the others.
//!
//! A validator complains of a stripe that does not come. Once more than f have, its relay has
//! failed a correct validator. The stripe is dealt again, and that relay is passed over for a while.
//! Fewer complaints may all be lies, and change nothing: those validators ask for the stripe when
//! the payload is offered or ordered.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use super::effect::Effects;
use crate::{
    crypto::Signed,
    effect::{Note, Time},
    gossip::{Links, Message},
    limits, stripes,
    types::{Lack, Layout, NodeName, NodeSet, Payload, ProposerId, Stripe, Tuning, ValidatorSet},
};

pub struct Dealer {
    tuning: Arc<Tuning>,
    /// Counts the stripes, so that the relays take turns from one payload to the next.
    turn: usize,
    /// When each validator was last found to have withheld a stripe.
    suspects: BTreeMap<NodeName, Time>,
}

/// What the proposer knows of the validators as it deals.
pub struct Table<'a> {
    pub validators: &'a ValidatorSet,
    pub links: &'a Links,
    pub now: Time,
}

/// The stripes of an open payload. One that went out whole has none.
#[derive(Default)]
pub struct Deal(Vec<Dealt>);

struct Dealt {
    stripe: Stripe,
    /// Those that it has been dealt to, in order.
    relays: Vec<NodeName>,
    /// How often each validator has complained of it. The first complaint is against the first
    /// relay, and so on.
    complaints: BTreeMap<u16, usize>,
}

impl Dealt {
    /// Counts a complaint. Returns who has complained of the latest relay.
    fn count_complaint(&mut self, by: NodeName) -> NodeSet {
        if by.is_validator() {
            *self.complaints.entry(by.index).or_default() += 1;
        }
        let latest = self.complaints.iter().filter(|(_, count)| **count >= self.relays.len());
        latest.map(|(index, _)| *index).collect()
    }
}

impl Dealer {
    pub fn new(proposer: ProposerId, tuning: Arc<Tuning>) -> Self {
        Self { tuning, turn: proposer.0.into(), suspects: BTreeMap::new() }
    }

    /// The members that can relay. The latest suspects are left out, as far as they can all be
    /// Byzantine: on a link that is merely full, every relay comes under suspicion.
    fn relays(&self, Table { validators, links, now }: &Table) -> Vec<NodeName> {
        let mut suspects: Vec<(&NodeName, &Time)> = self.suspects.iter().collect();
        suspects.retain(|(_, since)| *now < **since + self.tuning.longest_wait());
        suspects.sort_by_key(|(_, since)| Reverse(**since));
        let mut left_out = NodeSet::default();
        for (suspect, _) in suspects {
            let more = left_out.union(NodeSet::from_iter([suspect.index]));
            left_out = if validators.has_correct(more) { left_out } else { more };
        }
        let mut relays: Vec<NodeName> = links.widely_heard(*now);
        relays.retain(|it| it.as_validator().is_some_and(|id| validators.get(id).is_some()));
        relays.retain(|it| !it.twin && !left_out.contains(it.index));
        relays
    }

    /// Deals `payload`, unless it is small or too few validators can relay.
    pub fn deal(
        &mut self,
        payload: &Payload,
        sign: impl FnOnce(Layout) -> Signed<Layout>,
        table: &Table,
        out: &mut Effects,
    ) -> Option<Deal> {
        let (body_bytes, least) = (payload.body.len(), self.tuning.stripe_bytes());
        let relays = (body_bytes > least).then(|| self.relays(table)).filter(|it| it.len() > 1)?;
        let count: usize = relays.len().next_power_of_two().min(limits::STRIPES);
        let stripe_bytes = (body_bytes.next_power_of_two() / count).max(1 << least.ilog2());
        let (body_bytes, stripe_bytes) = (body_bytes as u32, stripe_bytes as u32);
        let layout = sign(Layout { id: payload.id(), body_bytes, stripe_bytes });
        let dealt = |stripe: Stripe| {
            let mut dealt = Dealt { stripe, relays: Vec::new(), complaints: BTreeMap::new() };
            self.send(&mut dealt, &relays, table, out);
            dealt
        };
        Some(Deal(stripes::cut(payload, &layout).into_iter().map(dealt).collect()))
    }

    /// Gives a stripe to the next of `relays`, and to the validators that do not hear that one.
    fn send(&mut self, dealt: &mut Dealt, relays: &[NodeName], table: &Table, out: &mut Effects) {
        let relay = *dealt.relays.push_mut(relays[self.turn % relays.len()]);
        self.turn = self.turn.wrapping_add(1);
        out.send(
            vec![relay],
            Message::Stripe(Stripe { is_to_relay: true, ..dealt.stripe.clone() }),
        );
        let unreached = table.links.validators_not_hearing(relay, table.now);
        out.send(unreached, Message::Stripe(dealt.stripe.clone()));
    }

    fn suspect(&mut self, dealt: &Dealt, now: Time) {
        self.suspects.extend(dealt.relays.last().map(|relay| (*relay, now)));
    }

    pub fn hear_complaint(
        &mut self,
        (from, lack): (NodeName, &Lack),
        Deal(deal): &mut Deal,
        table: &Table,
        out: &mut Effects,
    ) {
        let mut withheld: Vec<(&mut Dealt, NodeSet)> = Vec::new();
        for dealt in deal.iter_mut().filter(|it| lack.indexes.contains(&it.stripe.index)) {
            let lacking: NodeSet = dealt.count_complaint(from);
            if table.validators.has_correct(lacking) {
                self.suspect(dealt, table.now);
                withheld.push((dealt, lacking));
            }
        }
        for (dealt, lacking) in withheld {
            // Only a validator that lacks the stripe would pass it on.
            let mut relays: Vec<NodeName> = self.relays(table);
            relays.retain(|it| lacking.contains(it.index) && !dealt.relays.contains(it));
            if !relays.is_empty() && dealt.relays.len() <= limits::STRIPE_DEALS as usize {
                out.note(Note::DealtAgain);
                self.send(dealt, &relays, table, out);
            }
        }
    }

    /// A validator that asks for the whole payload, and has not complained, got none of its stripes.
    pub fn hear_request(&mut self, from: NodeName, Deal(deal): &mut Deal, table: &Table) {
        if deal.iter().all(|dealt| !dealt.complaints.contains_key(&from.index)) {
            for dealt in deal {
                if table.validators.has_correct(dealt.count_complaint(from)) {
                    self.suspect(dealt, table.now);
                }
            }
        }
    }
}
