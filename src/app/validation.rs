//! What a payload may hold: the protocol's own rules, and then the application's.

use super::{Application, Hash, Rejection, Transaction};
use crate::{
    limits, sealing,
    types::{Genesis, Payload, SealMode},
};

/// The rules for a transaction in the clear that hold under any application.
pub fn check_form(transaction: &Transaction) -> Result<(), Rejection> {
    if transaction.gas == 0 {
        return Err(Rejection::new("gas must be at least 1"));
    }
    let (size, most) = (transaction.body.len(), limits::TRANSACTION_BYTES);
    if size > most {
        return Err(Rejection::new(format!("the body has {size} bytes; the limit is {most}")));
    }
    Ok(())
}

/// Whether `transactions`, which are in the clear, may run.
pub fn validate(
    app: &dyn Application,
    chain: &Hash,
    transactions: &[Transaction],
) -> Result<(), Rejection> {
    transactions.iter().try_for_each(check_form)?;
    app.validate(chain, transactions)
}

/// Whether a payload may hold `transactions`. Of a sealed one, only the proof is judged: its
/// proposer cannot know what is inside, and must not be blocked for it.
pub fn validate_sent(
    app: &dyn Application,
    chain: &Hash,
    mode: Option<SealMode>,
    transactions: &[Transaction],
) -> Result<(), Rejection> {
    let is_open = |it: &&Transaction| it.gas > 0;
    let refuse = |cause: &str| Err(Rejection::new(cause));
    match mode {
        None if transactions.iter().any(sealing::is_sealed) => {
            refuse("gas must be at least 1, since this chain takes no sealed transactions")
        }
        Some(SealMode::Required) if transactions.iter().any(|it| is_open(&it)) => {
            refuse("this chain takes only sealed transactions, and the client must seal them")
        }
        Some(_) if !transactions.iter().all(|it| is_open(&it)) => {
            for sealed in transactions.iter().filter(|it| !is_open(it)) {
                sealing::check(chain, sealed).map_err(Rejection::new)?;
            }
            let open: Vec<Transaction> = transactions.iter().filter(is_open).cloned().collect();
            if open.is_empty() { Ok(()) } else { validate(app, chain, &open) }
        }
        _ => validate(app, chain, transactions),
    }
}

/// The paper's validPayload.
pub fn valid_payload(
    app: &dyn Application,
    genesis: &Genesis,
    payload: &Payload,
) -> Result<(), Rejection> {
    match payload.transactions() {
        Some(transactions) if !transactions.is_empty() => {
            validate_sent(app, &genesis.chain_id, genesis.seal_mode(), &transactions)
        }
        _ => Err(Rejection::new("the payload is not a list of one or more transactions")),
    }
}
