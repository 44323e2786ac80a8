//! An application with a bug, for a search to find: its total wraps around at 256.
//!
//! ```text
//! echo 'app = "tally"' > tally.toml
//! cargo run --example tally -- explore --config tally.toml --fail-fast
//! ```

use std::{process::ExitCode, sync::Arc};

use amp_testnet::app::{Application, Draft, Hash, Json, Rejection, State, Transaction};

/// What each transaction adds to the total.
const AMOUNT: u8 = 50;

fn main() -> ExitCode {
    amp_testnet::main(vec![Arc::new(Tally)])
}

struct Tally;

impl Application for Tally {
    fn name(&self) -> &str {
        "tally"
    }

    fn validate(&self, _chain: &Hash, _transactions: &[Transaction]) -> Result<(), Rejection> {
        Ok(())
    }

    fn genesis(&self) -> Box<dyn State> {
        Box::new(Total::default())
    }

    fn compose(&self, _request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
        Ok(self.sample(draft))
    }

    fn sample(&self, draft: &Draft) -> Transaction {
        let (priority_fee, gas) = (0, 1);
        Transaction::new(priority_fee, gas, draft.expiry, draft.nonce.to_string())
    }
}

#[derive(Default)]
struct Total {
    count: u64,
    sum: u8,
}

impl State for Total {
    fn execute(&mut self, _transaction: &Transaction) -> Result<String, Rejection> {
        (self.count, self.sum) = (self.count + 1, self.sum.wrapping_add(AMOUNT));
        Ok(format!("the total is {}", self.sum))
    }

    fn state_hash(&mut self) -> Hash {
        Hash::from_bytes(blake3::hash(&self.count.to_le_bytes()).into())
    }

    fn check_invariants(&mut self) -> Result<(), Rejection> {
        let expected = self.count * u64::from(AMOUNT);
        if u64::from(self.sum) != expected {
            return Err(Rejection::new(format!("the total is {}, not {expected}", self.sum)));
        }
        Ok(())
    }
}
