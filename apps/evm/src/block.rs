//! An Ethereum block: the transactions of one height that ran, and their receipts.

use alloy_consensus::{
    EMPTY_ROOT_HASH, Header, Receipt, ReceiptEnvelope, TxType,
    proofs::{calculate_receipt_root, ordered_trie_root_with_encoder},
};
use alloy_eips::eip7685::EMPTY_REQUESTS_HASH;
use alloy_primitives::{Address, B256, Bloom, Bytes, Log};
use alloy_rlp::{RlpDecodable, RlpEncodable};

use crate::config::Rules;

/// The blocks before its own whose hashes a transaction can read.
pub const READABLE_HASHES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, RlpEncodable, RlpDecodable)]
pub struct Block {
    pub hash: B256,
    pub header: Header,
    pub transactions: Vec<Included>,
}

#[derive(Clone, Debug, PartialEq, Eq, RlpEncodable, RlpDecodable)]
pub struct Included {
    pub hash: B256,
    pub bytes: Bytes,
    pub sender: Address,
    pub has_succeeded: bool,
    pub gas_used: u64,
    pub logs: Vec<Log>,
}

impl Included {
    pub fn bloom(&self) -> Bloom {
        alloy_primitives::logs_bloom(&self.logs)
    }
}

/// The part of a header that is known before its transactions run.
pub fn open_header(rules: &Rules, number: u64, parent_hash: B256, timestamp: u64) -> Header {
    Header {
        number,
        parent_hash,
        timestamp,
        gas_limit: rules.block_gas,
        base_fee_per_gas: Some(rules.base_fee),
        // There is no beacon chain to give randomness.
        mix_hash: parent_hash,
        withdrawals_root: Some(EMPTY_ROOT_HASH),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: Some(B256::ZERO),
        requests_hash: Some(EMPTY_REQUESTS_HASH),
        ..Header::default()
    }
}

impl Block {
    /// Completes the header as Ethereum does, but for `state_root`, which is no trie's.
    pub fn new(mut header: Header, state_root: B256, transactions: Vec<Included>) -> Self {
        let mut receipts: Vec<ReceiptEnvelope> = Vec::with_capacity(transactions.len());
        for transaction in &transactions {
            header.gas_used += transaction.gas_used;
            let receipt = Receipt {
                status: transaction.has_succeeded.into(),
                cumulative_gas_used: header.gas_used,
                logs: transaction.logs.clone(),
            };
            let receipt = receipt.with_bloom();
            header.logs_bloom.accrue_bloom(&receipt.logs_bloom);
            let kind = transaction.bytes.first().and_then(|it| TxType::try_from(*it).ok());
            receipts.push(ReceiptEnvelope::from_typed(kind.unwrap_or(TxType::Legacy), receipt));
        }
        header.state_root = state_root;
        header.receipts_root = calculate_receipt_root(&receipts);
        header.transactions_root =
            ordered_trie_root_with_encoder(&transactions, |it, out| out.extend(&it.bytes[..]));
        Self { hash: header.hash_slow(), header, transactions }
    }

    pub fn number(&self) -> u64 {
        self.header.number
    }
}
