//! How long a small transaction takes from its submission to finality, when only distance counts.
//!
//! Heights run back to back, and a proposer cuts a payload at once, so nothing waits for a timer.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Bench, Chart, Report, judged,
    load::{Measured, OpenLoopLoad},
    trial::Trial,
};
use crate::{console, failure::Failure};

/// Long enough for the time that a message takes to dwarf the work on it.
const MESSAGE_DELAY_MS: f64 = 100.0;
/// The most message delays that AMP may take on average.
const TARGET_DELAYS: f64 = 6.9;
/// It does not divide a height's time, so transactions meet each phase of a height alike.
const TXS_PER_S: f64 = 37.0;
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
enum Variant {
    Amp,
    Sealed,
    Tendermint,
}

/// Four validators, with the same delay on every link.
fn uniform() -> (Value, Vec<Value>) {
    let testnet = json!({"n": 4, "propose_timeout": "2s", "repair_interval": "500ms"});
    (testnet, vec![json!({"do": "delay", "latency": format!("{MESSAGE_DELAY_MS}ms")})])
}

/// Seven validators and three proposers, in five cities.
fn world() -> (Value, Vec<Value>) {
    let regions = json!({
        "London": ["v0", "v1", "p0"], "Virginia": ["v2", "v3", "p1"], "Tokyo": ["v4", "p2"],
        "Sydney": ["v5"], "Sao Paulo": ["v6"],
    });
    (json!({"n": 7, "latencies": "world", "regions": regions}), Vec::new())
}

impl Variant {
    /// What was measured, and its mean latency in milliseconds.
    async fn run(
        self,
        bench: &Bench,
        (mut settings, steps): (Value, Vec<Value>),
    ) -> Result<(Measured, f64), Failure> {
        let is_sealed = self == Self::Sealed;
        settings["protocol"] = json!(if self == Self::Tendermint { "tendermint" } else { "amp" });
        settings["sealed"] = json!(if is_sealed { "required" } else { "off" });
        (settings["block_time"], settings["payload_interval"]) = (json!("0ms"), json!("0ms"));
        let load = OpenLoopLoad {
            txs_per_s: TXS_PER_S,
            batch: 1,
            warm_up: WARM_UP,
            duration: bench.duration,
            is_made_ahead: true,
            is_sealed,
        };
        let measured = load.run(Trial::prepare(bench, settings)?, &steps).await?;
        let mean = measured.latency_mean_ms;
        Ok((measured, mean.ok_or_else(|| Failure::no_verdict("no transaction was timed"))?))
    }
}

pub async fn run(bench: &Bench) -> Result<Report, Failure> {
    let chart = Chart::new(
        "latency",
        "Mean milliseconds from submission to finality",
        &["links of 100 ms", "the world"],
    );
    let heading = ["protocol", "message delays", "target", "world, mean ms", "world, p50 / p99 ms"];
    let mut report = Report::new(&heading, vec![chart]);
    let mut run = json!({"message_delay_ms": MESSAGE_DELAY_MS});
    for variant in [Variant::Amp, Variant::Sealed, Variant::Tendermint] {
        console::progress(format!("latency: {variant}"));
        let (uniform, uniform_ms) = variant.run(bench, uniform()).await?;
        let (world, world_ms) = variant.run(bench, world()).await?;
        let delays = uniform_ms / MESSAGE_DELAY_MS;
        let target = (variant == Variant::Amp).then_some(TARGET_DELAYS);
        let is_met = target.map(|most| delays <= most);
        report.table.push(vec![
            variant.to_string(),
            format!("{delays:.2}"),
            judged(target.map(|it| format!("at most {it}")), is_met),
            format!("{world_ms:.0}"),
            world.latencies(),
        ]);
        report.charts[0].add(variant.to_string(), &[uniform_ms, world_ms]);
        run[variant.to_string()] = json!({
            "message_delays": delays, "target": target, "target_met": is_met,
            "world_ms": world_ms, "uniform": uniform, "world": world,
        });
    }
    report.runs.push(run);
    Ok(report)
}
