//! The application, as the testnet sees it.

use std::sync::{Arc, OnceLock};

use amp::app::{
    Application, Draft, Hash, Json, Rejection, Service, ServiceSetup, State, Transaction, Workload,
};
use serde_json::json;

use crate::{
    accounts::{DEVELOPERS, LOAD_ACCOUNTS, MNEMONIC},
    compose,
    config::Config,
    contracts,
    load::{self, Load},
    rpc::Rpc,
    signers::Signers,
    state::EvmState,
    transaction::SignedTransaction,
};

pub struct Evm {
    config: Config,
    signers: Arc<Signers>,
    /// It takes hundreds of keys to make, so that is done once, when it is first needed.
    genesis: OnceLock<EvmState>,
}

impl Evm {
    pub fn new(config: Config) -> Self {
        Self { config, signers: Arc::default(), genesis: OnceLock::new() }
    }
}

impl Application for Evm {
    fn name(&self) -> &str {
        "evm"
    }

    fn configure(&self, config: &Json) -> Result<Arc<dyn Application>, Rejection> {
        Ok(Arc::new(Self::new(Config::read(config)?)))
    }

    fn needs_block_times(&self) -> bool {
        true
    }

    /// Ethereum's wallets sign its chain id, and know nothing of AMP's.
    fn validate(&self, _: &Hash, transactions: &[Transaction]) -> Result<(), Rejection> {
        for envelope in transactions {
            let transaction = SignedTransaction::unwrap(envelope, &self.config.rules);
            transaction.and_then(|it| self.signers.sender_of(&it)).map_err(Rejection::new)?;
        }
        Ok(())
    }

    fn genesis(&self) -> Box<dyn State> {
        let Self { config, signers, genesis } = self;
        let make = || EvmState::genesis(config.rules, signers.clone(), config.genesis());
        Box::new(genesis.get_or_init(make).clone())
    }

    fn restore(&self, bytes: &[u8]) -> Result<Box<dyn State>, Rejection> {
        Ok(Box::new(EvmState::restore(self.config.rules, self.signers.clone(), bytes)?))
    }

    fn sender_of(&self, request: &Json) -> Option<String> {
        compose::sender_of(request).map(|address| address.to_string())
    }

    fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
        compose::compose(request, draft, &self.config.rules)
    }

    /// Those of the nonces from 0 on all run, if they come in that order.
    fn sample(&self, draft: &Draft) -> Transaction {
        let (rules, count) = (&self.config.rules, LOAD_ACCOUNTS as u64);
        let sender = ((draft.nonce % count) as usize, draft.nonce / count);
        load::transaction("transfer", sender, draft, rules).wrap(rules, draft.expiry)
    }

    fn workload(&self) -> Option<Box<dyn Workload>> {
        Some(Box::new(Load::new(self.config.rules)))
    }

    fn service(&self, setup: &ServiceSetup) -> Result<Option<Arc<dyn Service>>, Rejection> {
        Ok(Some(Arc::new(Rpc::open(self.config.rules, self.signers.clone(), setup)?)))
    }

    fn service_info(&self) -> Option<Json> {
        let accounts = DEVELOPERS.iter().enumerate().map(|(number, key)| {
            let (name, address) = (format!("dev{number}"), key.address.to_string());
            json!({"name": name, "address": address, "private_key": key.secret})
        });
        Some(json!({
            "chain_id": self.config.rules.chain_id,
            "mnemonic": MNEMONIC,
            "accounts": accounts.collect::<Vec<Json>>(),
            "token": contracts::TOKEN,
            "pool": contracts::POOL,
        }))
    }
}
