//! What sealing costs four validators: in throughput, in latency, and to open transactions.

use futures_util::future::try_join;
use serde_json::{Value, json};

use super::{
    Bench, Chart, Report, floors, judged,
    load::{Measured, OpenLoopLoad},
    percent,
    throughput::{self, App, N},
    trial::Trial,
    usage,
};
use crate::{console, failure::Failure};

/// The share of the cryptography's limit to reach, and the most that open transactions may lose.
const THROUGHPUT_TARGET: f64 = 0.6;
const MOST_OPEN_LOSS: f64 = 0.03;
/// Long enough for the time that a message takes to dwarf the work on it.
const MESSAGE_DELAY_MS: f64 = 100.0;
const LIGHT_TXS_PER_S: f64 = 100.0;
/// Two clusters that run side by side each get this share of the ledger's limit.
const SHARED_LOAD: f64 = 0.2;

/// A row of the table, and the figures behind it.
type Finding = (Vec<String>, Value);

async fn throughput(bench: &Bench, chart: &mut Chart) -> Result<Finding, Failure> {
    let costs =
        floors::sealing(N as u8).ok_or_else(|| Failure::no_verdict("sealing does not work"))?;
    // One proposer checks the proof. Each validator does so too, opens, and checks the signature.
    let at_validator = costs.check + costs.share + costs.open + floors::batched_signature();
    let limit = usage::cores() as f64 / (costs.check + f64::from(N) * at_validator);
    let loads = throughput::ramp(bench, App::Ledger, true, THROUGHPUT_TARGET * limit).await?;
    for load in &loads {
        let label = format!("{} of the limit", percent(load.offered_txs_per_s / limit));
        chart.add(label, &[load.txs_per_s, load.offered_txs_per_s]);
    }
    let best = loads.iter().map(|it| it.txs_per_s).fold(0.0, f64::max);
    let (share, is_met) = (best / limit, best >= THROUGHPUT_TARGET * limit);
    let row = vec![
        "sealed transfers".into(),
        format!("{best:.0} tx/s"),
        format!("{limit:.0} tx/s, the cryptography's limit"),
        percent(share),
        judged(Some(percent(THROUGHPUT_TARGET)), Some(is_met)),
    ];
    let figures = json!({
        "txs_per_s": best, "limit_txs_per_s": limit, "share": share, "target": THROUGHPUT_TARGET,
        "target_met": is_met, "seconds_each": costs, "loads": loads,
    });
    Ok((row, figures))
}

async fn latency(bench: &Bench) -> Result<Finding, Failure> {
    let mut medians: Vec<f64> = Vec::new();
    for is_sealed in [false, true] {
        console::progress(format!("latency: {}", if is_sealed { "sealed" } else { "open" }));
        let (mut settings, load) = throughput::setup(bench, App::Ledger, LIGHT_TXS_PER_S);
        settings["sealed"] = json!("optional");
        let delay = json!({"do": "delay", "latency": format!("{MESSAGE_DELAY_MS}ms")});
        let load = OpenLoopLoad { is_sealed, batch: 1, duration: 2 * load.duration, ..load };
        let median = load.run(Trial::prepare(bench, settings)?, &[delay]).await?.latency_p50_ms;
        medians.push(median.ok_or_else(|| Failure::no_verdict("no transaction was timed"))?);
    }
    let (open, sealed) = (medians[0], medians[1]);
    let delays = (sealed - open) / MESSAGE_DELAY_MS;
    let is_met = delays.round() <= 1.0;
    let row = vec![
        format!("p50 over {MESSAGE_DELAY_MS} ms links"),
        format!("{sealed:.0} ms sealed"),
        format!("{open:.0} ms open"),
        format!("{delays:+.2} delays"),
        judged(Some("one".into()), Some(is_met)),
    ];
    let figures = json!({
        "message_delay_ms": MESSAGE_DELAY_MS, "open_p50_ms": open, "sealed_p50_ms": sealed,
        "added_delays": delays, "target_met": is_met,
    });
    Ok((row, figures))
}

/// A machine's speed drifts by more than is to be measured, so the two clusters run at once.
async fn open_loss(bench: &Bench) -> Result<Finding, Failure> {
    console::progress("open transfers: with sealing off and optional, side by side");
    let txs_per_s = SHARED_LOAD * App::Ledger.limit(bench)?.0;
    let run = async |sealed: &str| {
        let (mut settings, load) = throughput::setup(bench, App::Ledger, txs_per_s);
        settings["sealed"] = json!(sealed);
        let load = OpenLoopLoad { duration: 4 * load.duration, ..load };
        load.run(Trial::prepare(bench, settings)?, &[]).await
    };
    let (off, optional) = try_join(run("off"), run("optional")).await?;
    let [off, optional] = [off, optional].map(|it: Measured| it.txs_per_s / it.busy_cores);
    let loss = 1.0 - optional / off;
    let row = vec![
        "open transfers for a busy core".into(),
        format!("{optional:.0} tx/s, sealing optional"),
        format!("{off:.0} tx/s, sealing off"),
        format!("{:+.1}%", -100.0 * loss),
        judged(Some(format!("-{}", percent(MOST_OPEN_LOSS))), Some(loss < MOST_OPEN_LOSS)),
    ];
    let figures = json!({
        "off_txs_per_core_second": off, "optional_txs_per_core_second": optional, "loss": loss,
        "target": MOST_OPEN_LOSS, "target_met": loss < MOST_OPEN_LOSS,
    });
    Ok((row, figures))
}

pub async fn run(bench: &Bench) -> Result<Report, Failure> {
    let mut chart = Chart::new("sealed", "Sealed transfers a second", &["finalized", "offered"]);
    let findings = [
        ("throughput", throughput(bench, &mut chart).await?),
        ("latency", latency(bench).await?),
        ("open", open_loss(bench).await?),
    ];
    let mut report = Report::new(&["what", "measured", "against", "result", "target"], vec![chart]);
    let mut run = json!({"n": N});
    for (name, (row, figures)) in findings {
        report.table.push(row);
        run[name] = figures;
    }
    report.runs.push(run);
    Ok(report)
}
