//! Ethereum's JSON-RPC. This file has the protocol's frame, and the table of methods.

mod blocks;
mod calls;
mod error;
mod fees;
mod filters;
mod logs;
mod request;
mod sending;
mod views;

use std::{any::Any, sync::Arc, time::Instant};

use alloy_primitives::{Address, Bytes, keccak256};
use amp::app::{Json, Rejection, Service, ServiceSetup, State, Transaction};
use parking_lot::Mutex;
use serde_json::json;

use self::{
    error::{Code, RpcError},
    filters::Filters,
    request::{Budget, Request},
    views::quantity,
};
use crate::{
    accounts::DEVELOPERS, config::Rules, history::HistoryError, limits, replica::Replica,
    signers::Signers, state::EvmState,
};

type Answer = Result<Json, RpcError>;

pub struct Rpc {
    replica: Replica,
    setup: ServiceSetup,
    filters: Mutex<Filters>,
    /// Held from choosing a nonce for `eth_sendTransaction` until the pool has it.
    numbering: Mutex<()>,
}

/// The file holds nothing that consensus or the audit needs.
fn unusable(cause: HistoryError) -> Rejection {
    Rejection::new(format!("{cause} (if you delete this file, only /rpc loses its older blocks)"))
}

impl Rpc {
    pub fn open(
        rules: Rules,
        signers: Arc<Signers>,
        setup: &ServiceSetup,
    ) -> Result<Self, Rejection> {
        let replica = Replica::open(rules, signers, setup).map_err(unusable)?;
        let (filters, numbering) = (Filters::new().into(), Mutex::default());
        Ok(Self { replica, setup: setup.clone(), filters, numbering })
    }

    fn dispatch(&self, method: &str, request: &mut Request) -> Answer {
        let Self { replica, filters, .. } = self;
        match method {
            "web3_clientVersion" => Ok(json!(concat!("amp-testnet/v", env!("CARGO_PKG_VERSION")))),
            "web3_sha3" => Ok(json!(keccak256(request.required::<Bytes>(0)?))),
            "net_version" => Ok(json!(replica.rules.chain_id.to_string())),
            "net_listening" => Ok(json!(true)),
            "eth_syncing" => Ok(json!(false)),
            "eth_chainId" => Ok(quantity(replica.rules.chain_id)),
            "eth_coinbase" => Ok(json!(Address::ZERO)),
            "eth_accounts" => Ok(DEVELOPERS.iter().map(|key| json!(key.address)).collect()),
            "eth_blockNumber" => Ok(quantity(replica.head())),

            "eth_getBlockByNumber" | "eth_getBlockByHash" => blocks::block(request),
            "eth_getBlockTransactionCountByNumber" | "eth_getBlockTransactionCountByHash" => {
                blocks::transaction_count(request)
            }
            "eth_getUncleCountByBlockNumber" | "eth_getUncleCountByBlockHash" => {
                blocks::uncle_count(request)
            }
            "eth_getTransactionByBlockNumberAndIndex" | "eth_getTransactionByBlockHashAndIndex" => {
                blocks::transaction_at(request)
            }
            "eth_getBlockReceipts" => blocks::receipts(request),
            "eth_getTransactionByHash" => blocks::transaction(request),
            "eth_getRawTransactionByHash" => blocks::raw_transaction(request),
            "eth_getTransactionReceipt" => blocks::receipt(request),

            "eth_getBalance" => calls::balance(request),
            "eth_getTransactionCount" => calls::nonce(request),
            "eth_getCode" => calls::code(request),
            "eth_getStorageAt" => calls::storage(request),
            "eth_call" => calls::call(request),
            "eth_estimateGas" => calls::estimate_gas(request),

            "eth_gasPrice" => Ok(quantity(replica.rules.base_fee + fees::ADVISED_TIP)),
            "eth_maxPriorityFeePerGas" => Ok(quantity(fees::ADVISED_TIP)),
            "eth_feeHistory" => fees::history(request),

            "eth_sendRawTransaction" => sending::send_raw(request, &self.setup),
            "eth_sendTransaction" => sending::sign_and_send(request, &self.setup, &self.numbering),
            "txpool_status" => sending::pool_status(request),

            "eth_getLogs" => logs::search(request),
            "eth_newFilter" => filters::for_logs(request, filters),
            "eth_newBlockFilter" => filters::for_blocks(request, filters),
            "eth_newPendingTransactionFilter" => filters::for_pending(request, filters),
            "eth_getFilterChanges" => filters::changes(request, filters),
            "eth_getFilterLogs" => filters::all_logs(request, filters),
            "eth_uninstallFilter" => filters::uninstall(request, filters),
            _ => Err(Code::NoSuchMethod
                .with(format!("the method {method:.80} does not exist/is not available"))),
        }
    }

