//! The ledger's generated load: transfers, and swaps if a mix asks for them.

use serde_json::json;

use super::Ledger;
use crate::app::{Application, Draft, Transaction, Workload};

/// A swap sells up to a hundredth of what the pool starts with.
const LARGEST_SWAP: u64 = 10_000_000;

impl Ledger {
    /// It allows a tenth of slippage from an even price, which leaves room for a sandwich.
    fn swap(&self, draft: &Draft) -> Option<Transaction> {
        let amount = 1 + draft.draw("amount", LARGEST_SWAP);
        let request = json!({
            "from": "load0",
            "sell": if draft.draw("side", 2) == 0 { "coin" } else { "token" },
            "amount": amount,
            "min_out": amount / 10 * 9,
            "fee": 1 + draft.draw("fee", 99),
        });
        self.compose(&request, draft).ok()
    }
}

impl Workload for Ledger {
    fn kinds(&self) -> &[(&str, u64)] {
        &[("transfer", 1), ("swap", 0)]
    }

    fn next(&mut self, kind: &str, draft: &Draft) -> Transaction {
        let swap = (kind == "swap").then(|| self.swap(draft)).flatten();
        swap.unwrap_or_else(|| self.sample(draft))
    }
}
