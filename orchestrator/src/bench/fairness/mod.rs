//! The paper's fairness claims: what f validators can do to one user, under each protocol.
//!
//! The attackers assemble f heights in a row, which is their best case. Censoring and sandwiching
//! each get a run of their own, so that neither attack gets in the other's way.

mod sandwiching;

use std::{collections::HashMap, time::Duration};

use amp::{
    app::Hash,
    effect::Time,
    types::{Height, NodeName, Protocol},
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde_json::{Value, json};

use self::sandwiching::{Market, Sandwiching, sandwich};
use super::{Bench, Chart, Report, trial::Trial};
use crate::{console, failure::Failure};

const VICTIM: NodeName = NodeName::proposer(0);
const BYSTANDER: NodeName = NodeName::proposer(1);
const BLOCK_TIME: Duration = Duration::from_millis(100);

/// Counted from the last height finalized at submission, so the very next block is 1.
#[derive(Serialize)]
struct Inclusion {
    txs: usize,
    mean_heights: f64,
    most_heights: Height,
}

/// Starts a cluster in which each attack, a `byzantine` step, is made by so many of the last validators.
async fn attacked<'a>(
    bench: &'a Bench,
    mut settings: Value,
    attacks: &[(u16, Value)],
) -> Result<Trial<'a>, Failure> {
    (settings["proposers"], settings["payload_interval"]) = (json!(2), json!("0ms"));
    settings["block_time"] = json!(humantime::format_duration(BLOCK_TIME).to_string());
    let mut trial = Trial::prepare(bench, settings)?;
    trial.begin().await?;
    for (last, mut step) in attacks.iter().cloned() {
        let n = trial.testnet.n();
        let nodes: Vec<NodeName> = (n - last..n).map(NodeName::validator).collect();
        (step["do"], step["node"]) = (json!("byzantine"), json!(nodes));
        trial.step(step).await?;
    }
    Ok(trial)
}

/// Keeps submissions from falling into step with the heights, or with the assemblers' turns.
async fn sleep_randomly(rng: &mut ChaCha8Rng, most: Duration) {
    tokio::time::sleep(most.mul_f64(rng.random())).await;
}

/// How long the victim waits, and how long a user whom nobody censors does.
async fn censor(bench: &Bench, n: u16, protocol: Protocol) -> Result<[Inclusion; 2], Failure> {
    console::progress(format!("fairness: n = {n}, {protocol}, censor"));
    let attack = ((n - 1) / 3, json!({"behavior": "censor", "proposer": VICTIM}));
    let mut trial = attacked(bench, json!({"n": n, "protocol": protocol}), &[attack]).await?;
    let (end, mut rng) = (trial.now() + bench.duration, ChaCha8Rng::seed_from_u64(0));
    let mut sent: HashMap<Hash, (usize, Time)> = HashMap::new();
    while trial.now() < end {
        for (user, via) in [VICTIM, BYSTANDER].into_iter().enumerate() {
            sleep_randomly(&mut rng, BLOCK_TIME).await;
            let (time, transfer) =
                (trial.now(), json!({"from": "alice", "to": "bob", "amount": 1}));
            sent.insert(trial.send(via, transfer, false).await?, (user, time));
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

pub async fn run(bench: &Bench, sizes: &[u16]) -> Result<Report, Failure> {
    let charts = vec![
        Chart::new(
            "fairness-inclusion",
            "Heights until a censored transaction is finalized",
            &["AMP", "Tendermint"],
        ),
        Chart::new(
            "fairness-profit",
            "The attacker's profit for each swap (coins)",
            &["AMP", "Tendermint", "sealed", "sealed, always betting"],
        ),
    ];
    let heading = [
        "n",
        "f",
        "protocol",
        "censored: mean / most heights",
        "others: mean / most",
        "bets",
        "swaps sandwiched",
        "profit/swap",
    ];
    let mut report = Report::new(&heading, charts);
    for &n in sizes {
        let f = (n - 1) / 3;
        let mut run = json!({"n": n, "f": f});
        let mut bars: [Vec<f64>; 3] = Default::default();
        let mut add_row = |name: &str, waits: [String; 2], swaps: &Sandwiching| {
            report.table.push(
                [&[n.to_string(), f.to_string(), name.into()][..], &waits, &swaps.cells()].concat(),
            );
            swaps.mean_profit
        };
        for protocol in [Protocol::Amp, Protocol::Tendermint] {
            let [censored, others] = censor(bench, n, protocol).await?;
            let swaps = sandwich(bench, n, Market::Open(protocol)).await?;
            let waits = [&censored, &others]
                .map(|it| format!("{:.1} / {}", it.mean_heights, it.most_heights));
            let profit = add_row(&protocol.to_string(), waits, &swaps);
            let values = [censored.mean_heights, censored.most_heights as f64, profit];
            bars.iter_mut().zip(values).for_each(|(bar, value)| bar.push(value));
            run[protocol.to_string()] =
                json!({"censored": censored, "others": others, "sandwich": swaps});
        }
        let edge = sandwich(bench, n, Market::Sealed { how: "edge" }).await?;
        let always = sandwich(bench, n, Market::Sealed { how: "always" }).await?;
        for (name, swaps) in [("amp, sealed", &edge), ("amp, sealed, always betting", &always)] {
            bars[2].push(add_row(name, ["-", "-"].map(String::from), swaps));
        }
        run["sealed"] = json!(edge);
        run["sealed"]["always_betting"] = json!(always);
        report.runs.push(run);
        report.charts[0].add(format!("n = {n}, mean"), &bars[0]);
        report.charts[0].add(format!("n = {n}, most"), &bars[1]);
        report.charts[1].add(format!("n = {n}"), &bars[2]);
    }
    Ok(report)
}
