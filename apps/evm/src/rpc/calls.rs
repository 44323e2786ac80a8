//! The methods that read the state, or run something on it without keeping the result.

use std::collections::HashMap;

use alloy_eips::eip2930::{AccessList, AccessListItem};
use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use revm::context::{
    TxEnv,
    result::{ExecutionResult, HaltReason},
};
use serde::Deserialize;
use serde_json::json;

use super::{
    Answer,
    error::{Code, RpcError},
    request::{BlockId, Budget, Request, no_such_block, read_state},
    views::quantity,
};
use crate::{
    block::open_header,
    config::Rules,
    limits,
    machine::{Machine, Overlay, Refusal, failure_of},
    world::{self, Account, Slot, View},
};

/// An estimate may be this many thousandths too high, which saves most of the search.
const ESTIMATE_SLACK: u64 = 15;
/// What a plain transfer needs.
const LEAST_GAS: u64 = 21_000;

/// A transaction that nobody has signed. Clients send keys of their own too, which are ignored.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Call {
    pub from: Option<Address>,
    to: Option<Address>,
    pub gas: Option<U64>,
    pub gas_price: Option<U128>,
    pub max_fee_per_gas: Option<U128>,
    pub max_priority_fee_per_gas: Option<U128>,
    value: Option<U256>,
    input: Option<Bytes>,
    data: Option<Bytes>,
    pub nonce: Option<U64>,
    chain_id: Option<U64>,
    access_list: Option<Vec<Access>>,
    authorization_list: Option<Vec<serde::de::IgnoredAny>>,
    blob_versioned_hashes: Option<Vec<B256>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Access {
    address: Address,
    storage_keys: Vec<B256>,
}

impl Call {
    /// Without a price it pays no fee.
    pub fn to_env(&self, rules: &Rules) -> Result<TxEnv, RpcError> {
        let refuse = |cause: &str| Err(Code::Refused.with(cause));
        if self.input.is_some() && self.data.is_some() && self.input != self.data {
            return refuse("both \"data\" and \"input\" are set and not equal");
        } else if self.chain_id.is_some_and(|it| it.to::<u64>() != rules.chain_id) {
            return refuse(&format!("invalid chain id: this chain's is {}", rules.chain_id));
        } else if self.authorization_list.as_ref().is_some_and(|it| !it.is_empty())
            || self.blob_versioned_hashes.as_ref().is_some_and(|it| !it.is_empty())
        {
            return refuse("transaction type not supported: this chain takes types 0, 1 and 2");
        }
        let item = |it: &Access| AccessListItem {
            address: it.address,
            storage_keys: it.storage_keys.clone(),
        };
        let most: u128 = self.max_fee_per_gas.or(self.gas_price).unwrap_or_default().to();
        let tip: u128 = self.max_priority_fee_per_gas.or(self.gas_price).unwrap_or_default().to();
        Ok(TxEnv {
            tx_type: 2,
            caller: self.from.unwrap_or_default(),
            gas_limit: self.gas.map_or(u64::MAX, |it| it.to()),
            gas_price: most,
            gas_priority_fee: Some(tip.min(most)),
            kind: self.to.into(),
            value: self.value.unwrap_or_default(),
            data: self.input.clone().or(self.data.clone()).unwrap_or_default(),
            chain_id: Some(rules.chain_id),
            access_list: AccessList(self.access_list.iter().flatten().map(item).collect()),
            ..TxEnv::default()
        })
    }
}

/// What a call is to take an account for.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Override {
    balance: Option<U256>,
    nonce: Option<U64>,
    code: Option<Bytes>,
    /// All of its storage, or some of it.
    state: Option<HashMap<U256, U256>>,
    state_diff: Option<HashMap<U256, U256>>,
}

type Overrides = HashMap<Address, Override>;

struct Overridden<'a>(&'a dyn View, &'a Overrides);

impl View for Overridden<'_> {
    fn account(&self, address: Address) -> Account {
        let real = self.0.account(address);
        let Some(given) = self.1.get(&address) else { return real };
        Account {
            balance: given.balance.unwrap_or(real.balance),
            nonce: given.nonce.map_or(real.nonce, |it| it.to()),
            code: given.code.clone().map_or(real.code, world::Code::new),
        }
    }

    fn slot(&self, (address, key): Slot) -> U256 {
        match self.1.get(&address) {
            Some(Override { state_diff: Some(some), .. }) if some.contains_key(&key) => some[&key],
            Some(Override { state: Some(all), .. }) => all.get(&key).copied().unwrap_or_default(),
            _ => self.0.slot((address, key)),
        }
    }

    fn block_hash(&self, number: u64) -> B256 {
        self.0.block_hash(number)
    }
}

/// What `read` makes of the state at the block that the parameter at `place` names.
fn at_block<T>(
    request: &Request,
    place: usize,
    read: impl FnOnce(&dyn View) -> T,
) -> Result<T, RpcError> {
    let number = request.existing_number(request.optional(place)?.unwrap_or_default())?;
    read_state(request.replica, number, read)
}

fn account(request: &Request) -> Result<Account, RpcError> {
    let address: Address = request.required(0)?;
    at_block(request, 1, |state| state.account(address))
}

pub fn balance(request: &Request) -> Answer {
    Ok(json!(account(request)?.balance))
}

pub fn code(request: &Request) -> Answer {
    Ok(json!(account(request)?.code_bytes()))
}

pub fn nonce(request: &Request) -> Answer {
    Ok(quantity(match request.optional(1)? {
        Some(BlockId::Pending) => request.replica.next_nonce(request.required(0)?),
        _ => account(request)?.nonce,
    }))
}

