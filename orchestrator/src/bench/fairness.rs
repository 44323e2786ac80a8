//! The paper's fairness claims: what f validators can do to one user, under each protocol.
//!
//! The attackers assemble f heights in a row, which is their best case. Censoring and sandwiching
//! each get a run of their own, so that neither attack gets in the other's way.

use std::{collections::HashMap, time::Duration};

use amp::{
    app::{Hash, market::quote},
    effect::Time,
    types::{Height, NodeName, Protocol, Status},
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Bench, Chart, Report, trial::Trial};
use crate::{console, engines::client::call, failure::Failure};

const VICTIM: NodeName = NodeName::proposer(0);
const BYSTANDER: NodeName = NodeName::proposer(1);
const OBSERVER: NodeName = NodeName::validator(0);
const BLOCK_TIME: Duration = Duration::from_millis(100);
/// Each swap is 1% of the pool, and accepts a price 1% worse than its quote.
const SWAP_AMOUNT: u64 = 10_000_000;
const SLIPPAGE_PERCENT: u64 = 1;

/// Counted from the last height finalized at submission, so the very next block is 1.
#[derive(Serialize)]
struct Inclusion {
    txs: usize,
    mean_heights: f64,
    most_heights: Height,
}

/// Amounts are in coins, with a token at its opening price of one coin.
#[derive(Default, Serialize)]
struct Sandwiching {
    swaps: usize,
    /// Swaps that got less than their quote, and those that failed.
    sandwiched: usize,
    failed: usize,
    victim_loss: u64,
    /// After the fees and the attempts that missed.
    attacker_profit: i64,
}

#[derive(Deserialize)]
struct Account {
    balance: u64,
    tokens: u64,
}

/// Starts a cluster in which `behavior` works against the victim.
async fn attacked<'a>(
    bench: &'a Bench,
    n: u16,
    protocol: Protocol,
    behavior: &str,
) -> Result<Trial<'a>, Failure> {
    console::progress(format!("fairness: n = {n}, {protocol}, {behavior}"));
    let settings = json!({
        "n": n, "proposers": 2, "protocol": protocol, "payload_interval": "0ms",
        "block_time": humantime::format_duration(BLOCK_TIME).to_string(),
    });
    let mut trial = Trial::prepare(bench, settings)?;
    trial.begin().await?;
    // Bidding takes only one of them. More would bid against each other.
    let is_bidding = (protocol, behavior) == (Protocol::Amp, "sandwich");
    let count = if is_bidding { 1 } else { trial.testnet.f as u16 };
    let nodes: Vec<NodeName> = (n - count..n).map(NodeName::validator).collect();
    trial
        .step(json!({"do": "byzantine", "node": nodes, "behavior": behavior, "proposer": VICTIM}))
        .await?;
    Ok(trial)
}

async fn submit(trial: &Trial<'_>, via: NodeName, transaction: &Value) -> Result<Hash, Failure> {
    #[derive(Deserialize)]
    struct Accepted {
        hashes: [Hash; 1],
    }
    let request = trial.client.request(Method::POST, trial.url(via)?, "/tx").json(transaction);
    Ok(call::<Accepted>(request).await.map_err(Failure::no_verdict)?.hashes[0])
}

async fn account(trial: &Trial<'_>, name: &str) -> Result<Account, Failure> {
    Ok(trial.client.get(trial.url(OBSERVER)?, &format!("/accounts/{name}")).await?)
}

/// Keeps submissions from falling into step with the heights, or with the assemblers' turns.
async fn sleep_randomly(rng: &mut ChaCha8Rng, most: Duration) {
    tokio::time::sleep(most.mul_f64(rng.random())).await;
}

/// How long the victim waits, and how long a user whom nobody censors does.
async fn censor(bench: &Bench, n: u16, protocol: Protocol) -> Result<[Inclusion; 2], Failure> {
    let trial = attacked(bench, n, protocol, "censor").await?;
    let (end, mut rng) = (trial.now() + bench.duration, ChaCha8Rng::seed_from_u64(0));
    let mut sent: HashMap<Hash, (usize, Time)> = HashMap::new();
    while trial.now() < end {
        for (user, via) in [VICTIM, BYSTANDER].into_iter().enumerate() {
            sleep_randomly(&mut rng, BLOCK_TIME).await;
            let (time, transfer) =
                (trial.now(), json!({"from": "alice", "to": "bob", "amount": 1}));
            sent.insert(submit(&trial, via, &transfer).await?, (user, time));
        }
    }
    let (mut times, mut waits): (Vec<Time>, [Vec<Height>; 2]) = Default::default();
    trial.finish().await?.blocks.for_each(|block, time| {
        for (user, submitted) in block.receipts.iter().filter_map(|it| sent.remove(&it.hash)) {
            waits[user].push(block.height - times.partition_point(|it| *it <= submitted) as Height);
        }
        times.push(time);
    })?;
    Ok(waits.map(|waits| Inclusion {
        txs: waits.len(),
        mean_heights: waits.iter().sum::<Height>() as f64 / waits.len() as f64,
        most_heights: waits.into_iter().max().unwrap_or(0),
    }))
}

