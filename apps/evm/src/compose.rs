//! Turns the JSON of `tx send`, the `tx` step or `POST /tx` into a transaction.

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, Bytes, TxKind};
use amp::app::{Draft, Json, Rejection, Transaction, read_request};
use serde::Deserialize;

use crate::{
    accounts,
    amount::{Amount, GWEI},
    config::Rules,
    contracts,
    transaction::SignedTransaction,
};

/// Nothing here can estimate gas, and gas that is not used costs nothing.
const GAS: u64 = 5_000_000;

/// A transaction that some wallet has signed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Presigned {
    signed: Bytes,
    expiry: Option<u64>,
}

/// A transaction for one of the accounts whose keys everyone knows.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    from: String,
    /// Without it, `data` creates a contract.
    to: Option<String>,
    #[serde(default, alias = "amount")]
    value: Amount,
    #[serde(default, alias = "input")]
    data: Bytes,
    nonce: Option<Amount>,
    gas: Option<Amount>,
    /// For each unit of gas.
    #[serde(alias = "fee")]
    tip: Option<Amount>,
    expiry: Option<u64>,
}

pub fn sender_of(request: &Json) -> Option<Address> {
    contracts::resolve(request.get("from")?.as_str()?)
}

pub fn compose(request: &Json, draft: &Draft, rules: &Rules) -> Result<Transaction, Rejection> {
    let (transaction, expiry) = if request.get("signed").is_some() {
        let Presigned { signed, expiry } = read_request(request)?;
        (SignedTransaction::decode(signed).map_err(|cause| format!("`signed`: {cause}")), expiry)
    } else {
        let request: Request = read_request(request)?;
        (request.sign(rules), request.expiry)
    };
    let transaction = transaction.map_err(Rejection::new)?;
    transaction.check(rules).map_err(Rejection::new)?;
    Ok(transaction.wrap(rules, expiry.unwrap_or(draft.expiry)))
}

impl Request {
    fn sign(&self, rules: &Rules) -> Result<SignedTransaction, String> {
        let key = contracts::resolve(&self.from).and_then(accounts::key_of).ok_or_else(|| {
            format!(
                "`from`: no key is known for {:?}; use dev0 to dev9, or sign the transaction \
                 yourself and give it as `signed`",
                shown(&self.from)
            )
        })?;
        let to = match &self.to {
            Some(name) => TxKind::Call(contracts::resolve(name).ok_or_else(|| {
                format!(
                    "`to`: {:?} is no address, and not dev0 to dev9, token or pool",
                    shown(name)
                )
            })?),
            None if self.data.is_empty() => {
                return Err("give `to`, or the `data` that creates a contract".into());
            }
            None => TxKind::Create,
        };
        let nonce =
            self.nonce.ok_or("`nonce` is missing, and a proposer has no state to take it from")?;
        let unsigned = TxEip1559 {
            to,
            value: self.value.0,
            input: self.data.clone(),
            nonce: nonce.narrow("nonce")?,
            gas_limit: self
                .gas
                .map_or(Ok(GAS.min(rules.transaction_gas())), |it| it.narrow("gas"))?,
            ..SignedTransaction::template(
                rules,
                self.tip.map_or(Ok(GWEI.into()), |it| it.narrow("tip"))?,
            )
        };
        Ok(SignedTransaction::sign(unsigned, key))
    }
}

fn shown(name: &str) -> String {
    name.chars().take(60).collect()
}
