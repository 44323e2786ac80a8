//! The `ledger` application: signed transfers of coins, and swaps between coins and tokens against
//! one constant-product pool.
//!
//! Development accounts have keys that anyone can derive from their names, so a proposer signs on
//! behalf of a client that posts plain JSON. There are no sequential nonces, because fee order can
//! reverse one sender's transactions; the hash and the expiry stop replays.

mod accounts;
mod load;
pub mod market;
mod order;
mod state;

use serde::Deserialize;

use self::{
    accounts::{LOAD_ACCOUNTS, PEOPLE, account_names, resolve, secret_of, unknown_account},
    order::{Action, Asset, Order},
};
use super::{
    Application, Draft, Hash, Json, Rejection, State, Transaction, Workload, read_request,
};
use crate::{
    codec,
    crypto::{self, PublicKey, SecretKey, Signature},
};

/// A transfer has `to`; a swap has `sell`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    from: String,
    to: Option<String>,
    sell: Option<Asset>,
    amount: u64,
    min_out: Option<u64>,
    #[serde(default, alias = "priority_fee")]
    fee: u64,
    expiry: Option<u64>,
    nonce: Option<u64>,
}

pub struct Ledger {
    /// Deriving a key costs as much as signing, so it is done once, when first needed.
    secrets: std::sync::OnceLock<Vec<SecretKey>>,
}

impl Ledger {
    pub fn new() -> Self {
        Self { secrets: std::sync::OnceLock::new() }
    }

    /// The keys of [`account_names`], in that order.
    fn secrets(&self) -> &[SecretKey] {
        self.secrets.get_or_init(|| account_names().map(|name| secret_of(&name)).collect())
    }

    fn sign(from: &SecretKey, action: Action, fee: u64, draft: &Draft) -> Transaction {
        let order = Order { from: from.public(), nonce: draft.nonce, action };
        let signature = from.sign_digest(&order.digest(&draft.chain, fee, draft.expiry));
        Transaction::new(fee, order.action.gas(), draft.expiry, codec::encode(&(&order, signature)))
    }
}

impl Application for Ledger {
    fn name(&self) -> &str {
        "ledger"
    }

    fn validate(&self, chain: &Hash, transactions: &[Transaction]) -> Result<(), Rejection> {
        let mut batch: Vec<(PublicKey, Hash, Signature)> = Vec::with_capacity(transactions.len());
        for transaction in transactions {
            let (order, signature) = Order::decode(transaction)?;
            // A free choice of gas would let a sender buy priority by understating it.
            if transaction.gas != order.action.gas() {
                return Err(Rejection::new(format!("gas must be {}", order.action.gas())));
            }
            let digest = order.digest(chain, transaction.priority_fee, transaction.expiry);
            batch.push((order.from, digest, signature));
        }
        if crypto::verify_batch(&batch) {
            Ok(())
        } else {
            Err(Rejection::new("the signature is not the sender's, or is for another chain"))
        }
    }

    fn genesis(&self) -> Box<dyn State> {
        Box::new(state::Balances::funding(self.secrets().iter().map(SecretKey::public)))
    }

    fn restore(&self, bytes: &[u8]) -> Result<Box<dyn State>, Rejection> {
        Ok(Box::new(codec::decode::<state::Balances>(bytes).map_err(Rejection::new)?))
    }

    fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
        let request: Request = read_request(request)?;
        let sender = account_names().position(|name| name.eq_ignore_ascii_case(&request.from));
        let sender = sender.ok_or_else(|| unknown_account("from", &request.from))?;
        let amount = request.amount;
        let action = match (&request.to, request.sell, request.min_out) {
            (Some(to), None, None) => Action::Transfer {
                to: resolve(to).ok_or_else(|| unknown_account("to", to))?,
                amount,
            },
            (None, Some(sell), least) => Action::Swap { sell, amount, min_out: least.unwrap_or(0) },
            _ => {
                let cause = "give `to` for a transfer, or `sell` and `min_out` for a swap";
                return Err(Rejection::new(cause));
            }
        };
        let expiry = request.expiry.unwrap_or(draft.expiry);
        let draft = Draft::new(draft.chain, expiry, request.nonce.unwrap_or(draft.nonce));
        Ok(Self::sign(&self.secrets()[sender], action, request.fee, &draft))
    }

    fn sample(&self, draft: &Draft) -> Transaction {
        let account = |n: u64| &self.secrets()[PEOPLE.len() + (n % LOAD_ACCOUNTS as u64) as usize];
        let action = Action::Transfer { to: account(draft.nonce / 16).public(), amount: 1 };
        Self::sign(account(draft.nonce), action, draft.varied_fee(), draft)
    }

    fn workload(&self) -> Option<Box<dyn Workload>> {
        Some(Box::new(Self { secrets: self.secrets.clone() }))
    }
}

#[cfg(test)]
mod tests;
