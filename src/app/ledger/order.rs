//! What a ledger transaction's body holds: a signed order to transfer or to swap.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::Deserialize;

use crate::{
    app::{Hash, Rejection, Transaction},
    codec,
    crypto::{PublicKey, Signature},
};

pub const TRANSFER_GAS: u64 = 21;
const SWAP_GAS: u64 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Asset {
    Coin,
    Token,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Action {
    Transfer {
        to: PublicKey,
        amount: u64,
    },
    /// Fails, rather than give less than `min_out` of the other asset.
    Swap {
        sell: Asset,
        amount: u64,
        min_out: u64,
    },
}

impl Action {
    pub fn gas(&self) -> u64 {
        match self {
            Self::Transfer { .. } => TRANSFER_GAS,
            Self::Swap { .. } => SWAP_GAS,
        }
    }
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Order {
    pub from: PublicKey,
    pub nonce: u64,
    pub action: Action,
}

impl Order {
    pub fn digest(&self, chain: &Hash, fee: u64, expiry: u64) -> Hash {
        Hash::of("amp/ledger/order", &(chain, fee, expiry, self))
    }

    pub fn decode(transaction: &Transaction) -> Result<(Self, Signature), Rejection> {
        codec::decode(&transaction.body)
            .map_err(|cause| Rejection::new(format!("not a ledger transaction: {cause}")))
    }
}