pub fn storage(request: &Request) -> Answer {
    let slot: Slot = (request.required(0)?, request.required(1)?);
    at_block(request, 2, |state| json!(B256::from(state.slot(slot))))
}

/// Gives `work` a machine on the state after the block `id`. For `pending`, it runs in the next
/// block, a second later; otherwise in that block itself, as under geth.
fn with_machine<T>(
    request: &mut Request,
    (id, overrides): (BlockId, &Overrides),
    work: impl FnOnce(&mut Machine, &mut Budget) -> Result<T, RpcError>,
) -> Result<T, RpcError> {
    let (block, rules) = (request.block(id)?.ok_or_else(no_such_block)?, &request.replica.rules);
    let header = match id {
        BlockId::Pending => {
            open_header(rules, block.number() + 1, block.hash, block.header.timestamp + 1)
        }
        _ => block.header.clone(),
    };
    read_state(request.replica, block.number(), |state| {
        let state = Overridden(state, overrides);
        work(&mut Machine::new(Overlay::new(&state), rules, &header).for_calls(), request.budget)
    })?
}

/// The outer error is for a request that has done enough.
fn attempt(
    machine: &mut Machine,
    budget: &mut Budget,
    (call, gas_limit): (&TxEnv, u64),
) -> Result<Result<ExecutionResult, Refusal>, RpcError> {
    budget.check_gas()?;
    let outcome = machine.try_out(TxEnv { gas_limit, ..call.clone() });
    budget.spend_gas(outcome.as_ref().map_or(0, |it| it.gas().total_gas_spent()));
    Ok(outcome)
}

fn require_success(result: ExecutionResult) -> Result<ExecutionResult, RpcError> {
    let Some(failure) = failure_of(&result) else { return Ok(result) };
    let mut error = if result.is_halt() { Code::Refused } else { Code::Reverted }.with(failure);
    error.data = result.into_output();
    Err(error)
}

/// The gas that `call` may have, which is no more than `cap` and than its sender can pay for.
fn allowance(machine: &Machine, call: &TxEnv, cap: u64) -> u64 {
    let spare = machine.state().account(call.caller).balance.saturating_sub(call.value);
    let affordable = spare.checked_div(U256::from(call.gas_price)).unwrap_or(U256::MAX);
    // One that cannot pay for a transfer is to hear that it lacks funds, and not gas.
    call.gas_limit.min(cap).min(affordable.saturating_to::<u64>().max(LEAST_GAS))
}

fn read_call(request: &Request) -> Result<(TxEnv, BlockId, Overrides), RpcError> {
    if request
        .optional::<HashMap<String, serde::de::IgnoredAny>>(3)?
        .is_some_and(|it| !it.is_empty())
    {
        return Err(
            Code::InvalidParams.with("invalid argument 3: block overrides are not supported")
        );
    }
    let call = request.required::<Call>(0)?.to_env(&request.replica.rules)?;
    Ok((call, request.optional(1)?.unwrap_or_default(), request.optional(2)?.unwrap_or_default()))
}

pub fn call(request: &mut Request) -> Answer {
    let (call, id, overrides) = read_call(request)?;
    with_machine(request, (id, &overrides), |machine, budget| {
        let gas = allowance(machine, &call, limits::CALL_GAS);
        let result = require_success(attempt(machine, budget, (&call, gas))??)?;
        Ok(json!(result.into_output()))
    })
}

pub fn estimate_gas(request: &mut Request) -> Answer {
    let (mut call, id, overrides) = read_call(request)?;
    // Some clients give 0 for a gas that they do not know.
    if call.gas_limit < LEAST_GAS {
        call.gas_limit = u64::MAX;
    }
    // The transaction will run in a later block, and its cost may depend on the time.
    let id = if id == BlockId::Latest { BlockId::Pending } else { id };
    estimate_at(request, &call, (id, &overrides)).map(quantity)
}

/// The gas that `call` needs in the next block.
pub fn estimate(request: &mut Request, call: &TxEnv) -> Result<u64, RpcError> {
    estimate_at(request, call, (BlockId::Pending, &Overrides::new()))
}

fn estimate_at(
    request: &mut Request,
    call: &TxEnv,
    state: (BlockId, &Overrides),
) -> Result<u64, RpcError> {
    let cap = request.replica.rules.transaction_gas();
    with_machine(request, state, |machine, budget| {
        let mut enough = allowance(machine, call, cap);
        let too_little =
            || Code::Refused.with(format!("gas required exceeds allowance ({enough})"));
        let spent: u64 = match attempt(machine, budget, (call, enough))? {
            Err(Refusal::IntrinsicGas) => return Err(too_little()),
            Ok(ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. }) => {
                return Err(too_little());
            }
            outcome => {
                let result = require_success(outcome?)?;
                result.gas().total_gas_spent().max(result.tx_gas_used())
            }
        };
        // Most need what they spend. Most others need the 64th that each call keeps back as well.
        let mut guesses = [spent, (spent + 2300) * 64 / 63].into_iter();
        let mut short = spent - 1;
        while enough - short > 1.max(short * ESTIMATE_SLACK / 1000) {
            let halfway = short.midpoint(enough).min(2 * short);
            let gas = guesses.next().filter(|it| *it < enough).unwrap_or(halfway);
            match attempt(machine, budget, (call, gas))?.is_ok_and(|it| it.is_success()) {
                true => enough = gas,
                false => short = gas,
            }
        }
        Ok(enough)
    })
}
