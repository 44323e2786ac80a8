//! The `bytes` application: transactions mean nothing, so a run measures the protocol alone.

use serde::Deserialize;

use super::{
    Application, Draft, Hash, Json, Rejection, Snapshot, State, Transaction, read_request,
};
use crate::{codec, limits};

pub struct Opaque;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    #[serde(with = "hex")]
    data: Vec<u8>,
    #[serde(default, alias = "priority_fee")]
    fee: u64,
    gas: Option<u64>,
    expiry: Option<u64>,
}

impl Application for Opaque {
    fn name(&self) -> &str {
        "bytes"
    }

    fn validate(&self, _: &Hash, _: &[Transaction]) -> Result<(), Rejection> {
        Ok(())
    }

    fn genesis(&self) -> Box<dyn State> {
        Box::new(Totals::default())
    }

    fn restore(&self, bytes: &[u8]) -> Result<Box<dyn State>, Rejection> {
        let (transactions, bytes) = codec::decode(bytes).map_err(Rejection::new)?;
        Ok(Box::new(Totals { transactions, bytes }))
    }

    fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
        let Request { data, fee, gas, expiry } = read_request(request)?;
        let (size, most) = (data.len(), limits::TRANSACTION_BYTES);
        if size > most {
            return Err(Rejection::new(format!("`data` has {size} bytes; the limit is {most}")));
        }
        Ok(Transaction::new(fee, gas.unwrap_or(1), expiry.unwrap_or(draft.expiry), data))
    }

    fn sample(&self, draft: &Draft) -> Transaction {
        let mut body: Vec<u8> = draft.nonce.to_le_bytes().to_vec();
        body.resize(draft.size.clamp(body.len(), limits::TRANSACTION_BYTES), 0);
        Transaction::new(draft.varied_fee(), 1 + draft.nonce % 4, draft.expiry, body)
    }
}

/// How much has run. The block's hash already commits to what, and in which order.
#[derive(Default)]
struct Totals {
    transactions: u64,
    bytes: u64,
}

impl State for Totals {
    fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection> {
        self.transactions += 1;
        self.bytes += transaction.body.len() as u64;
        Ok(String::new())
    }

    fn state_hash(&mut self) -> Hash {
        Hash::of("amp/bytes/state", &(self.transactions, self.bytes))
    }

    fn snapshot(&self) -> Option<Snapshot> {
        Some(Snapshot::new(codec::encode(&(self.transactions, self.bytes))))
    }
}