async fn sandwich(bench: &Bench, n: u16, protocol: Protocol) -> Result<Sandwiching, Failure> {
    let mut trial = attacked(bench, n, protocol, "sandwich").await?;
    let wealth = |it: Account| (it.balance + it.tokens).cast_signed();
    let opening = wealth(account(&trial, "mallory").await?);
    let (end, mut rng) = (trial.now() + bench.duration, ChaCha8Rng::seed_from_u64(0));
    let mut quotes: HashMap<Hash, u64> = HashMap::new();
    while trial.now() < end {
        // Swaps go each way in turn, which keeps the price near its opening.
        let Account { balance: coins, tokens } = account(&trial, "pool").await?;
        let (sell, quoted) = match quotes.len() % 2 {
            0 => ("coin", quote(SWAP_AMOUNT, coins, tokens)),
            _ => ("token", quote(SWAP_AMOUNT, tokens, coins)),
        };
        let min_out = quoted - quoted * SLIPPAGE_PERCENT / 100;
        let swap = json!({"from": "alice", "sell": sell, "amount": SWAP_AMOUNT, "min_out": min_out, "fee": 60});
        quotes.insert(submit(&trial, VICTIM, &swap).await?, quoted);
        // The next quote must come after this swap, and after an attack on it that came late.
        trial.step(json!({"do": "wait", "heights": 4})).await?;
        sleep_randomly(&mut rng, 2 * BLOCK_TIME).await;
    }
    let attacker_profit = wealth(account(&trial, "mallory").await?) - opening;
    let mut outcome =
        Sandwiching { swaps: quotes.len(), attacker_profit, ..Sandwiching::default() };
    trial.finish().await?.blocks.for_each(|block, _| {
        for receipt in &block.receipts {
            let Some(quoted) = quotes.remove(&receipt.hash) else { continue };
            let received = receipt.note.strip_prefix("received ").and_then(|it| it.parse().ok());
            let loss = quoted.saturating_sub(received.unwrap_or(quoted));
            outcome.failed += usize::from(receipt.status != Status::Ok);
            outcome.sandwiched += usize::from(loss > 0);
            outcome.victim_loss += loss;
        }
    })?;
    Ok(outcome)
}

pub async fn run(bench: &Bench, sizes: &[u16]) -> Result<Report, Failure> {
    const SERIES: &[&str] = &["AMP", "Tendermint"];
    let charts = vec![
        Chart::new(
            "fairness-inclusion",
            "Heights until a censored transaction is finalized",
            SERIES,
        ),
        Chart::new("fairness-profit", "The attacker's profit for each swap (coins)", SERIES),
    ];
    let heading = [
        "n",
        "f",
        "protocol",
        "censored: mean / most heights",
        "others: mean / most",
        "swaps sandwiched",
        "profit/swap",
    ];
    let mut report = Report::new(&heading, charts);
    for &n in sizes {
        let f = (n - 1) / 3;
        let mut run = json!({"n": n, "f": f});
        let mut bars: [Vec<f64>; 3] = Default::default();
        for protocol in [Protocol::Amp, Protocol::Tendermint] {
            let [censored, others] = censor(bench, n, protocol).await?;
            let swaps = sandwich(bench, n, protocol).await?;
            let profit = swaps.attacker_profit as f64 / swaps.swaps as f64;
            let waits = |it: &Inclusion| format!("{:.1} / {}", it.mean_heights, it.most_heights);
            report.table.push(vec![
                n.to_string(),
                f.to_string(),
                protocol.to_string(),
                waits(&censored),
                waits(&others),
                format!("{} of {}", swaps.sandwiched, swaps.swaps),
                format!("{profit:.0}"),
            ]);
            let values = [censored.mean_heights, censored.most_heights as f64, profit];
            bars.iter_mut().zip(values).for_each(|(bar, value)| bar.push(value));
            run[protocol.to_string()] =
                json!({"censored": censored, "others": others, "sandwich": swaps});
        }
        report.runs.push(run);
        report.charts[0].add(format!("n = {n}, mean"), &bars[0]);
        report.charts[0].add(format!("n = {n}, most"), &bars[1]);
        report.charts[1].add(format!("n = {n}"), &bars[2]);
    }
    Ok(report)
}
