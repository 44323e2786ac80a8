//! What the tests share.

#![allow(clippy::unwrap_used)]

use std::any::Any;

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, U256, uint};
use amp::app::{Application, BlockInfo, Json, State, Transaction};
use proptest::test_runner::{Config as ProptestConfig, RngSeed};

use crate::{
    accounts::DEVELOPERS,
    app::Evm,
    config::{Config, Rules},
    state::EvmState,
    transaction::SignedTransaction,
};

/// The order of the curve secp256k1.
pub const ORDER: U256 =
    uint!(0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141_U256);

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn rules() -> Rules {
    Config::default().rules
}

/// One wei to the next developer.
pub fn payment(from: usize, nonce: u64, tip: u128) -> TxEip1559 {
    let (to, template) = (developer(from + 1).into(), SignedTransaction::template(&rules(), tip));
    TxEip1559 { to, value: U256::ONE, gas_limit: 21_000, nonce, ..template }
}

pub fn developer(number: usize) -> Address {
    DEVELOPERS[number].address
}

pub fn sign(from: usize, unsigned: TxEip1559) -> SignedTransaction {
    SignedTransaction::sign(unsigned, &DEVELOPERS[from])
}

pub fn pay(from: usize, nonce: u64, tip: u128) -> SignedTransaction {
    sign(from, payment(from, nonce, tip))
}

/// An application and its state, with no consensus around them.
pub struct Chain {
    pub app: Evm,
    pub state: Box<dyn State>,
}

impl Chain {
    pub fn new(config: Json) -> Self {
        let app = Evm::new(Config::read(&config).unwrap());
        Self { state: app.genesis(), app }
    }

    pub fn evm(&self) -> &EvmState {
        (&*self.state as &dyn Any).downcast_ref().unwrap()
    }

    /// Sorts and runs a height, and gives the notes in the order of the sort.
    pub fn run(&mut self, mut envelopes: Vec<Transaction>) -> Vec<Result<String, String>> {
        envelopes.sort_by(|a, b| self.app.order(a, b));
        let height = self.evm().head.number() + 1;
        self.state.begin_block(&BlockInfo::new(height, 0, Some(height * 1000)));
        let outcomes = self.state.execute_block(&envelopes.iter().collect::<Vec<_>>());
        assert_eq!(self.state.check_invariants(), Ok(()));
        outcomes.into_iter().map(|it| it.map_err(|it| it.to_string())).collect()
    }

    pub fn run_signed(&mut self, signed: &[SignedTransaction]) -> Vec<Result<String, String>> {
        self.run(signed.iter().map(|it| it.wrap(&rules(), 9)).collect())
    }
}
