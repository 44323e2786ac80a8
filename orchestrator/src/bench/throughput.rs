//! How much four validators finalize when only the machine holds them back.
//!
//! The load is offered at rising shares of the limit, each on a new cluster, and the best counts.
//! For opaque bytes, that is the best which the cluster keeps up with.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Bench, Chart, Report, copying, floors, judged,
    load::{Measured, OpenLoopLoad, TRANSACTION_BYTES},
    percent,
    trial::Trial,
    usage,
};
use crate::{console, failure::Failure};

pub(super) const N: u16 = 4;
const PROPOSERS: u16 = 2;
const WARM_UP: Duration = Duration::from_secs(1);
/// How often each proposer gets a request, unless that would make one too large.
const REQUEST_INTERVAL: Duration = Duration::from_millis(50);
const MOST_BATCH: usize = amp::limits::PAYLOAD_BYTES / TRANSACTION_BYTES;
/// The loads, as multiples of the target. One that the cluster falls this far short of is the last.
const LOADS: [f64; 9] = [0.5, 0.75, 0.9, 1.05, 1.2, 1.5, 2.0, 2.6, 3.3];
const SATURATED: f64 = 0.9;
/// A cluster that finalizes this share of its load keeps up with it. The rest is the meter's noise.
const KEEPING_UP: f64 = 0.98;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum App {
    /// Signed transfers, against the time that verifying them takes
    Ledger,
    /// 512-byte transactions, against plain copying
    Bytes,
    /// Transfers of ether, against the time that recovering their senders and bare revm take
    #[cfg(feature = "evm")]
    Evm,
}

impl App {
    /// The transactions a second that the machine allows, and the share of that to aim for.
    pub(super) fn limit(self, bench: &Bench) -> Result<(f64, f64), Failure> {
        Ok(match self {
            // Each validator verifies each signature, and so does one proposer.
            Self::Ledger => {
                (usage::cores() as f64 / (f64::from(N + 1) * floors::batched_signature()), 0.85)
            }
            // Each validator recovers each sender and runs the transfer. One proposer recovers it too.
            #[cfg(feature = "evm")]
            Self::Evm => {
                let costs = floors::evm_transfer();
                let (recovery, execution) =
                    costs.ok_or_else(|| Failure::no_verdict("a transfer failed in bare revm"))?;
                let seconds = f64::from(N + 1) * recovery + f64::from(N) * execution;
                (usage::cores() as f64 / seconds, 0.6)
            }
            Self::Bytes => {
                let fail = |cause| Failure::no_verdict(format!("plain copying failed: {cause}"));
                (copying::measure(N, &bench.out).map_err(fail)? / TRANSACTION_BYTES as f64, 0.6)
            }
        })
    }
}

/// A cluster that only the machine holds back, and a load for it.
pub(super) fn setup(bench: &Bench, app: App, txs_per_s: f64) -> (Value, OpenLoopLoad) {
    let settings = json!({
        "n": N, "proposers": PROPOSERS, "app": app.to_string(), "index_transactions": false,
        "payload_bytes": amp::limits::PAYLOAD_BYTES, "payload_interval": "0ms",
        "repair_interval": "500ms", "propose_timeout": "2s",
    });
    let batch = txs_per_s * REQUEST_INTERVAL.as_secs_f64() / f64::from(PROPOSERS);
    let load = OpenLoopLoad {
        txs_per_s,
        batch: (batch as usize).clamp(1, MOST_BATCH),
        warm_up: WARM_UP,
        duration: bench.duration,
        is_made_ahead: app != App::Bytes,
        is_sealed: false,
    };
    (settings, load)
}

/// Offers rising loads around `target` transactions a second, until the cluster falls short.
pub(super) async fn ramp(
    bench: &Bench,
    app: App,
    is_sealed: bool,
    target: f64,
) -> Result<Vec<Measured>, Failure> {
    let mut loads: Vec<Measured> = Vec::new();
    for txs_per_s in LOADS.map(|load| load * target) {
        let sealed = if is_sealed { ", sealed," } else { "" };
        console::progress(format!("throughput: {app}{sealed} at {txs_per_s:.0} tx/s"));
        let (mut settings, load) = setup(bench, app, txs_per_s);
        settings["sealed"] = json!(if is_sealed { "required" } else { "off" });
        let (load, trial) = (OpenLoopLoad { is_sealed, ..load }, Trial::prepare(bench, settings)?);
        if loads.push_mut(load.run(trial, &[]).await?).txs_per_s < SATURATED * txs_per_s {
            break;
        }
    }
    Ok(loads)
}

pub async fn run(bench: &Bench, apps: &[App]) -> Result<Report, Failure> {
    let heading = [
        "app",
        "offered tx/s",
        "finalized tx/s",
        "MB/s",
        "p50 / p99 ms",
        "busy cores",
        "limit tx/s",
        "share",
        "target",
    ];
    let mut report = Report::new(&heading, Vec::new());
    for &app in apps {
        let (limit, target) = app.limit(bench)?;
        let loads = ramp(bench, app, false, target * limit).await?;
        let rank = |it: &Measured| {
            (
                app == App::Bytes && it.txs_per_s >= KEEPING_UP * it.offered_txs_per_s,
                it.txs_per_s as u64,
            )
        };
        let Some(best) = loads.iter().max_by_key(|it| rank(it)) else {
            continue;
        };
        let (share, title) =
            (best.txs_per_s / limit, format!("{app}: thousands of transactions a second"));
        let mut chart = Chart::new(&format!("throughput-{app}"), &title, &["finalized", "offered"]);
        for load in &loads {
            let is_best = std::ptr::eq(load, best);
            report.table.push(vec![
                app.to_string(),
                format!("{:.0}", load.offered_txs_per_s),
                format!("{:.0}", load.txs_per_s),
                format!("{:.1}", load.bytes_per_s / 1e6),
                load.latencies(),
                format!("{:.2}", load.busy_cores),
                format!("{limit:.0}"),
                percent(load.txs_per_s / limit),
                judged(is_best.then(|| percent(target)), Some(share >= target)),
            ]);
            let label = format!("{} of the limit", percent(load.offered_txs_per_s / limit));
            chart.add(label, &[load.txs_per_s / 1e3, load.offered_txs_per_s / 1e3]);
        }
        report.charts.push(chart);
        report.runs.push(json!({
            "app": app.to_string(), "n": N, "limit_txs_per_s": limit, "txs_per_s": best.txs_per_s,
            "bytes_per_s": best.bytes_per_s, "latency_p50_ms": best.latency_p50_ms,
            "latency_p99_ms": best.latency_p99_ms, "share": share, "target": target,
            "target_met": share >= target, "loads": loads,
        }));
    }
    Ok(report)
}
