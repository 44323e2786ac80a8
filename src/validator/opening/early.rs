//! Shares that have come before their height is ready to be opened here.

use std::collections::BTreeMap;

use crate::{
    effect::Refusal,
    limits,
    types::{BatchId, Height, Shares, SignedShares, ValidatorId},
};

#[derive(Default)]
pub struct EarlyShares {
    shares: BTreeMap<(BatchId, ValidatorId), SignedShares>,
    bytes: BTreeMap<ValidatorId, usize>,
}

fn cost(shares: &Shares) -> usize {
    size_of::<Shares>() + shares.weight()
}

impl EarlyShares {
    pub fn holds(&self, shares: &Shares) -> bool {
        self.shares.contains_key(&(shares.batch, shares.validator))
    }

    /// Keeps authentic shares within their signer's allowance, so that none can crowd out another.
    pub fn keep(&mut self, shares: SignedShares) -> Result<(), Refusal> {
        let bytes = self.bytes.entry(shares.validator).or_default();
        if *bytes >= limits::FUTURE_BYTES_PER_SIGNER {
            return Err(Refusal::TooFarAhead);
        }
        *bytes += cost(&shares);
        self.shares.insert((shares.batch, shares.validator), shares);
        Ok(())
    }

    /// Takes out those of `height` and before.
    pub fn take_through(&mut self, height: Height) -> Vec<SignedShares> {
        let mut taken: Vec<SignedShares> = Vec::new();
        while let Some(first) = self.shares.first_entry().filter(|it| it.key().0.height <= height) {
            let shares = taken.push_mut(first.remove());
            self.bytes.entry(shares.validator).and_modify(|bytes| *bytes -= cost(shares));
        }
        taken
    }
}
