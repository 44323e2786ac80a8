//! The two jobs that no validator can do without, on their own, for the benchmark to time.

use std::hint::black_box;

use alloy_primitives::{Address, B256, Bytes};
use amp::app::{Draft, Hash};
use revm::context::TxEnv;

use crate::{
    accounts::{LOAD, LOAD_ACCOUNTS},
    block::open_header,
    config::{Config, Rules},
    load,
    machine::{Machine, Overlay},
    state::EvmState,
    transaction::SignedTransaction,
};

/// Transfers of ether that all run, in order, on the usual genesis.
pub struct Transfers {
    rules: Rules,
    genesis: EvmState,
    signed: Vec<(SignedTransaction, Address)>,
}

impl Transfers {
    pub fn new(count: usize) -> Self {
        let config = Config::default();
        let transfer = |number: usize| {
            let (sender, nonce) = (number % LOAD_ACCOUNTS, (number / LOAD_ACCOUNTS) as u64);
            let draft = Draft::new(Hash::ZERO, 0, number as u64);
            (
                load::transaction("transfer", (sender, nonce), &draft, &config.rules),
                LOAD[sender].address,
            )
        };
        let genesis = EvmState::genesis(config.rules, Default::default(), config.genesis());
        Self { rules: config.rules, genesis, signed: (0..count).map(transfer).collect() }
    }

    /// Recovers each sender, and returns how many are right.
    pub fn recover(&self) -> usize {
        self.signed
            .iter()
            .filter(|(it, sender)| black_box(it).recover_sender() == Ok(*sender))
            .count()
    }

    /// Runs each in revm, with no block, receipt or hash, and returns how many succeed.
    pub fn execute(&self) -> usize {
        let header = open_header(&self.rules, 1, B256::ZERO, 1);
        let mut machine = Machine::new(Overlay::new(&self.genesis), &self.rules, &header);
        let inputs = self.signed.iter().map(|(it, sender)| -> TxEnv { it.to_env(*sender) });
        inputs
            .map(|it| machine.run(it))
            .filter(|it| it.as_ref().is_ok_and(|it| it.is_success()))
            .count()
    }

    /// Each as `eth_sendRawTransaction` takes it.
    pub fn raw(&self) -> impl Iterator<Item = String> {
        self.signed.iter().map(|(it, _)| Bytes::to_string(&it.bytes))
    }

    /// The addresses that another chain must fund in order to run them.
    pub fn senders() -> impl Iterator<Item = String> {
        LOAD.iter().map(|key| key.address.to_string())
    }
}
