//! The methods that take transactions.

use alloy_consensus::TxEip1559;
use alloy_primitives::Bytes;
use amp::app::ServiceSetup;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    Answer,
    calls::{self, Call},
    error::Code,
    fees::ADVISED_TIP,
    request::Request,
    views::quantity,
};
use crate::{accounts, replica::Replica, transaction::SignedTransaction};

fn submit(bytes: Bytes, replica: &Replica, setup: &ServiceSetup) -> Answer {
    if setup.requires_sealing {
        return Err(Code::Refused.with(
            "this chain takes only sealed transactions, and a validator that sealed one would have \
             read it; use amp-testnet tx send --seal '{\"signed\": \"0x…\"}'",
        ));
    } else if setup.proposers == 0 {
        return Err(Code::Refused.with("this testnet lists no proposer to send a transaction to"));
    }
    let transaction = SignedTransaction::decode(bytes)?;
    transaction.check(&replica.rules)?;
    let (hash, sender) = (transaction.hash(), replica.signers.sender_of(&transaction)?);
    replica.submit(transaction, sender)?;
    Ok(json!(hash))
}

pub fn send_raw(request: &Request, setup: &ServiceSetup) -> Answer {
    submit(request.required(0)?, request.replica, setup)
}

/// Signs for an account whose key everyone knows, as anvil and Hardhat do.
pub fn sign_and_send(request: &mut Request, setup: &ServiceSetup, numbering: &Mutex<()>) -> Answer {
    let (call, replica): (Call, &Replica) = (request.required(0)?, request.replica);
    let key = call.from.and_then(accounts::key_of);
    let key =
        key.ok_or_else(|| Code::Refused.with("unknown account: `from` is none of eth_accounts"))?;
    let env = call.to_env(&replica.rules)?;
    let gas_limit = call.gas.map_or_else(|| calls::estimate(request, &env), |it| Ok(it.to()))?;
    let most: Option<u128> = call.max_fee_per_gas.or(call.gas_price).map(|it| it.to());
    let tip: Option<u128> = call.max_priority_fee_per_gas.or(call.gas_price).map(|it| it.to());
    let tip = tip.unwrap_or(most.unwrap_or(u128::MAX).min(ADVISED_TIP.into()));
    let template = SignedTransaction::template(&replica.rules, tip);
    let _numbering = numbering.lock();
    let unsigned = TxEip1559 {
        nonce: call.nonce.map_or_else(|| replica.next_nonce(key.address), |it| it.to()),
        gas_limit,
        max_fee_per_gas: most.unwrap_or(template.max_fee_per_gas),
        to: env.kind,
        value: env.value,
        input: env.data,
        access_list: env.access_list,
        ..template
    };
    submit(SignedTransaction::sign(unsigned, key).bytes, replica, setup)
}

pub fn pool_status(request: &Request) -> Answer {
    let (pending, queued) = request.replica.pool.lock().counts();
    Ok(json!({"pending": quantity(pending), "queued": quantity(queued)}))
}
