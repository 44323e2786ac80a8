//! The auditor's own rules for what a payload may hold. Each error names the flaw.

use std::panic::{self, AssertUnwindSafe};

use amp::{
    limits,
    types::{Genesis, Payload, SealMode, Transaction},
};

use super::{input::AuditInput, ledger, sealing};

pub fn require(holds: bool, flaw: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(flaw.into()) }
}

/// Calls the application, which is the user's code. A panic becomes an error with its message.
pub fn call_application<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    panic::catch_unwind(AssertUnwindSafe(call)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        format!("the application panicked: {text}")
    })
}

/// The paper's validPayload. An application other than the ledger is its own authority.
pub fn check(payload: &Payload, input: &AuditInput) -> Result<(), String> {
    let transactions = payload.transactions().unwrap_or_default();
    require(!transactions.is_empty(), "it is not a list of one or more transactions")?;
    let Genesis { chain_id, sealing, .. } = &input.genesis;
    let (sealed, open): (Vec<Transaction>, Vec<Transaction>) =
        transactions.into_iter().partition(|it| sealing.is_some() && it.gas == 0);
    let are_well_sealed = sealed.iter().all(|it| sealing::is_well_sealed(chain_id, it));
    require(are_well_sealed, "a transaction has no gas, and is no ciphertext whose proof holds")?;
    if open.is_empty() {
        return Ok(());
    }
    let is_allowed = sealing.as_ref().is_none_or(|it| it.mode == SealMode::Optional);
    require(is_allowed, "a transaction is not sealed, and the chain requires that")?;
    check_transactions(&open, input)
}

/// Whether transactions in the clear may run.
pub fn check_transactions(transactions: &[Transaction], input: &AuditInput) -> Result<(), String> {
    for transaction in transactions {
        require(transaction.gas > 0, "a transaction has no gas")?;
        require(transaction.body.len() <= limits::TRANSACTION_BYTES, "a transaction is too large")?;
    }
    let (app, chain) = (&input.app, &input.genesis.chain_id);
    if app.name() == ledger::NAME {
        return ledger::validate(chain, transactions);
    }
    call_application(|| app.validate(chain, transactions))?.map_err(|cause| cause.to_string())
}
