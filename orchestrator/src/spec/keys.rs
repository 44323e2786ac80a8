//! A testnet's keys, which all follow from one secret, and what its operator signs.

use amp::{
    crypto::{Hash, SecretKey, Signed},
    sealing::{Dealer, DealingError},
    types::{Change, Genesis, NodeName},
};

pub fn key_of(secret: &Hash, name: NodeName) -> SecretKey {
    SecretKey::from_seed(*Hash::of("amp/node-key", &(secret, name.original())).as_bytes())
}

pub fn operator_key_of(secret: &Hash) -> SecretKey {
    SecretKey::from_seed(*Hash::of("amp/operator-key", secret).as_bytes())
}

/// `change` as the operator signs it, with the new set's key shares if the chain has a sealing key.
pub fn sign_change(
    operator: &SecretKey,
    genesis: &Genesis,
    change: Change,
) -> Result<Signed<Change>, DealingError> {
    let deal = |_| Dealer::new(operator, &genesis.chain_id).deal(change.epoch, &change.validators);
    let dealing = genesis.sealing.as_ref().map(deal).transpose()?;
    Ok(operator.sign(&genesis.chain_id, Change { dealing, ..change }))
}
