//! Trades just before and just after each swap that one proposer carries, as `mallory`, and takes
//! all that the swap's slippage limit allows. It signs its own payloads, as a guest proposer.
//!
//! Under the baseline it lays out the blocks that it assembles. Under AMP it has no say in the
//! order, but a payload is public before it is ordered: it bids one above the victim's fee and one
//! below, and the sort does the rest if both payloads make the same block.

use std::collections::VecDeque;

use amp::{
    algorithm,
    app::{
        Draft, Json,
        market::{Swap, quote},
    },
    crypto::{PayloadId, ValueId},
    effect::Ordered,
    finalizer::Finalizer,
    gossip::{Message, Part},
    limits,
    types::{
        Header, Height, NodeName, Payload, Proposed, ProposerId, Protocol, Role, Transaction, Value,
    },
};
use serde_json::json;

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    needs: &["proposer"],
    ..Spec::new("sandwich", Role::Validator, |options| {
        Box::new(Sandwich { victim: options.proposer, ..Sandwich::default() })
    })
};

/// Payloads remembered, so that one which is heard twice is attacked once.
const REMEMBERED: usize = 64;

#[derive(Default)]
struct Sandwich {
    victim: Option<NodeName>,
    /// Its own execution of the chain, up to `height`, which tells it the pool's reserves.
    ledger: Option<Finalizer>,
    height: Height,
    sequence: u32,
    attacked: VecDeque<PayloadId>,
    /// The machine's last block, and the one that went out in its place.
    rewritten: Option<(ValueId, Value)>,
}

/// The largest trade ahead of `swap` that still lets it succeed, what that trade buys, and what
/// selling it all back afterwards brings.
fn plan(swap: Swap, reserve_in: u64, reserve_out: u64) -> (u64, u64, u64) {
    let play = |front: u64| {
        let bought = quote(front, reserve_in, reserve_out);
        (bought, quote(swap.amount, reserve_in + front, reserve_out - bought))
    };
    let (mut front, mut too_much) = (0, reserve_in);
    while front + 1 < too_much {
        let middle = front.midpoint(too_much);
        if play(middle).1 >= swap.min_out { front = middle } else { too_much = middle }
    }
    let (bought, victims) = play(front);
    let swollen = (reserve_in + front).saturating_add(swap.amount.min(reserve_in));
    (front, bought, quote(bought, reserve_out - bought - victims, swollen))
}

impl Sandwich {
    fn pool(&mut self, context: &AdversaryContext) -> Option<Json> {
        let (archive, genesis) = (context.archive?, context.identity.verifier.genesis());
        let new = || Finalizer::under(genesis.protocol, context.identity.app.clone());
        let ledger = self.ledger.get_or_insert_with(new);
        while let Some(decision) = archive.decision(self.height + 1) {
            let ids = algorithm::ordered_ids(&decision.value, context.epochs);
            let payloads: Vec<Payload> =
                ids.iter().map(|id| archive.payload(id)).collect::<Option<_>>()?;
            self.height += 1;
            let (height, value) = (self.height, decision.value.id());
            ledger.finalize(Ordered { height, value, stamp: None, payloads: ids }, &payloads);
        }
        ledger.account("pool")
    }

    /// The trades that go before and after the first swap in `payload`, if they would pay.
    fn trades(
        &mut self,
        payload: &Payload,
        context: &AdversaryContext,
    ) -> Option<[Transaction; 2]> {
        self.victim.filter(|victim| *victim == payload.header.proposer.into())?;
        let transactions = payload.transactions()?;
        let (swap, fee) =
            transactions.iter().find_map(|it| Some((Swap::of(it)?, it.priority_fee)))?;
        let pool = self.pool(context)?;
        let mut sides = [("coin", pool["balance"].as_u64()?), ("token", pool["tokens"].as_u64()?)];
        if !swap.sells_coins {
            sides.reverse();
        }
        let (front, bought, back) = plan(swap, sides[0].1, sides[1].1);
        let fees = match context.identity.verifier.genesis().protocol {
            Protocol::Amp => [fee.checked_add(1)?, fee.checked_sub(1)?],
            Protocol::Tendermint => [0, 0],
        };
        if back <= front.saturating_add(fees[0]).saturating_add(fees[1]) {
            return None;
        }
        let (chain, nonce) =
            (context.identity.verifier.genesis().chain_id, context.now.as_micros() as u64);
        let draft = Draft::new(chain, context.position.0 + limits::FUTURE_HEIGHTS, nonce);
        let trade = |sell: &str, amount: u64, fee: u64| {
            let request = json!({"from": "mallory", "sell": sell, "amount": amount, "fee": fee});
            context.identity.app.compose(&request, &draft).ok()
        };
        Some([trade(sides[0].0, front, fees[0])?, trade(sides[1].0, bought, fees[1])?])
    }

    fn seal(&mut self, transactions: &[Transaction], context: &AdversaryContext) -> Payload {
        // Numbers follow the clock, so that none is used again after a restart.
        self.sequence = self.sequence.wrapping_add(1).max(context.now.as_millis() as u32);
        let Payload { header, body } = context.payload(self.sequence, transactions);
        let guest_index =
            limits::LISTED_PROPOSERS + usize::from(context.me().0) % limits::GUEST_PROPOSERS;
        let header = Header { proposer: ProposerId(guest_index as u16), ..header.statement };
        let chain = &context.identity.verifier.genesis().chain_id;
        Payload { header: context.identity.key.sign(chain, header), body }
    }

    /// `block` with a part of ours on each side of the victim's. Those two parts are sent.
    fn lay_out(&mut self, block: &Proposed, context: &mut AdversaryContext) -> Option<Value> {
        let mut parts = block.value.parts().to_vec();
        let (place, trades) = parts.iter().enumerate().find_map(|(place, id)| {
            Some((place, self.trades(&context.archive?.payload(id)?, context)?))
        })?;
        for (place, trade) in [place, place + 2].into_iter().zip(trades) {
            let (height, payload) = (block.proposal.height, self.seal(&[trade], context));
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
        if let Message::Payload(payload) = message
            && context.identity.verifier.genesis().protocol == Protocol::Amp
            && !self.attacked.contains(&payload.id())
            && let Some(trades) = self.trades(payload, context)
        {
            self.attacked.truncate(REMEMBERED - 1);
            self.attacked.push_front(payload.id());
            publish(Message::Payload(self.seal(&trades, context)), context);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_front_run_leaves_the_victim_its_limit_and_no_more() {
        const POOL: u64 = 1_000_000_000;
        let min_out = quote(POOL / 100, POOL, POOL) / 100 * 99;
        let swap = Swap { sells_coins: true, amount: POOL / 100, min_out };
        let (front, _, back) = plan(swap, POOL, POOL);
        let left = |front| quote(swap.amount, POOL + front, POOL - quote(front, POOL, POOL));
        assert!(left(front) >= min_out && left(front + 1) < min_out);
        assert!(back > front);
    }
}
