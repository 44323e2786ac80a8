//! What must hold of each block, whatever its contracts do.
//!
//! The auditor runs the application's own code, so a bug there would agree with itself. These
//! checks share nothing with the schedule or the validation, and look only at what came of them.

use std::collections::HashMap;

use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::{Address, B256, U256, U512};

use super::{EvmState, Step};
use crate::{machine::Refusal, world::Values};

pub fn check(state: &EvmState, step: &Step) -> Result<(), String> {
    let decode = |bytes: &[u8]| TxEnvelope::decode_2718_exact(bytes).map_err(|it| it.to_string());
    let ran = state.head.transactions.iter().map(|it| Ok((it.sender, decode(&it.bytes)?)));
    let ran: Vec<(Address, TxEnvelope)> = ran.collect::<Result<_, String>>()?;
    check_envelopes(state, step, &ran)?;
    check_nonces(state, step, &ran)?;
    check_order(step, &ran)?;
    check_ether(state, step)?;
    match state.head.header.gas_used {
        used if used > state.rules.block_gas => Err(format!("the block used {used} gas")),
        _ => Ok(()),
    }
}

fn require(holds: bool, transaction: &B256, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("transaction {transaction} {otherwise}")) }
}

/// Each was sorted by the tip that its sender signed, for this chain.
fn check_envelopes(
    state: &EvmState,
    step: &Step,
    ran: &[(Address, TxEnvelope)],
) -> Result<(), String> {
    for ((_, signed), place) in ran.iter().zip(&step.places) {
        let (envelope, hash, base_fee) =
            (&step.sorted[*place], signed.tx_hash(), state.rules.base_fee);
        let tip = signed.effective_gas_price(Some(base_fee)).saturating_sub(base_fee.into());
        let fee: u64 = (U256::from(tip) * U256::from(signed.gas_limit())).saturating_to();
        let is_true = alloy_primitives::keccak256(&envelope.body) == *hash
            && (envelope.priority_fee, envelope.gas) == (fee, signed.gas_limit());
        require(is_true, hash, "was sorted by a fee or a gas that its sender did not sign")?;
        let is_ours = signed.chain_id().is_none_or(|it| it == state.rules.chain_id);
        require(is_ours, hash, "is signed for another chain")?;
    }
    Ok(())
}

/// Each sender's nonces run one by one, so nothing runs twice; and none is left waiting in vain.
fn check_nonces(
    state: &EvmState,
    step: &Step,
    ran: &[(Address, TxEnvelope)],
) -> Result<(), String> {
    let now = |sender: &Address| state.world.account(*sender).nonce;
    let mut due: HashMap<Address, (u64, &B256)> = HashMap::new();
    for (sender, signed) in ran {
        let before = step.replaced.accounts.get(sender).map_or(now(sender), |it| it.nonce);
        let next =
            due.insert(*sender, (signed.nonce() + 1, signed.tx_hash())).map_or(before, |it| it.0);
        require(signed.nonce() == next, signed.tx_hash(), "ran out of the order of its nonces")?;
    }
    for (sender, signed) in ran {
        require(due[sender].0 == now(sender), signed.tx_hash(), "did not use up its nonce")?;
    }
    for skipped in &step.skipped {
        let is_founded = match skipped.cause {
            Refusal::NonceTooHigh { .. } => skipped.nonce > now(&skipped.sender),
            Refusal::NonceTooLow { .. } => skipped.nonce < now(&skipped.sender),
            _ => true,
        };
        require(is_founded, &skipped.hash, "was skipped, though its nonce was due")?;
    }
    Ok(())
}

/// Each ran at its own place, or later and right after its sender's previous one.
fn check_order(step: &Step, ran: &[(Address, TxEnvelope)]) -> Result<(), String> {
    let mut reached: Option<usize> = None;
    for (index, ((sender, signed), place)) in ran.iter().zip(&step.places).enumerate() {
        let follows_own = index > 0 && ran[index - 1].0 == *sender;
        let is_in_place = Some(*place) > reached || follows_own;
        require(is_in_place, signed.tx_hash(), "was overtaken by one with a lower tip")?;
        reached = reached.max(Some(*place));
    }
    Ok(())
}

/// Ether only moves, but for the base fee, and for what a contract destroys with itself.
fn check_ether(state: &EvmState, step: &Step) -> Result<(), String> {
    let sum = |it: &Values| -> U512 { it.accounts.values().map(|it| U512::from(it.balance)).sum() };
    let burnt = U512::from(state.head.header.gas_used) * U512::from(state.rules.base_fee);
    let (before, after) = (sum(&step.replaced), sum(&step.changes) + burnt);
    match after == before || (after < before && step.has_destroyed) {
        true => Ok(()),
        false => Err(format!("{before} wei became {after}, with the base fees that were burnt")),
    }
}
