//! Leaves a chain with `idle_block_time = "10s"` alone, and then sends it a few transactions.

use std::time::Duration;

use amp::{crypto::Hash, effect::Time, types::NodeName};
use serde_json::{Value, json};

use super::{Row, median};
use crate::{
    bench::{Bench, trial::Trial},
    console,
    failure::Failure,
};

const IDLE_SECONDS: u64 = 10;
const DAY_SECONDS: u64 = 24 * 3600;
const MOST_MB_PER_DAY: f64 = 100.0;
const TRANSACTIONS: u64 = 9;

/// The median time from a transaction's sending to its block. Each is sent alone, after a pause
/// that is no whole number of block times.
async fn latency_ms(mut trial: Trial<'_>) -> Result<f64, Failure> {
    let mut sent: Vec<(Hash, Time)> = Vec::new();
    for nonce in 0..TRANSACTIONS {
        tokio::time::sleep(Duration::from_millis(711)).await;
        let (body, now) =
            (json!({"from": "alice", "to": "bob", "amount": 1, "nonce": nonce}), trial.now());
        sent.push((trial.send(NodeName::proposer(0), body, false).await?, now));
    }
    let mut latencies: Vec<f64> = Vec::new();
    trial.finish().await?.blocks.for_each(|block, time| {
        let here = sent.iter().filter(|(hash, _)| block.receipts.iter().any(|it| it.hash == *hash));
        latencies.extend(here.map(|(_, sent)| time.saturating_sub(*sent).as_secs_f64() * 1e3));
    })?;
    Ok(median(latencies))
}

pub async fn measure(bench: &Bench) -> Result<(Vec<Row>, Value), Failure> {
    let heights: u64 = bench.duration.as_secs().div_ceil(IDLE_SECONDS);
    console::progress(format!("long: an idle chain, for {heights} heights of {IDLE_SECONDS} s"));
    let mut usual = Trial::prepare(bench, json!({}))?;
    usual.begin().await?;
    let usual_ms: f64 = latency_ms(usual).await?;

    let mut trial = Trial::prepare(bench, json!({"idle_block_time": format!("{IDLE_SECONDS}s")}))?;
    trial.begin().await?;
    let mut sizes: Vec<(Time, u64)> = Vec::new();
    for heights in [1, heights] {
        trial.step(json!({"do": "wait", "heights": heights})).await?;
        // The journal's own lines for these steps are left out, and the last validator has written.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let journal =
            std::fs::metadata(trial.dir.join(crate::rundir::JOURNAL)).map_or(0, |it| it.len());
        sizes.push((trial.now(), trial.dir.disk_use().map_or(0, |it| it.bytes - journal)));
    }
    let (seconds, bytes) =
        ((sizes[1].0 - sizes[0].0).as_secs_f64(), sizes[1].1.saturating_sub(sizes[0].1));
    let mb_per_day: f64 = bytes as f64 / 1e6 / seconds * DAY_SECONDS as f64;
    let rows = vec![
        Row { key: "mb_per_day", against: MOST_MB_PER_DAY, measured: mb_per_day, most: 1.0 },
        Row { key: "latency_ms", against: usual_ms, measured: latency_ms(trial).await?, most: 2.0 },
    ];
    Ok((rows, json!({"idle_heights": heights})))
}
