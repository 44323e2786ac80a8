//! What anyone can read off a swap, and the pool's price. An attacker needs no more than this.

use super::order::{Action, Asset, Order};
use crate::app::Transaction;

/// The pool keeps 3 of every 1,000 that it is sold.
const FEE_PER_MILLE: u128 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Swap {
    pub sells_coins: bool,
    pub amount: u64,
    pub min_out: u64,
}

impl Swap {
    pub fn of(transaction: &Transaction) -> Option<Self> {
        match Order::decode(transaction).ok()?.0.action {
            Action::Swap { sell, amount, min_out } => {
                Some(Self { sells_coins: sell == Asset::Coin, amount, min_out })
            }
            Action::Transfer { .. } => None,
        }
    }
}

/// What a pool with these reserves pays for `amount`.
pub fn quote(amount: u64, reserve_in: u64, reserve_out: u64) -> u64 {
    // No real amount comes near the cap, which keeps the product within 128 bits.
    let net = u128::from(amount.min(u64::MAX >> 12)) * (1000 - FEE_PER_MILLE);
    (net * u128::from(reserve_out) / (u128::from(reserve_in) * 1000 + net)) as u64
}
