//! What a chain runs. Implement [`Application`] and [`State`] to run your own.
//!
//! Every method must be deterministic: validators that get different answers have forked.

pub(crate) mod ledger;
mod opaque;
mod request;
mod service;
mod validation;
mod workload;

use std::{any::Any, cmp::Ordering, sync::Arc};

pub use bytes::Bytes;
pub use serde_json::Value as Json;

#[doc(hidden)]
pub use self::{
    ledger::market,
    request::name_field,
    validation::{valid_payload, validate, validate_sent},
};
pub use self::{
    request::read_request,
    service::{Service, ServiceSetup},
    workload::Workload,
};
pub use crate::{crypto::Hash, sealing::SealKey, types::Transaction};

/// The part of an application that needs no state. Proposers use it as well as validators.
pub trait Application: Send + Sync + 'static {
    /// The value of `app` in a testnet file.
    fn name(&self) -> &str;

    /// Whether a payload may hold `transactions`: the paper's validPayload.
    ///
    /// A list must be valid exactly when each of its members is valid alone. Otherwise one client
    /// could spoil an honest proposer's payload, and validators would block that proposer.
    ///
    /// A sealed transaction comes here once it is opened. No method ever sees a ciphertext.
    fn validate(&self, chain: &Hash, transactions: &[Transaction]) -> Result<(), Rejection>;

    /// A total order in which `Less` runs first. Ties fall to payload id, then transaction hash.
    ///
    /// The default is the paper's: the higher fee per unit of gas first.
    fn order(&self, a: &Transaction, b: &Transaction) -> Ordering {
        let cross = |fee: u64, gas: u64| u128::from(fee) * u128::from(gas);
        cross(b.priority_fee, a.gas).cmp(&cross(a.priority_fee, b.gas))
    }

    /// The state before the first block.
    fn genesis(&self) -> Box<dyn State>;

    /// Builds a transaction from the JSON that a client posted to a proposer. Read it with
    /// [`read_request`], so that the client is told which field is wrong.
    fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection>;

    /// A valid transaction for generated load. It must differ for each nonce.
    fn sample(&self, draft: &Draft) -> Transaction;

    /// The state from which [`State::snapshot`] made `bytes`. Implement both, or neither.
    fn restore(&self, _bytes: &[u8]) -> Result<Box<dyn State>, Rejection> {
        Err(Rejection::new("the application does not implement `restore`"))
    }

    /// The application under a testnet's `app_config`. It is not called if there is none. Read the
    /// table with [`read_request`], so that the user is told which key is wrong.
    fn configure(&self, _config: &Json) -> Result<Arc<dyn Application>, Rejection> {
        Err(Rejection::new(format!("the app {:?} has no settings", self.name())))
    }

    /// Whether it cannot run without [`BlockInfo::time_ms`], and so not on a chain of format 1.
    fn needs_block_times(&self) -> bool {
        false
    }

    /// For an application whose accounts number their transactions, the account that `request`
    /// comes from. If the request has no `nonce`, `tx send` and the `tx` step then fill in the
    /// `nonce` that [`State::account`] gives.
    fn sender_of(&self, _request: &Json) -> Option<String> {
        None
    }

    /// Generated load that [`Application::sample`] cannot express. It takes that method's place.
    fn workload(&self) -> Option<Box<dyn Workload>> {
        None
    }

    /// Opens what a validator serves at `POST /rpc`. The simulator and the auditor open none.
    fn service(&self, _setup: &ServiceSetup) -> Result<Option<Arc<dyn Service>>, Rejection> {
        Ok(None)
    }

    /// What a client of the service needs to know, as an object. `up` prints it with the address.
    fn service_info(&self) -> Option<Json> {
        None
    }
}

/// An application's state at one validator.
pub trait State: Any + Send {
    /// Is called once for each block, before its transactions, even if it has none.
    fn begin_block(&mut self, _block: &BlockInfo) {}

    /// Runs a valid transaction. Either text goes into its receipt, cut to 128 bytes.
    fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection>;

    /// Runs a block's transactions, and gives the outcome of each, in the order of `transactions`.
    /// It is called once for each block. Implement it if an outcome may depend on what comes later
    /// in the block; [`State::execute`] is then not called.
    fn execute_block(&mut self, transactions: &[&Transaction]) -> Vec<Result<String, Rejection>> {
        transactions.iter().map(|transaction| self.execute(transaction)).collect()
    }

    /// Commits to the whole state. It is called once after each block.
    fn state_hash(&mut self) -> Hash;

    /// Says which of the application's invariants is broken, if any is.
    ///
    /// Validators never call it. The auditor runs the chain again on a state of its own, and calls
    /// it after each block in which a transaction ran. It must not change the state's hash.
    fn check_invariants(&mut self) -> Result<(), Rejection> {
        Ok(())
    }

