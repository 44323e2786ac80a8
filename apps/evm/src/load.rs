//! The generated load: transfers of ether, transfers of the token, and swaps at the pool.
//!
//! Each sender keeps to one proposer, so that its transactions stay in order. A fault may lose one,
//! and all that follow it are then skipped. Once it has expired, the sender goes on from its nonce.

use std::collections::VecDeque;

use alloy_consensus::TxEip1559;
use alloy_primitives::{Bytes, U256};
use amp::app::{Draft, Json, Transaction, Workload};

use crate::{
    accounts::{LOAD, LOAD_ACCOUNTS},
    amount::GWEI,
    config::Rules,
    contracts::{self, POOL, TOKEN},
    transaction::SignedTransaction,
};

/// The name under which the state gives the nonces of all the load's senders.
pub const WATCHED_ACCOUNT: &str = "load";
/// The expiries that are remembered for each sender. Later transactions go by the last of them.
const REMEMBERED: usize = 64;

pub struct Load {
    rules: Rules,
    senders: Vec<Sender>,
    /// How many transactions each proposer has been given.
    turns: Vec<usize>,
}

#[derive(Clone, Default)]
struct Sender {
    next: u64,
    /// The nonce and the expiry of each transaction that has not been seen to run.
    open: VecDeque<(u64, u64)>,
}

impl Load {
    pub fn new(rules: Rules) -> Self {
        let senders = vec![Sender::default(); LOAD_ACCOUNTS];
        Self { rules, senders, turns: vec![0; LOAD_ACCOUNTS] }
    }

    /// The senders of one proposer take turns.
    fn choose_sender(&mut self, draft: &Draft) -> usize {
        let proposers = draft.proposers.clamp(1, LOAD_ACCOUNTS);
        let proposer = draft.proposer % proposers;
        self.turns[proposer] = (self.turns[proposer] + 1) % (LOAD_ACCOUNTS / proposers);
        proposer + proposers * self.turns[proposer]
    }
}

/// A transaction of `kind` from the load's sender number `sender`.
pub fn transaction(
    kind: &str,
    (sender, nonce): (usize, u64),
    draft: &Draft,
    rules: &Rules,
) -> SignedTransaction {
    let receiver = LOAD[draft.draw("to", LOAD_ACCOUNTS as u64) as usize].address;
    // Up to one ether or token, which is a millionth of the pool. No swap minds its price.
    let amount = U256::from(1 + draft.draw("amount", GWEI * GWEI));
    let (to, value, input, gas_limit) = match kind {
        "erc20" => {
            let arguments = [contracts::word(receiver), amount];
            (TOKEN, U256::ZERO, contracts::call("transfer(address,uint256)", &arguments), 60_000)
        }
        "swap" if draft.draw("side", 2) == 0 => {
            (POOL, amount, contracts::call("sellEther(uint256)", &[U256::ZERO]), 100_000)
        }
        "swap" => {
            let input = contracts::call("sellTokens(uint256,uint256)", &[amount, U256::ZERO]);
            (POOL, U256::ZERO, input, 100_000)
        }
        _ => (receiver, amount, Bytes::new(), 21_000),
    };
    // The tips lie below the one that clients are advised to give.
    let template = SignedTransaction::template(rules, draft.draw("tip", GWEI).into());
    let unsigned = TxEip1559 { to: to.into(), value, input, gas_limit, nonce, ..template };
    SignedTransaction::sign(unsigned, &LOAD[sender])
}

impl Workload for Load {
    fn kinds(&self) -> &[(&str, u64)] {
        &[("transfer", 6), ("erc20", 3), ("swap", 1)]
    }

    fn next(&mut self, kind: &str, draft: &Draft) -> Transaction {
        let number = self.choose_sender(draft);
        let Sender { next, open } = &mut self.senders[number];
        let signed = transaction(kind, (number, *next), draft, &self.rules);
        open.truncate(REMEMBERED - 1);
        open.push_back((*next, draft.expiry));
        *next = next.saturating_add(1).min(u64::MAX - 1);
        signed.wrap(&self.rules, draft.expiry)
    }

    fn watched_account(&self) -> Option<&str> {
        Some(WATCHED_ACCOUNT)
    }

    fn observe(&mut self, height: u64, account: &Json) {
        let nonces = account["nonces"].as_array().into_iter().flatten().filter_map(Json::as_u64);
        for (sender, due) in self.senders.iter_mut().zip(nonces) {
            sender.open.retain(|(nonce, _)| *nonce >= due);
            if sender.open.front().is_none_or(|(_, expiry)| *expiry <= height) {
                *sender = Sender { next: due.min(u64::MAX - 1), open: VecDeque::new() };
            }
        }
    }
}
