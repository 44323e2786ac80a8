//! Trades just before and just after each swap that one proposer carries, as `mallory`, and takes
//! all that the swap's slippage limit allows. It signs its own payloads, as a guest proposer.
//!
//! Under the baseline it lays out the blocks that it assembles. Under AMP it has no say in the
//! order, but a payload is public before it is ordered: it bids one above the victim's fee and one
//! below, and the sort does the rest if both payloads make the same block.
//!
//! A sealed swap it reads if its allies' early shares allow that. Otherwise it must guess from the
//! victim's earlier swaps: with `how = "edge"` it bets when those show that a bet pays, and with
//! `"always"` on every ciphertext, on the toss of a coin.

mod observer;
mod plan;

use std::collections::VecDeque;

use amp::{
    app::{Draft, market::Swap},
    crypto::{PayloadId, ValueId},
    gossip::{Message, Part},
    limits, sealing,
    types::{Header, NodeName, Payload, Proposed, ProposerId, Protocol, Role, Transaction, Value},
};
use rand::RngExt;
use serde_json::json;

use self::{observer::Observer, plan::Plan};
use super::{Adversary, AdversaryContext, Outgoing, Spec, eavesdropper::Eavesdropper};

pub const SPEC: Spec = Spec {
    needs: &["proposer"],
    takes: &["how"],
    variants: &["edge", "always"],
    ..Spec::new("sandwich", Role::Validator, |options| {
        let always_bets = options.how.as_deref() == Some("always");
        Box::new(Sandwich { victim: options.proposer, always_bets, ..Sandwich::default() })
    })
};

/// Payloads remembered, so that one which is heard twice is attacked once.
const REMEMBERED: usize = 64;

#[derive(Default)]
struct Sandwich {
    victim: Option<NodeName>,
    always_bets: bool,
    observer: Option<Observer>,
    eavesdropper: Eavesdropper,
    /// The latest of the victim's sealed payloads that it has read, each with its contents.
    read: VecDeque<(PayloadId, Vec<Transaction>)>,
    sequence: u32,
    attacked: VecDeque<PayloadId>,
    /// The machine's last block, and the one that went out in its place.
    rewritten: Option<(ValueId, Value)>,
}

/// Whether it and its allies have the key shares to read what is sealed.
fn can_read(context: &AdversaryContext) -> bool {
    let colluders = context.allies.iter().filter_map(|it| it.as_validator()).chain([context.me()]);
    context.validators().has_correct(colluders.collect())
}

impl Sandwich {
    /// A sandwich around the first swap in `payload`, if that should pay.
    fn plan(&mut self, payload: &Payload, context: &mut AdversaryContext) -> Option<Plan> {
        let victim = self.victim.filter(|victim| *victim == payload.header.proposer.into())?;
        let (id, sent) = (payload.id(), payload.transactions()?);
        let read = self.read.iter().filter(|it| it.0 == id).flat_map(|it| &it.1);
        let known = sent.iter().chain(read).find_map(|it| Some((Swap::of(it)?, it.priority_fee)));
        if known.is_none() && (!sent.iter().any(sealing::is_sealed) || can_read(context)) {
            return None;
        }
        let observer = self.observer.get_or_insert_with(|| Observer::new(context));
        while observer.step(victim, context).is_some() {}
        let (pool, is_sorted) = (observer.pool()?, context.genesis().protocol == Protocol::Amp);
        let plan = match known {
            Some((swap, fee)) => {
                let fees =
                    if is_sorted { [fee.checked_add(1)?, fee.checked_sub(1)?] } else { [0, 0] };
                Some(pool.plan_around(swap, fees)).filter(|it| pool.profit(*it, swap) > 0.0)
            }
            None if self.always_bets => observer.habits.bracket(context.rng.random(), pool),
            None => observer.habits.best_bet(pool),
        };
        plan.map(|it| if is_sorted { it } else { Plan { fees: [0, 0], ..it } })
    }

