//! The order in which a height's transactions run.
//!
//! "By nonce within a sender, and otherwise by tip" is no total order, so AMP's sort by tip stands.
//! A transaction whose nonce is too high is parked, and runs right after its predecessor. One that
//! still cannot run at the end is skipped: it is in no Ethereum block, and costs nothing.
//!
//! No transaction runs before its own place. If a sender's places went to its lowest nonces, a bid
//! that it could never pay would buy the top of the block.

use std::collections::{BTreeMap, VecDeque};

use alloy_consensus::Transaction as _;
use alloy_primitives::{Address, B256};
use amp::app::{Rejection, Transaction};

use crate::{
    block::Included,
    config::Rules,
    machine::{Machine, Refusal, failure_of},
    signers::Signers,
    transaction::SignedTransaction,
};

/// A transaction that AMP ordered, and that did not run.
#[derive(Clone, Debug)]
pub struct Skipped {
    pub hash: B256,
    pub sender: Address,
    pub nonce: u64,
    /// That of its envelope, which tells this sending of it from others.
    pub expiry: u64,
    pub cause: Refusal,
}

struct Candidate {
    place: usize,
    transaction: SignedTransaction,
    sender: Address,
    expiry: u64,
}

pub struct Schedule {
    /// For AMP's receipts, by place.
    pub outcomes: Vec<Result<String, Rejection>>,
    /// The block's transactions, and the place of each.
    pub included: Vec<Included>,
    pub places: Vec<usize>,
    pub skipped: Vec<Skipped>,
    /// By sender and nonce. Rivals for one nonce keep the order of their places.
    parked: BTreeMap<(Address, u64), Vec<Candidate>>,
    gas_left: u64,
}

impl Schedule {
    pub fn run(
        sorted: &[&Transaction],
        machine: &mut Machine,
        rules: &Rules,
        signers: &Signers,
    ) -> Self {
        let mut this = Self {
            outcomes: vec![Ok(String::new()); sorted.len()],
            included: Vec::new(),
            places: Vec::new(),
            skipped: Vec::new(),
            parked: BTreeMap::new(),
            gas_left: rules.block_gas,
        };
        for (place, envelope) in sorted.iter().enumerate() {
            let candidate = SignedTransaction::unwrap(envelope, rules).and_then(|transaction| {
                let sender = signers.sender_of(&transaction)?;
                Ok(Candidate { place, transaction, sender, expiry: envelope.expiry })
            });
            match candidate {
                Ok(candidate) => this.take_turn(candidate, machine),
                // Only a quorum beyond the fault budget can order one of these.
                Err(cause) => {
                    this.outcomes[place] = Err(Rejection::new(format!("skipped: {cause}")))
                }
            }
        }
        for candidate in std::mem::take(&mut this.parked).into_values().flatten() {
            let next = machine.state().account(candidate.sender).nonce;
            let nonce = candidate.transaction.nonce();
            this.skip(&candidate, Refusal::NonceTooHigh { next, nonce });
        }
        this
    }

    /// Runs or parks a transaction at its own place, and then runs what was waiting for it.
    fn take_turn(&mut self, candidate: Candidate, machine: &mut Machine) {
        let mut due: VecDeque<Candidate> = [candidate].into();
        while let Some(candidate) = due.pop_front() {
            let (sender, nonce) = (candidate.sender, candidate.transaction.nonce());
            let next = machine.state().account(sender).nonce;
            if nonce > next {
                self.parked.entry((sender, nonce)).or_default().push(candidate);
            } else if nonce < next {
                self.skip(&candidate, Refusal::NonceTooLow { next, nonce });
            } else if let Err(cause) = self.include(&candidate, machine) {
                self.skip(&candidate, cause);
            } else {
                due.extend(self.parked.remove(&(sender, nonce + 1)).into_iter().flatten());
            }
        }
    }

    fn include(&mut self, candidate: &Candidate, machine: &mut Machine) -> Result<(), Refusal> {
        let Candidate { place, ref transaction, sender, .. } = *candidate;
        if transaction.fields.gas_limit() > self.gas_left {
            return Err(Refusal::BlockFull);
        }
        let result = machine.run(transaction.to_env(sender))?;
        let (hash, gas_used) = (transaction.hash(), result.tx_gas_used());
        self.gas_left = self.gas_left.saturating_sub(gas_used);
        self.outcomes[place] = match (failure_of(&result), result.created_address()) {
            (Some(failure), _) => Err(Rejection::new(format!("{hash} {failure}"))),
            (None, Some(contract)) => Ok(format!("{hash} created {contract}")),
            (None, None) => Ok(format!("{hash} used {gas_used} gas")),
        };
        let (bytes, has_succeeded) = (transaction.bytes.to_vec().into(), result.is_success());
        let logs = if has_succeeded { result.into_logs() } else { Vec::new() };
        self.included.push(Included { hash, bytes, sender, has_succeeded, gas_used, logs });
        self.places.push(place);
        Ok(())
    }

    fn skip(&mut self, candidate: &Candidate, cause: Refusal) {
        let Candidate { place, ref transaction, sender, expiry } = *candidate;
        self.outcomes[place] = Err(Rejection::new(format!("skipped: {cause}")));
        let (hash, nonce) = (transaction.hash(), transaction.nonce());
        self.skipped.push(Skipped { hash, sender, nonce, expiry, cause });
    }
}
