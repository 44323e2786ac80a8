//! The bundled ledger's rules, written a second time, so that the ledger is not its own judge.

use std::collections::{BTreeMap, HashMap};

use amp::{
    app::{Application, State},
    codec,
    crypto::{Hash, PublicKey, Signature},
    types::Transaction,
};
use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_zebra::{VerificationKeyBytes, batch};

use super::signatures::coefficients_for;

pub const NAME: &str = "ledger";
const FUNDED_ACCOUNTS: usize = 24;
const MOST_ACCOUNTS: usize = 100_000;

#[derive(BorshSerialize, BorshDeserialize)]
enum Action {
    Transfer { to: PublicKey, amount: u64 },
    Swap { sells_tokens: bool, amount: u64, min_out: u64 },
}

/// The sender, a nonce and the action.
type Order = (PublicKey, u64, Action);
/// Coins, then tokens.
type Holding = [u128; 2];

fn decode(transaction: &Transaction) -> Result<(Order, Signature), String> {
    codec::decode(&transaction.body).map_err(|cause| format!("not a ledger transaction: {cause}"))
}

pub fn validate(chain: &Hash, transactions: &[Transaction]) -> Result<(), String> {
    let mut signatures = batch::Verifier::new();
    for transaction in transactions {
        let (order, signature) = decode(transaction)?;
        let gas: u64 = if matches!(order.2, Action::Transfer { .. }) { 21 } else { 60 };
        if transaction.gas != gas {
            return Err(format!("a transaction has gas {}, and needs {gas}", transaction.gas));
        }
        let signed = (chain, transaction.priority_fee, transaction.expiry, &order);
        signatures.queue((
            VerificationKeyBytes::from(*order.0.as_bytes()),
            ed25519_zebra::Signature::from_bytes(signature.as_bytes()),
            Hash::of("amp/ledger/order", &signed).as_bytes(),
        ));
    }
    let random = coefficients_for(transactions);
    signatures.verify(random).map_err(|_| "a transaction is not signed by its sender".into())
}

/// The balances that the rules lead to.
pub struct ReferenceLedger {
    /// The ledger before its first block, which says who was funded.
    genesis: Box<dyn State>,
    /// The accounts that have been used.
    accounts: HashMap<PublicKey, Holding>,
    count: usize,
    pool: Holding,
}

/// The accounts, their count and the pool, in a checkpoint.
pub type SavedLedger = (BTreeMap<PublicKey, Holding>, u64, Holding);

fn holding_in(state: &dyn State, name: &str) -> Holding {
    let account = state.account(name).unwrap_or_default();
    ["balance", "tokens"].map(|asset| account[asset].as_u64().unwrap_or(0).into())
}

fn take(balance: &mut u128, amount: u64) -> Option<()> {
    balance.checked_sub(amount.into()).map(|rest| *balance = rest)
}

impl ReferenceLedger {
    pub fn new(app: &dyn Application) -> Self {
        let genesis = app.genesis();
        let pool = holding_in(&*genesis, "pool");
        Self { genesis, accounts: HashMap::new(), count: FUNDED_ACCOUNTS, pool }
    }

    pub fn save(&self) -> SavedLedger {
        (self.accounts.iter().map(|(key, it)| (*key, *it)).collect(), self.count as u64, self.pool)
    }

    pub fn resume(&mut self, (accounts, count, pool): SavedLedger) {
        (self.accounts, self.count, self.pool) =
            (accounts.into_iter().collect(), count as usize, pool);
    }

    fn account(&mut self, key: PublicKey) -> Option<&mut Holding> {
        if !self.accounts.contains_key(&key) {
            let funds = holding_in(&*self.genesis, &key.to_string());
            self.accounts.extend((funds != [0, 0]).then_some((key, funds)));
        }
        self.accounts.get_mut(&key)
    }

    /// Runs a transaction. Gives its receipt's note, or `None` if it must fail.
    pub fn execute(&mut self, transaction: &Transaction) -> Option<String> {
        let ((from, _, action), _) = decode(transaction).ok()?;
        take(&mut self.account(from)?[0], transaction.priority_fee)?;
        match action {
            Action::Transfer { to, amount } => {
                let is_new = self.account(to).is_none();
                if is_new && self.count >= MOST_ACCOUNTS {
                    return None;
                }
                take(&mut self.account(from)?[0], amount)?;
                self.count += usize::from(is_new);
                self.accounts.entry(to).or_default()[0] += u128::from(amount);
                Some(String::new())
            }
            Action::Swap { sells_tokens, amount, min_out } => {
                let (sold, bought) = (usize::from(sells_tokens), usize::from(!sells_tokens));
                // The pool keeps 3 of every 1,000 that it is sold.
                let net: u128 = u128::from(amount) * 997;
                let out: u128 = net
                    .checked_mul(self.pool[bought])?
                    .checked_div(self.pool[sold] * 1000 + net)?;
                let sender = self.account(from).filter(|_| out >= min_out.into())?;
                take(&mut sender[sold], amount)?;
                sender[bought] += out;
                self.pool[sold] += u128::from(amount);
                self.pool[bought] -= out;
                Some(format!("received {out}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use amp::app::Draft;
    use rand::{RngExt, SeedableRng as _};
    use serde_json::json;

    use super::*;

    #[test]
    fn the_model_and_the_ledger_agree_on_what_succeeds_and_what_it_pays() {
        let app = amp::app::bundled().remove(0);
        let (mut state, mut model) = (app.genesis(), ReferenceLedger::new(&*app));
        let (mut random, mut failures) = (rand_chacha::ChaCha20Rng::seed_from_u64(1), 0);
        for nonce in 0..400 {
            let [amount, min_out, fee] = [64, 34, 42]
                .map(|bits| random.random::<u64>() >> random.random_range(64 - bits..64));
            let from = ["alice", "bob"][random.random_range(0..2)];
            let request = match random.random_range(0..4) {
                0 => json!({"from": from, "to": "bob", "amount": amount, "fee": fee / 64}),
                1 => json!({"from": from, "to": Hash::of("key", &nonce), "amount": amount}),
                side => {
                    let sell = ["coin", "token"][side - 2];
                    json!({"from": from, "sell": sell, "amount": amount, "min_out": min_out})
                }
            };
            let draft = Draft::new(Hash::ZERO, 9, nonce);
            let transaction = app.compose(&request, &draft).expect("the request is well formed");
            let outcome = model.execute(&transaction);
            assert_eq!(outcome, state.execute(&transaction).ok(), "{request}");
            assert_eq!(state.check_invariants(), Ok(()));
            failures += usize::from(outcome.is_none());
        }
        assert!((40..360).contains(&failures), "{failures} of 400 failed");
    }

    #[test]
    fn a_changed_fee_or_gas_makes_a_transaction_invalid() {
        let good = amp::app::bundled()[0].sample(&Draft::new(Hash::ZERO, 9, 1));
        let with = |fee: u64, gas: u64| {
            validate(&Hash::ZERO, &[Transaction::new(fee, gas, good.expiry, good.body.clone())])
        };
        assert_eq!(with(good.priority_fee, good.gas), Ok(()));
        assert!(with(good.priority_fee + 1, good.gas).is_err_and(|it| it.contains("not signed")));
        assert!(with(good.priority_fee, 1).is_err_and(|it| it.contains("gas")));
    }
}
