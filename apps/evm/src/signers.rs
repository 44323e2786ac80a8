//! Remembers who signed recent transactions. Recovering a sender costs far more than a transfer
//! does, and a validator needs each twice: to check its payload, and to run it.

use std::collections::HashMap;

use alloy_primitives::{Address, B256};
use parking_lot::Mutex;

use crate::{
    limits,
    transaction::{Invalid, SignedTransaction},
};

/// The newer generation comes first. When it is full, the older is dropped.
#[derive(Default)]
pub struct Signers(Mutex<[HashMap<B256, Address>; 2]>);

impl Signers {
    pub fn sender_of(&self, transaction: &SignedTransaction) -> Result<Address, Invalid> {
        let hash = transaction.hash();
        let known = self.0.lock().iter().find_map(|it| it.get(&hash).copied());
        if let Some(sender) = known {
            return Ok(sender);
        }
        let sender = transaction.recover_sender()?;
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= limits::CACHED_SENDERS {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(hash, sender);
        Ok(sender)
    }
}
