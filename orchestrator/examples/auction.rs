//! An application of your own under the testnet: an open auction, in which each lot goes to the
//! highest bid, and a tie to the bid that ran first.
//!
//! This program is the whole `amp-testnet` command, with one more application on offer:
//!
//! ```text
//! cargo run --example auction -- up --app auction --duration 3s --dir auction-net
//! ```

use std::{collections::BTreeMap, process::ExitCode, sync::Arc};

use amp_testnet::app::{
    Application, BlockInfo, Draft, Hash, Json, Rejection, Snapshot, State, Transaction,
    read_request,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

fn main() -> ExitCode {
    amp_testnet::main(vec![Arc::new(Auction)])
}

/// A transaction's body, as JSON. A real auction would have the bidder sign it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Bid {
    lot: String,
    bidder: String,
    amount: u64,
    /// Tells equal bids apart. Of transactions with one hash, only the first runs.
    #[serde(default)]
    nonce: u64,
}

impl Bid {
    fn read(transaction: &Transaction) -> Result<Self, Rejection> {
        let bid: Self = serde_json::from_slice(&transaction.body).map_err(Rejection::new)?;
        if bid.amount == 0 {
            return Err(Rejection::new("a bid is at least 1"));
        }
        Ok(bid)
    }

    fn into_transaction(self, draft: &Draft) -> Transaction {
        let (priority_fee, gas) = (0, 1);
        let body = json!(Self { nonce: draft.nonce, ..self }).to_string();
        Transaction::new(priority_fee, gas, draft.expiry, body)
    }
}

struct Auction;

impl Application for Auction {
    fn name(&self) -> &str {
        "auction"
    }

    fn validate(&self, _chain: &Hash, transactions: &[Transaction]) -> Result<(), Rejection> {
        transactions.iter().try_for_each(|transaction| Bid::read(transaction).map(drop))
    }

    fn genesis(&self) -> Box<dyn State> {
        Box::new(Lots::default())
    }

    fn restore(&self, bytes: &[u8]) -> Result<Box<dyn State>, Rejection> {
        Ok(Box::new(serde_json::from_slice::<Lots>(bytes).map_err(Rejection::new)?))
    }

    fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
        Ok(read_request::<Bid>(request)?.into_transaction(draft))
    }

    fn sample(&self, draft: &Draft) -> Transaction {
        let (lot, bidder) = (format!("lot-{}", draft.nonce % 16), "load".to_owned());
        Bid { lot, bidder, amount: 1 + draft.nonce % 1000, nonce: 0 }.into_transaction(draft)
    }
}

/// The leading bid for each lot. A hash map's order would give each validator its own state hash.
#[derive(Default, Serialize, Deserialize)]
struct Lots {
    /// Each with the time of the block that it came in.
    leaders: BTreeMap<String, (Bid, Option<u64>)>,
    time_ms: Option<u64>,
}

impl State for Lots {
    fn begin_block(&mut self, block: &BlockInfo) {
        self.time_ms = block.time_ms;
    }

    fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection> {
        let bid = Bid::read(transaction)?;
        if let Some((leader, _)) = self.leaders.get(&bid.lot)
            && leader.amount >= bid.amount
        {
            return Err(Rejection::new(format!("{} has bid {}", leader.bidder, leader.amount)));
        }
        self.leaders.insert(bid.lot.clone(), (bid, self.time_ms));
        Ok("leads".into())
    }

    fn state_hash(&mut self) -> Hash {
        Hash::from_bytes(blake3::hash(json!(self.leaders).to_string().as_bytes()).into())
    }

    fn check_invariants(&mut self) -> Result<(), Rejection> {
        match self.leaders.iter().find(|(lot, (bid, _))| bid.lot != **lot || bid.amount == 0) {
            Some((lot, _)) => Err(Rejection::new(format!("{lot} is led by no real bid for it"))),
            None => Ok(()),
        }
    }

    fn snapshot(&self) -> Option<Snapshot> {
        Some(Snapshot::new(json!(self).to_string().into_bytes()))
    }

    fn account(&self, lot: &str) -> Option<Json> {
        let (bid, time_ms) = self.leaders.get(lot)?;
        Some(json!({"bidder": bid.bidder, "amount": bid.amount, "time_ms": time_ms}))
    }
}