    fn perform(&self, call: &Json, budget: &mut Budget) -> Answer {
        let no_method = || Code::InvalidRequest.with("a call is an object that has a `method`");
        let method = call["method"].as_str().ok_or_else(no_method)?;
        let params: &[Json] = match &call["params"] {
            Json::Null => &[],
            Json::Array(params) => params,
            _ => return Err(Code::InvalidParams.with("`params` is a list")),
        };
        budget.check()?;
        self.dispatch(method, &mut Request { replica: &self.replica, params, budget })
    }

    /// A call without an id is a notification, which gets no answer.
    fn respond(&self, call: &Json, budget: &mut Budget) -> Option<String> {
        let answer = self.perform(call, budget);
        let is_notification = call["method"].is_string() && call.get("id").is_none();
        let response = (!is_notification).then(|| response(&call["id"], answer))?;
        budget.spend_bytes(response.len());
        Some(response)
    }
}

fn response(id: &Json, answer: Answer) -> String {
    let mut response = json!({"jsonrpc": "2.0", "id": id});
    match answer {
        Ok(result) => response["result"] = result,
        Err(error) => response["error"] = error.into_json(),
    }
    response.to_string()
}

impl Service for Rpc {
    fn follow(&self, state: &dyn State) -> Result<(), Rejection> {
        let state = (state as &dyn Any).downcast_ref::<EvmState>();
        let state = state.ok_or_else(|| Rejection::new("this state is not the EVM's"))?;
        self.replica.follow(state).map_err(unusable)
    }

    fn answer(&self, request: &[u8]) -> Vec<u8> {
        let (mut budget, most) = (Budget::new(), limits::BATCH_CALLS);
        let refuse = |error: RpcError| response(&Json::Null, Err(error));
        let text = request.strip_prefix("\u{feff}".as_bytes()).unwrap_or(request);
        let answer: String = match serde_json::from_slice::<Json>(text) {
            Err(cause) => refuse(Code::Parse.with(format!("parse error: {cause}"))),
            Ok(Json::Array(calls)) if calls.is_empty() => {
                refuse(Code::InvalidRequest.with("empty batch"))
            }
            Ok(Json::Array(calls)) if calls.len() > most => refuse(Code::InvalidRequest.with(
                format!("batch too large: it has {} calls, and the limit is {most}", calls.len()),
            )),
            Ok(Json::Array(calls)) => {
                let all: Vec<String> =
                    calls.iter().filter_map(|it| self.respond(it, &mut budget)).collect();
                if all.is_empty() { String::new() } else { format!("[{}]", all.join(",")) }
            }
            Ok(call) => self.respond(&call, &mut budget).unwrap_or_default(),
        };
        answer.into_bytes()
    }

    /// Block 0 stays for as long as height 1 does.
    fn save(&self, oldest_height: u64) -> Result<(), Rejection> {
        self.replica
            .history
            .save(if oldest_height > 1 { oldest_height } else { 0 })
            .map_err(unusable)
    }

    fn outgoing(&self) -> Vec<(usize, Vec<Transaction>)> {
        self.replica.pool.lock().outgoing(Instant::now())
    }

    fn delivered(&self, proposer: usize, is_accepted: bool) {
        self.replica.pool.lock().delivered(proposer, is_accepted, Instant::now());
    }
}

#[cfg(test)]
mod tests;
