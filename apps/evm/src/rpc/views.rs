//! Blocks, transactions, receipts and logs, as Ethereum's clients expect them.

use std::fmt::LowerHex;

use alloy_consensus::{Transaction as _, TxEnvelope, transaction::to_eip155_value};
use alloy_eips::Typed2718;
use alloy_primitives::{Address, Log};
use alloy_rlp::Encodable;
use amp::app::Json;
use serde_json::json;

use super::error::{Code, RpcError};
use crate::{
    block::{Block, Included},
    limits,
    transaction::SignedTransaction,
};

/// About what a transaction or its receipt takes as JSON, beside its input and its logs.
const TRANSACTION_BYTES: usize = 1100;

/// About what a log takes as JSON.
pub fn log_bytes(log: &Log) -> usize {
    400 + 70 * log.topics().len() + 2 * log.data.data.len()
}

/// Refuses to list a block's transactions if what `extra_bytes` adds to each makes that too long.
pub fn require_room(block: &Block, extra_bytes: fn(&Included) -> usize) -> Result<(), RpcError> {
    let bytes: usize =
        block.transactions.iter().map(|it| TRANSACTION_BYTES + extra_bytes(it)).sum();
    match bytes {
        ..=limits::WHOLE_BLOCK_BYTES => Ok(()),
        _ => Err(Code::LimitExceeded.with(format!(
            "limit exceeded: this block would take over {} bytes; ask for one transaction at a time",
            limits::WHOLE_BLOCK_BYTES
        ))),
    }
}

pub fn quantity(number: impl LowerHex) -> Json {
    format!("{number:#x}").into()
}

/// With whole transactions if `is_full`, and otherwise with their hashes.
pub fn block(block: &Block, is_full: bool) -> Result<Json, RpcError> {
    if is_full {
        require_room(block, |it| 2 * it.bytes.len())?;
    }
    let view = |it: Entry| if is_full { it.transaction() } else { Ok(json!(it.included.hash)) };
    let transactions: Vec<Json> = entries(block).map(view).collect::<Result<_, _>>()?;
    let (header, bodies) = (&block.header, block.transactions.iter().map(|it| it.bytes.len()));
    Ok(json!({
        "number": quantity(header.number),
        "hash": block.hash,
        "parentHash": header.parent_hash,
        "sha3Uncles": header.ommers_hash,
        "miner": header.beneficiary,
        "stateRoot": header.state_root,
        "transactionsRoot": header.transactions_root,
        "receiptsRoot": header.receipts_root,
        "logsBloom": header.logs_bloom,
        "difficulty": header.difficulty,
        "totalDifficulty": header.difficulty,
        "gasLimit": quantity(header.gas_limit),
        "gasUsed": quantity(header.gas_used),
        "timestamp": quantity(header.timestamp),
        "extraData": header.extra_data,
        "mixHash": header.mix_hash,
        "nonce": header.nonce,
        "baseFeePerGas": header.base_fee_per_gas.map(quantity),
        "withdrawalsRoot": header.withdrawals_root,
        "blobGasUsed": header.blob_gas_used.map(quantity),
        "excessBlobGas": header.excess_blob_gas.map(quantity),
        "parentBeaconBlockRoot": header.parent_beacon_block_root,
        "requestsHash": header.requests_hash,
        "size": quantity(header.length() + bodies.sum::<usize>()),
        "transactions": transactions,
        "uncles": [],
        "withdrawals": [],
    }))
}

/// A transaction that is in no block.
pub fn pending(fields: &TxEnvelope, sender: Address) -> Json {
    let signature = fields.signature();
    let mut view = json!({
        "hash": fields.tx_hash(),
        "type": quantity(fields.ty()),
        "from": sender,
        "to": fields.to(),
        "nonce": quantity(fields.nonce()),
        "value": fields.value(),
        "input": fields.input(),
        "gas": quantity(fields.gas_limit()),
        "gasPrice": quantity(fields.max_fee_per_gas()),
        "v": quantity(to_eip155_value(signature.v(), fields.chain_id())),
        "r": signature.r(),
        "s": signature.s(),
        "blockHash": null,
        "blockNumber": null,
        "transactionIndex": null,
    });
    if let Some(chain_id) = fields.chain_id() {
        view["chainId"] = quantity(chain_id);
    }
    if let Some(list) = fields.access_list() {
        let items =
            list.iter().map(|it| json!({"address": it.address, "storageKeys": it.storage_keys}));
        let parity = quantity(u8::from(signature.v()));
        (view["accessList"], view["v"], view["yParity"]) =
            (items.collect(), parity.clone(), parity);
    }
    if let Some(tip) = fields.max_priority_fee_per_gas() {
        view["maxFeePerGas"] = quantity(fields.max_fee_per_gas());
        view["maxPriorityFeePerGas"] = quantity(tip);
    }
    view
}

/// A transaction in its block.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    block: &'a Block,
    index: usize,
    pub included: &'a Included,
    gas_before: u64,
    logs_before: usize,
}

pub fn entries(block: &Block) -> impl Iterator<Item = Entry<'_>> {
    let (mut gas_before, mut logs_before): (u64, usize) = (0, 0);
    block.transactions.iter().enumerate().map(move |(index, included)| {
        let entry = Entry { block, index, included, gas_before, logs_before };
        gas_before = gas_before.saturating_add(included.gas_used);
        logs_before += included.logs.len();
        entry
    })
}

impl Entry<'_> {
    pub fn signed(&self) -> Result<SignedTransaction, RpcError> {
        Ok(SignedTransaction::decode(self.included.bytes.clone())?)
    }

    /// Adds the fields that say where it is.
    fn place(&self, mut view: Json) -> Json {
        view["blockHash"] = json!(self.block.hash);
        view["blockNumber"] = quantity(self.block.number());
        view["transactionIndex"] = quantity(self.index);
        view
    }

    fn gas_price(&self, fields: &TxEnvelope) -> Json {
        quantity(fields.effective_gas_price(self.block.header.base_fee_per_gas))
    }

    pub fn transaction(&self) -> Result<Json, RpcError> {
        let fields = self.signed()?.fields;
        let mut view = self.place(pending(&fields, self.included.sender));
        view["gasPrice"] = self.gas_price(&fields);
        Ok(view)
    }

    pub fn receipt(&self) -> Result<Json, RpcError> {
        let (fields, included) = (self.signed()?.fields, self.included);
        Ok(self.place(json!({
            "transactionHash": included.hash,
            "type": quantity(fields.ty()),
            "from": included.sender,
            "to": fields.to(),
            "status": quantity(u8::from(included.has_succeeded)),
            "gasUsed": quantity(included.gas_used),
            "cumulativeGasUsed": quantity(self.gas_before.saturating_add(included.gas_used)),
            "effectiveGasPrice": self.gas_price(&fields),
            "contractAddress": fields.is_create().then(|| included.sender.create(fields.nonce())),
            "logs": (0..included.logs.len()).map(|index| self.log(index)).collect::<Vec<Json>>(),
            "logsBloom": included.bloom(),
        })))
    }

    /// `index` counts the logs of this transaction.
    pub fn log(&self, index: usize) -> Json {
        let log: &Log = &self.included.logs[index];
        self.place(json!({
            "address": log.address,
            "topics": log.topics(),
            "data": log.data.data,
            "transactionHash": self.included.hash,
            "blockTimestamp": quantity(self.block.header.timestamp),
            "logIndex": quantity(self.logs_before + index),
            "removed": false,
        }))
    }
}
