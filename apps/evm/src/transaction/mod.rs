//! A signed Ethereum transaction, the rules that it must meet in any state, and AMP's envelope.

use alloy_consensus::{SignableTransaction, Transaction as _, TxEip1559, TxEnvelope};
use alloy_eips::{Decodable2718, Encodable2718, Typed2718};
use alloy_primitives::{Address, B256, Bytes, Signature, U256};
use amp::app::Transaction;
use revm::{
    context::TxEnv, context_interface::cfg::gas::calculate_initial_tx_gas_for_tx,
    primitives::eip3860::MAX_INITCODE_SIZE,
};

use crate::{
    config::Rules,
    keys::{self, Key},
    limits,
    machine::FORK,
};

/// Why no state would let a transaction run. Clients look for geth's words, so each begins with them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("failed to decode signed transaction: {0}")]
    Encoding(String),
    #[error("transaction type not supported: this chain takes types 0, 1 and 2, not {0}")]
    Type(u8),
    #[error("oversized data: transaction size {0}, limit {most}", most = limits::SIGNED_BYTES)]
    Oversized(usize),
    #[error("invalid sender: invalid signature")]
    Signature,
    #[error("invalid chain id for signer: have {have} want {want}")]
    ChainId { have: u64, want: u64 },
    #[error("exceeds block gas limit: transaction gas limit too high (cap: {cap}, tx: {gas})")]
    GasAboveCap { gas: u64, cap: u64 },
    #[error("intrinsic gas too low: gas {gas}, minimum needed {least}")]
    GasBelowIntrinsic { gas: u64, least: u64 },
    #[error("max initcode size exceeded: code size {0}, limit {MAX_INITCODE_SIZE}")]
    Initcode(usize),
    #[error("max fee per gas less than block base fee: maxFeePerGas: {fee}, baseFee: {base_fee}")]
    FeeBelowBase { fee: u128, base_fee: u64 },
    #[error("max priority fee per gas higher than max fee per gas")]
    TipAboveFee,
    #[error("nonce has max value")]
    Nonce,
    #[error("the envelope must have fee {fee} and gas {gas}, as the signed transaction does")]
    Envelope { fee: u64, gas: u64 },
}

#[derive(Clone, Debug)]
pub struct SignedTransaction {
    /// As EIP-2718 encodes it.
    pub bytes: Bytes,
    pub fields: TxEnvelope,
}

impl SignedTransaction {
    /// Each transaction has one encoding, so that its hash is that of these bytes.
    pub fn decode(bytes: Bytes) -> Result<Self, Invalid> {
        match bytes.first() {
            _ if bytes.len() > limits::SIGNED_BYTES => return Err(Invalid::Oversized(bytes.len())),
            Some(kind @ (0 | 3..0x80)) => return Err(Invalid::Type(*kind)),
            _ => {}
        }
        let fields = TxEnvelope::decode_2718_exact(&bytes);
        let fields = fields.map_err(|cause| Invalid::Encoding(cause.to_string()))?;
        match fields.encoded_2718() == bytes[..] {
            true => Ok(Self { bytes, fields }),
            false => Err(Invalid::Encoding("it is not in its canonical form".into())),
        }
    }

    pub fn sign<T: SignableTransaction<Signature>>(unsigned: T, key: &Key) -> Self
    where
        TxEnvelope: From<alloy_consensus::Signed<T>>,
    {
        let signature = key.sign(&unsigned.signature_hash());
        let fields = TxEnvelope::from(unsigned.into_signed(signature));
        Self { bytes: fields.encoded_2718().into(), fields }
    }

    /// An EIP-1559 transaction that offers `tip` for each unit of gas, and lacks all else.
    pub fn template(rules: &Rules, tip: u128) -> TxEip1559 {
        TxEip1559 {
            chain_id: rules.chain_id,
            max_priority_fee_per_gas: tip,
            max_fee_per_gas: tip.saturating_add(rules.base_fee.into()),
            ..TxEip1559::default()
        }
    }