    /// Answers `GET /accounts/{name}`.
    fn account(&self, _name: &str) -> Option<Json> {
        None
    }

    /// All of the state, for [`Application::restore`]. It is called on the state of the genesis,
    /// and between blocks. Equal states must give equal bytes, so sort what a hash map holds.
    ///
    /// Without it, a validator runs the whole chain again at each start, and nothing can be pruned.
    fn snapshot(&self) -> Option<Snapshot> {
        None
    }
}

/// A state as it was between two blocks, on its way to becoming bytes.
#[non_exhaustive]
pub struct Snapshot(Box<dyn FnOnce() -> Vec<u8> + Send>);

impl Snapshot {
    /// A state that is encoded already.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self::deferred(|| bytes)
    }

    /// A state that `encode` owns a copy of. It runs on another thread, while later blocks do.
    pub fn deferred(encode: impl FnOnce() -> Vec<u8> + Send + 'static) -> Self {
        Self(Box::new(encode))
    }

    /// What [`Application::restore`] is given.
    pub fn into_bytes(self) -> Vec<u8> {
        (self.0)()
    }
}

/// What all validators know of a block before they run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockInfo {
    /// Counts the blocks, from 1.
    pub height: u64,
    /// Counts the changes of the validator set, from 0.
    pub epoch: u32,
    /// Its time, in milliseconds since the Unix epoch. It never goes back, and two blocks may have
    /// the same. A chain of format 1 has no block times.
    pub time_ms: Option<u64>,
}

impl BlockInfo {
    /// A block with the given fields.
    pub fn new(height: u64, epoch: u32, time_ms: Option<u64>) -> Self {
        Self { height, epoch, time_ms }
    }
}

/// Why a transaction is invalid, or why it failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
#[non_exhaustive]
pub struct Rejection(String);

impl Rejection {
    /// A rejection that gives `cause` to the client.
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// What a new transaction takes from its surroundings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Draft {
    /// The chain that it is for. Sign this too, so that it cannot be replayed on another.
    pub chain: Hash,
    /// A suitable expiry height.
    pub expiry: u64,
    /// A number that tells it from otherwise equal transactions.
    pub nonce: u64,
    /// The body size that generated load asks for, in bytes. An application may ignore it.
    pub size: usize,
    /// Generated load is dealt out over this many proposers, which is at least 1.
    pub proposers: usize,
    /// Which of them gets this transaction. What must keep its order should keep to one.
    pub proposer: usize,
}

impl Draft {
    /// A draft that asks for a small body.
    pub fn new(chain: Hash, expiry: u64, nonce: u64) -> Self {
        Self { chain, expiry, nonce, size: 64, proposers: 1, proposer: 0 }
    }

    /// A number below `bound`, or 0, that follows from the nonce and differs for each `purpose`.
    pub fn draw(&self, purpose: &str, bound: u64) -> u64 {
        let hash = Hash::of(purpose, &self.nonce);
        hash.as_bytes().first_chunk().copied().map_or(0, u64::from_le_bytes) % bound.max(1)
    }

    /// A fee from 0 to 99 that varies with the nonce.
    fn varied_fee(&self) -> u64 {
        (self.nonce.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 100
    }
}

/// The applications that come with the testnet: `ledger` and `bytes`.
pub fn bundled() -> Vec<Arc<dyn Application>> {
    vec![Arc::new(ledger::Ledger::new()), Arc::new(opaque::Opaque)]
}

/// `app` under a chain's `app_config`, if it has one.
#[doc(hidden)]
pub fn configured(
    app: &Arc<dyn Application>,
    config: Option<&Json>,
) -> Result<Arc<dyn Application>, Rejection> {
    config.map_or_else(|| Ok(app.clone()), |config| app.configure(config))
}

/// Seals a transaction, so that nobody can read its fee, gas or body until its place in the chain is
/// decided. Send the result as any other transaction; its hash is the one that gets a receipt.
///
/// `randomness` must be secret, and fresh from the operating system. Whoever can guess it and the
/// transaction can confirm the guess. The cryptography is unaudited.
pub fn seal(
    transaction: &Transaction,
    key: &SealKey,
    randomness: [u8; 32],
) -> Result<Transaction, Rejection> {
    if crate::sealing::is_sealed(transaction) {
        return Err(Rejection::new("the transaction is sealed already"));
    }
    validation::check_form(transaction)?;
    let plaintext = crate::sealing::plaintext_of(transaction);
    key.encrypt(&plaintext, transaction.expiry, &randomness).map_err(Rejection::new)
}
