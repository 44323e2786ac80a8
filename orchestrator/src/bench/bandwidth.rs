//! The paper's throughput claim: bytes decided when every node's link is the bottleneck.
//!
//! Each protocol is offered the most that the links could carry for it, and has the payload size
//! and timeouts that suit it. Sizes follow from the link's rate, so times are alike at any rate.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Bench, Chart, Report, judged,
    load::{Measured, OpenLoopLoad, TRANSACTION_BYTES},
    percent,
    trial::Trial,
};
use crate::{console, failure::Failure};

/// Times are in periods. A period is a second, or longer past this many validators: a height costs
/// about n² signature checks, and the links must stay the bottleneck.
const VALIDATORS_PER_SECOND: f64 = 25.0;
const WARM_UP_PERIODS: f64 = 6.0;
/// The share of the link that AMP should decide, by the number of validators.
const TARGETS: [(u16, f64); 2] = [(16, 0.8), (50, 0.7)];

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
enum Variant {
    Amp,
    Tendermint,
    /// The assembler sends its whole block to every validator itself.
    TendermintUnrelayed,
}

impl Variant {
    /// The share of a link that can be transactions which are decided.
    fn ceiling(self, n: f64) -> f64 {
        // A validator takes in each byte for its mempool, and again in each block but its own.
        let twice = n / (2.0 * n - 1.0);
        match self {
            Self::Amp => 1.0,
            Self::Tendermint => twice,
            Self::TendermintUnrelayed => twice.min(1.0 / (n - 1.0)),
        }
    }

    /// How long one payload takes to go from one node to all validators, in periods. Every vote
    /// names each of AMP's payloads, so it wants few; a block waits for its slowest relay.
    fn spreading(self) -> f64 {
        match self {
            Self::Amp => 1.0,
            Self::Tendermint | Self::TendermintUnrelayed => 0.4,
        }
    }

    async fn run(self, bench: &Bench, n: u16, link: u64) -> Result<Measured, Failure> {
        console::progress(format!("bandwidth: n = {n}, {self}"));
        let (size, link_txs) = (f64::from(n), link as f64 / TRANSACTION_BYTES as f64);
        let period = (size / VALIDATORS_PER_SECOND).max(1.0);
        let periods = |count: f64| format!("{:.0}ms", count * period * 1e3);
        let most_batch = amp::limits::PAYLOAD_BYTES / TRANSACTION_BYTES;
        let batch = ((link_txs * self.spreading() * period / size) as usize).clamp(1, most_batch);
        let txs_per_s = link_txs * self.ceiling(size);
        // A block holds up to three periods of the load, which spreads the cost of its votes.
        let block_parts = (3.0 * period * txs_per_s / batch as f64).ceil() as usize;
        let settings = json!({
            "n": n, "proposers": n, "permissioned": true, "app": "bytes", "index_transactions": false,
            "protocol": if self == Self::Amp { "amp" } else { "tendermint" },
            "relay_parts": self != Self::TendermintUnrelayed,
            "block_parts": block_parts.min(amp::limits::BLOCK_PARTS),
            "payload_bytes": batch * TRANSACTION_BYTES, "payload_interval": "0ms",
            "block_time": periods(1.0), "propose_timeout": periods(10.0), "vote_timeout": periods(2.0),
            "repair_interval": periods(3.0),
        });
        let load = OpenLoopLoad {
            txs_per_s,
            batch,
            warm_up: Duration::from_secs_f64(WARM_UP_PERIODS * period),
            duration: bench.duration,
            is_made_ahead: false,
            is_sealed: false,
        };
        let cap: Value = json!({"do": "capacity", "rate": format!("{link}B/s")});
        load.run(Trial::prepare(bench, settings)?, &[cap]).await
    }
}

pub async fn run(bench: &Bench, sizes: &[u16], link: u64) -> Result<Report, Failure> {
    let title = format!("Bytes decided, as a percentage of a {:.2} MB/s link", link as f64 / 1e6);
    let chart = Chart::new("bandwidth", &title, &["AMP", "Tendermint", "Tendermint, unrelayed"]);
    let heading = [
        "n",
        "protocol",
        "kB/s",
        "of link",
        "ceiling",
        "AMP is",
        "p50 / p99 ms",
        "busy cores",
        "target",
    ];
    let mut report = Report::new(&heading, vec![chart]);
    for &n in sizes {
        let mut arms: Vec<(Variant, Measured)> = Vec::new();
        for variant in [Variant::Amp, Variant::Tendermint, Variant::TendermintUnrelayed] {
            arms.push((variant, variant.run(bench, n, link).await?));
        }
        let shares: Vec<f64> = arms.iter().map(|(_, it)| it.bytes_per_s / link as f64).collect();
        let target = TARGETS.iter().find(|(size, _)| *size == n).map(|(_, target)| *target);
        let is_met = target.map(|target| shares[0] >= target);
        let mut run = json!({
            "n": n, "link_bytes_per_s": link, "share": shares[0], "target": target, "target_met": is_met,
            "ratio": shares[0] / shares[1], "ratio_unrelayed": shares[0] / shares[2],
        });
        for ((variant, measured), share) in arms.iter().zip(&shares) {
            run[variant.to_string()] = json!(measured);
            report.table.push(vec![
                n.to_string(),
                variant.to_string(),
                format!("{:.0}", measured.bytes_per_s / 1e3),
                percent(*share),
                percent(variant.ceiling(n.into())),
                if *variant == Variant::Amp {
                    "-".into()
                } else {
                    format!("{:.1}x", shares[0] / share)
                },
                measured.latencies(),
                format!("{:.2}", measured.busy_cores),
                judged(target.filter(|_| *variant == Variant::Amp).map(percent), is_met),
            ]);
        }
        report.runs.push(run);
        let percentages: Vec<f64> = shares.iter().map(|share| share * 100.0).collect();
        report.charts[0].add(format!("n = {n}"), &percentages);
    }
    Ok(report)
}