    /// The trades that go before and after the victim's in `payload`.
    fn trades(
        &mut self,
        payload: &Payload,
        context: &mut AdversaryContext,
    ) -> Option<[Transaction; 2]> {
        let Plan { sells_coins, front, bought, fees } = self.plan(payload, context)?;
        let (chain, nonce) = (context.genesis().chain_id, context.now.as_micros() as u64);
        let draft = Draft::new(chain, context.position.0 + limits::FUTURE_HEIGHTS, nonce);
        let trade = |sells_coins: bool, amount: u64, fee: u64| {
            let sell = if sells_coins { "coin" } else { "token" };
            let request = json!({"from": "mallory", "sell": sell, "amount": amount, "fee": fee});
            Some(context.as_chain_takes(context.identity.app.compose(&request, &draft).ok()?))
        };
        Some([trade(sells_coins, front, fees[0])?, trade(!sells_coins, bought, fees[1])?])
    }

    /// Tries its key shares on the victim's ciphertexts. Gives a payload that it has just read.
    fn eavesdrop(&mut self, message: &Message, context: &mut AdversaryContext) -> Option<Payload> {
        if let Message::Payload(payload) = message
            && self.victim == Some(payload.header.proposer.into())
            && self.eavesdropper.hear_payload(payload, context).is_some()
        {
            context.record_hit();
        }
        let (payload, contents) = self.eavesdropper.try_to_read(message, context)?;
        self.read.truncate(REMEMBERED - 1);
        self.read.push_front((payload.id(), contents));
        Some(payload)
    }

    fn payload_of(&mut self, transactions: &[Transaction], context: &AdversaryContext) -> Payload {
        // Numbers follow the clock, so that none is used again after a restart.
        self.sequence = self.sequence.wrapping_add(1).max(context.now.as_millis() as u32);
        let Payload { header, body } = context.payload(self.sequence, transactions);
        let guest_index =
            limits::LISTED_PROPOSERS + usize::from(context.me().0) % limits::GUEST_PROPOSERS;
        let header = Header { proposer: ProposerId(guest_index as u16), ..header.statement };
        let chain = &context.genesis().chain_id;
        Payload { header: context.identity.key.sign(chain, header), body }
    }

    /// `block` with a part of ours on each side of the victim's. Those two parts are sent.
    fn lay_out(&mut self, block: &Proposed, context: &mut AdversaryContext) -> Option<Value> {
        let mut parts = block.value.parts().to_vec();
        let (place, trades) = parts.iter().enumerate().find_map(|(place, id)| {
            Some((place, self.trades(&context.archive?.payload(id)?, context)?))
        })?;
        for (place, trade) in [place, place + 2].into_iter().zip(trades) {
            let (height, payload) = (block.proposal.height, self.payload_of(&[trade], context));
            parts.insert(place, payload.id());
            publish(Message::Part(Part { height, is_to_relay: false, payload }), context);
        }
        Some(block.value.with_parts(parts))
    }
}

fn publish(message: Message, context: &mut AdversaryContext) {
    context.injected.push(message.clone());
    context.send_byzantine(context.peers.to_vec(), message);
}

impl Adversary for Sandwich {
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        let just_read = self.eavesdrop(message, context);
        let heard = if let Message::Payload(payload) = message { Some(payload) } else { None };
        if let Some(payload) = just_read.as_ref().or(heard)
            && context.genesis().protocol == Protocol::Amp
            && !self.attacked.contains(&payload.id())
            && let Some(trades) = self.trades(payload, context)
        {
            self.attacked.truncate(REMEMBERED - 1);
            self.attacked.push_front(payload.id());
            publish(Message::Payload(self.payload_of(&trades, context)), context);
        }
        true
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let own = context.own_proposal(&outgoing.message);
        let Some(block) = own.filter(|it| it.proposal.valid_round.is_none()) else {
            return context.forward(outgoing);
        };
        // Repair sends either version again, and peers must go on seeing only ours.
        let id = block.value.id();
        let known =
            self.rewritten.clone().filter(|(theirs, ours)| [*theirs, ours.id()].contains(&id));
        match known.or_else(|| Some((id, self.lay_out(&block, context)?))) {
            Some((theirs, ours)) => {
                self.rewritten = Some((theirs, ours.clone()));
                context.replace_proposal(outgoing.to, &block, ours);
            }
            None => context.forward(outgoing),
        }
    }
}
