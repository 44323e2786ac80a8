//! What a proposer makes of a client's request, before its machine is given the transactions.

use amp::{
    app::{self, Application, Draft, Hash, Json},
    limits::TRANSACTION_LIFETIME_HEIGHTS,
    types::{Height, SealMode, Transaction},
};

use crate::identity::Identity;

pub struct Intake<'a> {
    pub app: &'a dyn Application,
    pub chain: Hash,
    pub seal_mode: Option<SealMode>,
    /// The last height that the proposer knows to be decided.
    pub decided: Option<Height>,
}

#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    #[error("{0}")]
    Invalid(String),
    #[error("the proposer has seen no decision yet, so it cannot choose an expiry")]
    NoHeight,
}

impl IntakeError {
    fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    /// Says which of `count` members of a list is at fault.
    pub fn in_list(self, place: usize, count: usize) -> Self {
        match self {
            Self::Invalid(cause) if count > 1 => {
                Self::Invalid(format!("transaction {place}: {cause}"))
            }
            other => other,
        }
    }
}

impl<'a> Intake<'a> {
    pub fn at(identity: &'a Identity, decided: Option<Height>) -> Self {
        let genesis = identity.verifier.genesis();
        Self {
            app: &*identity.app,
            chain: genesis.chain_id,
            seal_mode: genesis.seal_mode(),
            decided,
        }
    }

    /// Reads the application's JSON, or `{"raw": "<hex of one encoded transaction>"}`.
    pub fn compose(&self, request: &Json, nonce: u64) -> Result<Transaction, IntakeError> {
        if let Some(raw) = request.get("raw") {
            let bytes = raw.as_str().and_then(|raw| hex::decode(raw).ok());
            let transaction = bytes.and_then(|bytes| amp::codec::decode(&bytes).ok());
            return transaction.ok_or_else(|| {
                IntakeError::invalid("`raw` is not the hex of one encoded transaction")
            });
        }
        if !request.is_object() {
            return Err(IntakeError::invalid("a transaction is a JSON object"));
        }
        let decided = self.decided.ok_or(IntakeError::NoHeight)?;
        let expiry = decided.saturating_add(TRANSACTION_LIFETIME_HEIGHTS / 2);
        self.app
            .compose(request, &Draft::new(self.chain, expiry, nonce))
            .map_err(IntakeError::invalid)
    }

    /// Whether the proposer may accept all of `transactions`.
    pub fn check(&self, transactions: &[Transaction]) -> Result<(), IntakeError> {
        if transactions.is_empty() {
            return Err(IntakeError::invalid("there is no transaction in the request"));
        }
        let Self { app, ref chain, seal_mode, decided } = *self;
        // One by one is slower, so it is done only to find the culprit.
        let are_valid = app::validate_sent(app, chain, seal_mode, transactions).is_ok();
        for (place, transaction) in transactions.iter().enumerate() {
            let fail =
                |cause: String| IntakeError::Invalid(cause).in_list(place, transactions.len());
            if !are_valid {
                app::validate_sent(app, chain, seal_mode, std::slice::from_ref(transaction))
                    .map_err(|it| fail(it.to_string()))?;
            }
            let (expiry, most) = (transaction.expiry, TRANSACTION_LIFETIME_HEIGHTS);
            if let Some(height) =
                decided.filter(|height| expiry <= *height || expiry - height > most)
            {
                return Err(fail(format!(
                    "expiry {expiry} is not within the {most} heights after {height}"
                )));
            }
        }
        if are_valid {
            Ok(())
        } else {
            Err(IntakeError::invalid("the transactions are not valid together"))
        }
    }
}