    pub fn hash(&self) -> B256 {
        *self.fields.tx_hash()
    }

    pub fn nonce(&self) -> u64 {
        self.fields.nonce()
    }

    /// The sender must hold this much, though it may spend less.
    pub fn most_cost(&self) -> U256 {
        let fees = U256::from(self.fields.max_fee_per_gas()) * U256::from(self.fields.gas_limit());
        fees.saturating_add(self.fields.value())
    }

    /// What it pays for each unit of gas, on top of the base fee.
    pub fn tip(&self, rules: &Rules) -> u128 {
        self.fields.effective_tip_per_gas(rules.base_fee).unwrap_or(0)
    }

    pub fn recover_sender(&self) -> Result<Address, Invalid> {
        keys::recover(self.fields.signature(), &self.fields.signature_hash())
            .ok_or(Invalid::Signature)
    }

    /// All rules but the signature's. A legacy transaction may name no chain, as keyless
    /// deployments do not.
    pub fn check(&self, rules: &Rules) -> Result<(), Invalid> {
        let (fields, Rules { chain_id: want, base_fee, .. }) = (&self.fields, *rules);
        let (gas, cap, fee) =
            (fields.gas_limit(), rules.transaction_gas(), fields.max_fee_per_gas());
        let needed = calculate_initial_tx_gas_for_tx(self.to_env(Address::ZERO), FORK, None);
        let least = needed.initial_total_gas().max(needed.floor_gas());
        Err(match fields.chain_id() {
            Some(have) if have != want => Invalid::ChainId { have, want },
            _ if gas > cap => Invalid::GasAboveCap { gas, cap },
            _ if fields.is_create() && fields.input().len() > MAX_INITCODE_SIZE => {
                Invalid::Initcode(fields.input().len())
            }
            _ if gas < least => Invalid::GasBelowIntrinsic { gas, least },
            _ if fields.max_priority_fee_per_gas() > Some(fee) => Invalid::TipAboveFee,
            _ if fee < base_fee.into() => Invalid::FeeBelowBase { fee, base_fee },
            _ if fields.nonce() == u64::MAX => Invalid::Nonce,
            _ => return Ok(()),
        })
    }

    /// AMP sorts by the envelope's fee over its gas, which is the tip.
    pub fn wrap(&self, rules: &Rules, expiry: u64) -> Transaction {
        let gas = self.fields.gas_limit();
        let fee = self.tip(rules).saturating_mul(gas.into()).try_into().unwrap_or(u64::MAX);
        Transaction::new(fee, gas, expiry, self.bytes.clone())
    }

    /// Nobody signs the envelope, so it must say what the body does, or it would buy a place for
    /// nothing. Only the expiry is free.
    pub fn unwrap(envelope: &Transaction, rules: &Rules) -> Result<Self, Invalid> {
        let this = Self::decode(envelope.body.clone().into())?;
        this.check(rules)?;
        let Transaction { priority_fee: fee, gas, .. } = this.wrap(rules, envelope.expiry);
        if envelope.priority_fee != fee || envelope.gas != gas {
            return Err(Invalid::Envelope { fee, gas });
        }
        Ok(this)
    }

    pub fn to_env(&self, sender: Address) -> TxEnv {
        let fields = &self.fields;
        TxEnv {
            tx_type: fields.ty(),
            caller: sender,
            gas_limit: fields.gas_limit(),
            gas_price: fields.max_fee_per_gas(),
            gas_priority_fee: fields.max_priority_fee_per_gas(),
            kind: fields.kind(),
            value: fields.value(),
            data: fields.input().clone(),
            nonce: fields.nonce(),
            chain_id: fields.chain_id(),
            access_list: fields.access_list().cloned().unwrap_or_default(),
            ..TxEnv::default()
        }
    }
}

#[cfg(test)]
mod tests;
