//! What clients are told about fees.

use alloy_primitives::U64;
use amp::app::Json;
use serde_json::json;

use super::{
    Answer,
    error::{Code, RpcError},
    request::{BlockId, Request},
    views::{Entry, entries, quantity},
};
use crate::{amount::GWEI, block::Block, config::Rules, limits};

/// A tip only buys a place within a block, so there is no market to follow.
pub const ADVISED_TIP: u64 = GWEI;

pub fn history(request: &Request) -> Answer {
    let count = request.required::<U64>(0)?.to::<u64>().min(limits::FEE_HISTORY_BLOCKS);
    let newest = request.existing_number(request.optional(1)?.unwrap_or_default())?;
    let percentiles: Vec<f64> = request.optional(2)?.unwrap_or_default();
    let are_in_range = percentiles.iter().all(|it| (0.0..=100.0).contains(it));
    if percentiles.len() > limits::FEE_PERCENTILES || !are_in_range || !percentiles.is_sorted() {
        let most = limits::FEE_PERCENTILES;
        let cause = format!("invalid reward percentile: give up to {most}, rising from 0 to 100");
        return Err(Code::InvalidParams.with(cause));
    }
    request.require_kept(newest)?;
    let rules = &request.replica.rules;
    let oldest = (newest + 1).saturating_sub(count).max(request.replica.history.oldest()?);
    let (mut ratios, mut rewards): (Vec<f64>, Vec<Json>) = (Vec::new(), Vec::new());
    for number in oldest..=newest {
        request.budget.check()?;
        let Some(block) = request.block(BlockId::Number(number))? else { break };
        ratios.push(block.header.gas_used as f64 / block.header.gas_limit as f64);
        if !percentiles.is_empty() {
            rewards.push(tips_at(&percentiles, &block, rules)?);
        }
    }
    let mut history = json!({
        "oldestBlock": quantity(oldest),
        "baseFeePerGas": vec![quantity(rules.base_fee); ratios.len() + 1],
        "gasUsedRatio": ratios,
    });
    if !percentiles.is_empty() {
        history["reward"] = rewards.into();
    }
    Ok(history)
}

/// The tip that was paid at each percentile of the block's gas.
fn tips_at(percentiles: &[f64], block: &Block, rules: &Rules) -> Answer {
    let paid = |it: Entry| Ok((it.signed()?.tip(rules), it.included.gas_used));
    let mut tips: Vec<(u128, u64)> = entries(block).map(paid).collect::<Result<_, RpcError>>()?;
    tips.sort_unstable();
    let tip_at = |percentile: &f64| {
        let mut gas_left = (block.header.gas_used as f64 * percentile / 100.0) as u64;
        let reached = tips.iter().find(|(_, gas)| {
            gas_left = gas_left.saturating_sub(*gas);
            gas_left == 0
        });
        quantity(reached.map_or(0, |(tip, _)| *tip))
    };
    Ok(percentiles.iter().map(tip_at).collect())
}
