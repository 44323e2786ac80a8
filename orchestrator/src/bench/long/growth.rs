//! Runs one pruned chain to a height, and another to ten times that, under the same load.

use std::time::Instant;

use amp::{effect::Time, types::Height};
use serde_json::{Value, json};

use super::{Row, median};
use crate::{
    bench::{Bench, trial::Trial},
    console,
    failure::Failure,
};

const TXS_PER_S: u64 = 4000;
const RETAIN: Height = 100;
/// Disk and memory rise and fall between two prunings, so the peak over this many heights counts.
const WATCHED_HEIGHTS: Height = RETAIN / 2;
const RESTARTS: usize = 5;

struct Costs {
    directory_mb: f64,
    memory_mb: f64,
    restart_ms: f64,
    audit_ms: f64,
    /// The mean time to a block: for a snapshot's height and the two after it, and for the others.
    block_ms: [f64; 2],
}

async fn costs_at(bench: &Bench, height: Height) -> Result<Costs, Failure> {
    console::progress(format!("long: {TXS_PER_S} tx/s to height {height}, with retain = {RETAIN}"));
    let mut trial = Trial::prepare(bench, json!({"retain": RETAIN}))?;
    trial.begin().await?;
    trial.step(json!({"do": "load", "rate": TXS_PER_S})).await?;
    let (mut directory, mut memory): (u64, u64) = (0, 0);
    while let Some(left @ 1..) = height.checked_sub(trial.heights().await.0) {
        let heights: Height = left.saturating_sub(WATCHED_HEIGHTS).max(1);
        trial.step(json!({"do": "wait", "heights": heights})).await?;
        directory = directory.max(trial.dir.disk_use().map_or(0, |it| it.bytes));
        memory = memory.max(trial.usage()?.resident_bytes);
    }
    let mut restarts: Vec<f64> = Vec::new();
    let restarted_at: Time = trial.now();
    for _ in 0..RESTARTS {
        trial.step(json!({"do": "crash", "node": "v0"})).await?;
        let began = Instant::now();
        trial.step(json!({"do": "restart", "node": "v0"})).await?;
        restarts.push(began.elapsed().as_secs_f64() * 1e3);
    }
    let interval: Height = trial.testnet.retention.snapshot_interval.map_or(1, u64::from);
    let passed = trial.finish().await?;
    let (mut gaps, mut last): ([Vec<f64>; 2], Option<Time>) = Default::default();
    passed.blocks.for_each(|block, time| {
        let gap = last
            .replace(time)
            .filter(|_| time < restarted_at)
            .map(|last| time.saturating_sub(last));
        let is_after_snapshot = matches!(block.height % interval, 0..=2);
        gaps[usize::from(!is_after_snapshot)].extend(gap.map(|it| it.as_secs_f64() * 1e3));
    })?;
    Ok(Costs {
        directory_mb: directory as f64 / 1e6,
        memory_mb: memory as f64 / 1e6,
        restart_ms: median(restarts),
        audit_ms: passed.audit_seconds * 1e3,
        block_ms: gaps.map(|all| all.iter().sum::<f64>() / all.len() as f64),
    })
}

pub async fn measure(bench: &Bench, height: Height) -> Result<(Vec<Row>, Value), Failure> {
    let (early, late) = (costs_at(bench, height).await?, costs_at(bench, 10 * height).await?);
    let row = |key: &'static str, of: fn(&Costs) -> f64| Row {
        key,
        against: of(&early),
        measured: of(&late),
        most: 1.5,
    };
    let [after_snapshot, usual] = late.block_ms;
    let rows = vec![
        row("directory_mb", |it| it.directory_mb),
        row("validator_memory_mb", |it| it.memory_mb),
        row("restart_ms", |it| it.restart_ms),
        row("final_audit_ms", |it| it.audit_ms),
        Row { key: "block_after_snapshot_ms", against: usual, measured: after_snapshot, most: 1.1 },
    ];
    Ok((rows, json!({"heights": [height, 10 * height], "txs_per_s": TXS_PER_S, "retain": RETAIN})))
}
