//! The ledger's balances and pool. No transaction creates coins or tokens, so no sum overflows.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};
use serde_json::json;

use super::order::{Action, Asset, Order};
use crate::{
    app::{Hash, Json, Rejection, Snapshot, State, Transaction},
    codec,
    crypto::PublicKey,
};

/// What each development account, and the pool, starts with of each asset.
const FUNDS: u64 = 1_000_000_000_000;
const POOL_FUNDS: u64 = 1_000_000_000;
/// A transfer to a new key fails once there are this many accounts.
const ACCOUNTS: usize = 100_000;

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
struct Holding {
    coins: u64,
    tokens: u64,
}

impl Holding {
    /// The amounts of the asset that is sold and of the other one.
    fn sides(&mut self, sell: Asset) -> (&mut u64, &mut u64) {
        match sell {
            Asset::Coin => (&mut self.coins, &mut self.tokens),
            Asset::Token => (&mut self.tokens, &mut self.coins),
        }
    }
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Balances {
    accounts: BTreeMap<PublicKey, Holding>,
    pool: Holding,
    /// Accounts that changed since the last hash. Chaining changes commits to the whole state.
    touched: BTreeSet<PublicKey>,
    hash: Hash,
    /// The rest serves only the invariants, and is not hashed. What the genesis issued of each
    /// asset.
    supply: u128,
    burnt: u128,
    /// The product of the pool's reserves when the invariants were last checked.
    product: u128,
}

fn debit(balance: &mut u64, amount: u64, purpose: &str) -> Result<(), Rejection> {
    let short = || Rejection::new(format!("{purpose} is {amount}, and the balance is {balance}"));
    *balance = balance.checked_sub(amount).ok_or_else(short)?;
    Ok(())
}

impl Balances {
    pub fn funding(keys: impl Iterator<Item = PublicKey>) -> Self {
        let accounts: BTreeMap<PublicKey, Holding> =
            keys.map(|key| (key, Holding { coins: FUNDS, tokens: FUNDS })).collect();
        let pool = Holding { coins: POOL_FUNDS, tokens: POOL_FUNDS };
        Self {
            touched: accounts.keys().copied().collect(),
            supply: accounts.len() as u128 * u128::from(FUNDS) + u128::from(POOL_FUNDS),
            burnt: 0,
            product: u128::from(POOL_FUNDS).pow(2),
            accounts,
            pool,
            hash: Hash::ZERO,
        }
    }
}

impl State for Balances {
    fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection> {
        let (Order { from, action, .. }, _) = Order::decode(transaction)?;
        let has_room =
            |to: &PublicKey| self.accounts.len() < ACCOUNTS || self.accounts.contains_key(to);
        let is_full = matches!(&action, Action::Transfer { to, .. } if !has_room(to));
        let sender = self.accounts.get_mut(&from);
        let sender = sender.ok_or_else(|| Rejection::new("the sender has no account"))?;
        // The fee bought the transaction's place, so it is burnt even if the action fails.
        debit(&mut sender.coins, transaction.priority_fee, "the fee")?;
        self.burnt += u128::from(transaction.priority_fee);
        self.touched.insert(from);
        match action {
            Action::Transfer { .. } if is_full => Err(Rejection::new("no room for a new account")),
            Action::Transfer { to, amount } => {
                debit(&mut sender.coins, amount, "the amount")?;
                self.accounts.entry(to).or_default().coins += amount;
                self.touched.insert(to);
                Ok(String::new())
            }
            Action::Swap { sell, amount, min_out } => {
                let (reserve_in, reserve_out) = self.pool.sides(sell);
                let out = super::market::quote(amount, *reserve_in, *reserve_out);
                if out < min_out {
                    return Err(Rejection::new(format!("slippage: {out} is below {min_out}")));
                }
                let (sold, bought) = sender.sides(sell);
                debit(sold, amount, "the amount")?;
                *bought += out;
                *reserve_in += amount;
                *reserve_out -= out;
                Ok(format!("received {out}"))
            }
        }
    }

    fn state_hash(&mut self) -> Hash {
        if !self.touched.is_empty() {
            let touched = std::mem::take(&mut self.touched).into_iter();
            let changes: Vec<(PublicKey, Option<&Holding>)> =
                touched.map(|key| (key, self.accounts.get(&key))).collect();
            self.hash = Hash::of("amp/ledger/state", &(self.hash, self.pool, changes));
        }
        self.hash
    }

    fn check_invariants(&mut self) -> Result<(), Rejection> {
        let (mut coins, mut tokens): (u128, u128) = (self.burnt, 0);
        for holding in self.accounts.values().chain([&self.pool]) {
            coins += u128::from(holding.coins);
            tokens += u128::from(holding.tokens);
        }
        for (total, asset) in [(coins, "coins, with the burnt fees"), (tokens, "tokens")] {
            if total != self.supply {
                let cause = format!("there are {total} {asset}, and {} were issued", self.supply);
                return Err(Rejection::new(cause));
            }
        }
        let product = u128::from(self.pool.coins) * u128::from(self.pool.tokens);
        let before = std::mem::replace(&mut self.product, product);
        if product < before {
            return Err(Rejection::new(format!(
                "the pool's product fell from {before} to {product}"
            )));
        }
        Ok(())
    }

    fn snapshot(&self) -> Option<Snapshot> {
        let copy = self.clone();
        Some(Snapshot::deferred(move || codec::encode(&copy)))
    }

    fn account(&self, name: &str) -> Option<Json> {
        if name == "pool" {
            return Some(json!({"balance": self.pool.coins, "tokens": self.pool.tokens}));
        }
        let key = super::accounts::resolve(name)?;
        let holding = self.accounts.get(&key).copied().unwrap_or_default();
        Some(json!({"key": key, "balance": holding.coins, "tokens": holding.tokens}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_invariant_names_what_broke_it() {
        const KEY: PublicKey = PublicKey::from_bytes([1; 32]);
        let after = |damage: fn(&mut Holding, &mut Holding)| {
            let mut state = Balances::funding([KEY].into_iter());
            damage(state.accounts.get_mut(&KEY).expect("it was funded"), &mut state.pool);
            state.check_invariants().err().map(|cause| cause.to_string()).unwrap_or_default()
        };
        assert_eq!(after(|_, _| {}), "");
        assert!(after(|account, _| account.coins += 1).contains("coins"));
        assert!(after(|_, pool| pool.tokens += 1).contains("tokens"));
        let gift = after(|account, pool| (account.coins, pool.coins) = (FUNDS + 1, POOL_FUNDS - 1));
        assert!(gift.contains("product fell"));
    }
}
