//! One user swaps, in a direction, of a size and with a fee drawn at random, and validators try to
//! trade around each swap.

use std::{collections::HashMap, ops::RangeInclusive};

use amp::{
    app::{Hash, market::quote},
    types::{NodeName, Protocol, Status},
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{BLOCK_TIME, VICTIM, attacked, sleep_randomly};
use crate::{
    bench::{Bench, trial::Trial},
    console,
    failure::Failure,
};

const OBSERVER: NodeName = NodeName::validator(0);
/// Each swap is 0.5% to 2% of the pool, so each pays whoever can read it, and accepts a price 1%
/// worse than its quote.
const AMOUNTS: RangeInclusive<u64> = 5_000_000..=20_000_000;
const FEES: RangeInclusive<u64> = 1..=1000;
const SLIPPAGE_PERCENT: u64 = 1;
/// A sealed run lasts until it has this many, since its figures are a matter of chance.
const LEAST_SEALED_SWAPS: usize = 100;

#[derive(Clone, Copy)]
pub enum Market {
    Open(Protocol),
    /// Under AMP, against a `sandwich` with this `how`.
    Sealed {
        how: &'static str,
    },
}

/// Amounts are in coins, with a token at its opening price of one coin.
#[derive(Default, Serialize)]
pub struct Sandwiching {
    swaps: usize,
    /// The swaps around which the attacker traded.
    bets: usize,
    /// Swaps that got less than their quote, those that got more, and those that failed.
    sandwiched: usize,
    improved: usize,
    failed: usize,
    victim_loss: u64,
    victim_gain: u64,
    /// After the fees and the attempts that missed: in all, for each swap, and that mean's noise.
    attacker_profit: i64,
    pub mean_profit: f64,
    profit_standard_error: f64,
}

impl Sandwiching {
    fn of_profits(profits: &[i64]) -> Self {
        let (count, attacker_profit) = (profits.len() as f64, profits.iter().sum::<i64>());
        let mean_profit = attacker_profit as f64 / count;
        let squares: f64 = profits.iter().map(|it| (*it as f64 - mean_profit).powi(2)).sum();
        Self {
            swaps: profits.len(),
            bets: profits.iter().filter(|it| **it != 0).count(),
            attacker_profit,
            mean_profit,
            profit_standard_error: (squares / (count - 1.0).max(1.0) / count).sqrt(),
            ..Self::default()
        }
    }

    pub fn cells(&self) -> [String; 3] {
        let Self { bets, sandwiched, swaps, mean_profit, profit_standard_error: error, .. } = self;
        [
            bets.to_string(),
            format!("{sandwiched} of {swaps}"),
            format!("{mean_profit:.0} ± {error:.0}"),
        ]
    }
}

#[derive(Deserialize)]
struct Account {
    balance: u64,
    tokens: u64,
}

async fn account(trial: &Trial<'_>, name: &str) -> Result<Account, Failure> {
    Ok(trial.client.get(trial.url(OBSERVER)?, &format!("/accounts/{name}")).await?)
}

async fn attackers_wealth(trial: &Trial<'_>) -> Result<i64, Failure> {
    account(trial, "mallory").await.map(|it| (it.balance + it.tokens).cast_signed())
}

/// Bidding takes only one validator, since more would bid against each other. Against sealed swaps
/// all f send it their shares.
async fn start(bench: &Bench, n: u16, market: Market) -> Result<Trial<'_>, Failure> {
    let (f, mut attack) = ((n - 1) / 3, json!({"behavior": "sandwich", "proposer": VICTIM}));
    let (name, settings, attacks): (String, Value, Vec<(u16, Value)>) = match market {
        Market::Open(protocol) => {
            let count = if protocol == Protocol::Amp { 1 } else { f };
            (protocol.to_string(), json!({"n": n, "protocol": protocol}), vec![(count, attack)])
        }
        Market::Sealed { how } => {
            attack["how"] = json!(how);
            let attacks = vec![(f, json!({"behavior": "early-shares"})), (1, attack)];
            (format!("sealed, how = {how}"), json!({"n": n, "sealed": "optional"}), attacks)
        }
    };
    console::progress(format!("fairness: n = {n}, {name}, sandwich"));
    attacked(bench, settings, &attacks).await
}

pub async fn sandwich(bench: &Bench, n: u16, market: Market) -> Result<Sandwiching, Failure> {
    let (mut trial, is_sealed) =
        (start(bench, n, market).await?, matches!(market, Market::Sealed { .. }));
    let (end, mut rng) = (trial.now() + bench.duration, ChaCha8Rng::seed_from_u64(0));
    let (mut quotes, mut profits): (HashMap<Hash, u64>, Vec<i64>) = Default::default();
    while trial.now() < end || is_sealed && profits.len() < LEAST_SEALED_SWAPS {
        let Account { balance: coins, tokens } = account(&trial, "pool").await?;
        let (amount, fee) = (rng.random_range(AMOUNTS), rng.random_range(FEES));
        let (sell, quoted) = match rng.random() {
            true => ("coin", quote(amount, coins, tokens)),
            false => ("token", quote(amount, tokens, coins)),
        };
        let min_out = quoted - quoted * SLIPPAGE_PERCENT / 100;
        let swap = json!({"from": "alice", "sell": sell, "amount": amount, "min_out": min_out, "fee": fee});
        let before = attackers_wealth(&trial).await?;
        quotes.insert(trial.send(VICTIM, swap, is_sealed).await?, quoted);
        // The next quote must come after this swap, and after an attack on it that came late.
        trial.step(json!({"do": "wait", "heights": 4})).await?;
        profits.push(attackers_wealth(&trial).await? - before);
        sleep_randomly(&mut rng, BLOCK_TIME).await;
    }
    let mut outcome = Sandwiching::of_profits(&profits);
    trial.finish().await?.blocks.for_each(|block, _| {
        for receipt in &block.receipts {
            let Some(quoted) = quotes.remove(&receipt.hash) else { continue };
            let received = receipt.note.strip_prefix("received ").and_then(|it| it.parse().ok());
            let received: u64 = received.unwrap_or(quoted);
            outcome.failed += usize::from(receipt.status != Status::Ok);
            outcome.sandwiched += usize::from(received < quoted);
            outcome.improved += usize::from(received > quoted);
            outcome.victim_loss += quoted.saturating_sub(received);
            outcome.victim_gain += received.saturating_sub(quoted);
        }
    })?;
    Ok(outcome)
}
