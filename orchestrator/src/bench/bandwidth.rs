//! The paper's throughput claim: bytes decided when every node's link is the bottleneck.
//!
//! Each protocol is offered the most that the links could carry for it, and has the payload size
//! and timeouts that suit it. Sizes follow from the link's rate, so times are alike at any rate.

use std::time::Duration;

use amp::{
    limits,
    types::{NodeName, Tuning},
};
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
const REPAIR_PERIODS: f64 = 3.0;
/// Long enough for a withheld stripe to be missed, and dealt again.
const WARM_UP_PERIODS: f64 = 8.0;
/// A run that decides this many times its load has caught up on a backlog, and says so.
const BURST: f64 = 1.1;

#[derive(Clone, Copy)]
struct Case {
    n: u16,
    proposers: u16,
    /// In bytes a second.
    link: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
enum Variant {
    Amp,
    /// f validators pass on no stripe.
    AmpWithheld,
    Tendermint,
    /// The assembler sends its whole block to every validator itself.
    TendermintUnrelayed,
}

impl Case {
    fn f(self) -> u16 {
        (self.n - 1) / 3
    }

    fn has_few_proposers(self) -> bool {
        self.proposers < self.n
    }
}

impl Variant {
    fn is_amp(self) -> bool {
        matches!(self, Self::Amp | Self::AmpWithheld)
    }

    /// The share of a link that can be transactions which are decided.
    fn ceiling(self, case: Case) -> f64 {
        let n = f64::from(case.n);
        // A validator takes in each byte for its mempool, and again in each block but its own.
        let twice = n / (2.0 * n - 1.0);
        match self {
            Self::Amp => 1.0,
            // The others must send n - 1 copies of each byte between them.
            Self::AmpWithheld => f64::from(case.n - case.f()) / (n - 1.0),
            Self::Tendermint => twice,
            Self::TendermintUnrelayed => twice.min(1.0 / (n - 1.0)),
        }
    }

    /// The share of a link that should be.
    fn target(self, case: Case) -> Option<f64> {
        match (self, case.n, case.has_few_proposers()) {
            (Self::Amp, 16, false) => Some(0.95),
            (Self::Amp, 16, true) | (Self::Amp, 50, false) => Some(0.7),
            (Self::AmpWithheld, 16, _) => Some(0.5),
            _ => None,
        }
    }

    /// The bytes of a payload, and the most that go out whole, if a link carries `period_bytes` in
    /// a period.
    fn sizes(self, case: Case, period_bytes: f64) -> (usize, usize) {
        // What one node can send to all validators in a period.
        let broadcast = period_bytes / f64::from(case.n);
        // Every vote names each of AMP's payloads, so it wants few; a block waits for its slowest
        // relay, which has one payload to pass on.
        let (payload, piece) = match self.is_amp() {
            true => (period_bytes / f64::from(case.proposers), broadcast),
            false => (0.4 * broadcast, 0.4 * broadcast),
        };
        let whole = if case.has_few_proposers() { piece / 2.0 } else { piece };
        let usual: usize = Tuning::for_size(case.n.into()).stripe_bytes();
        (
            (payload as usize).clamp(TRANSACTION_BYTES, limits::PAYLOAD_BYTES),
            (whole as usize).clamp(limits::LEAST_STRIPE_BYTES, usual),
        )
    }

    async fn run(self, bench: &Bench, case: Case) -> Result<Measured, Failure> {
        let Case { n, proposers, link } = case;
        console::progress(format!("bandwidth: n = {n}, proposers = {proposers}, {self}"));
        let period = (f64::from(n) / VALIDATORS_PER_SECOND).max(1.0);
        let periods = |count: f64| format!("{:.0}ms", count * period * 1e3);
        let (payload_bytes, stripe_bytes) = self.sizes(case, link as f64 * period);
        let batch: usize = payload_bytes / TRANSACTION_BYTES;
        let txs_per_s = link as f64 / TRANSACTION_BYTES as f64 * self.ceiling(case);
        // A block holds up to three periods of the load, which spreads the cost of its votes.
        let block_parts = (3.0 * period * txs_per_s / batch as f64).ceil() as usize;
        let settings = json!({
            "n": n, "proposers": proposers, "permissioned": true, "app": "bytes",
            "index_transactions": false, "protocol": if self.is_amp() { "amp" } else { "tendermint" },
            "relay_parts": self != Self::TendermintUnrelayed,
            "block_parts": block_parts.min(limits::BLOCK_PARTS), "quota": limits::EXTENSION_IDS,
            "payload_bytes": batch * TRANSACTION_BYTES, "payload_interval": "0ms",
            "stripe_bytes": stripe_bytes,
            "block_time": periods(1.0), "propose_timeout": periods(10.0), "vote_timeout": periods(2.0),
            "repair_interval": periods(REPAIR_PERIODS),
        });
        let load = OpenLoopLoad {
            txs_per_s,
            batch,
            warm_up: Duration::from_secs_f64(WARM_UP_PERIODS * period),
            duration: bench.duration,
            is_made_ahead: false,
            is_sealed: false,
        };
        // A proposer learns from the validators' summaries which of them can relay.
        let mut steps: Vec<Value> = vec![
            json!({"do": "wait", "for": periods(REPAIR_PERIODS)}),
            json!({"do": "capacity", "rate": format!("{link}B/s")}),
        ];
        if self == Self::AmpWithheld {
            let nodes: Vec<NodeName> = (0..case.f()).map(NodeName::validator).collect();
            steps.push(json!({"do": "byzantine", "node": nodes, "behavior": "withhold-stripes"}));
        }
        load.run(Trial::prepare(bench, settings)?, &steps).await
    }
}

async fn add_case(report: &mut Report, bench: &Bench, case: Case) -> Result<(), Failure> {
    let Case { n, proposers, link } = case;
    let mut variants = vec![Variant::Amp, Variant::Tendermint, Variant::TendermintUnrelayed];
    variants.extend(case.has_few_proposers().then_some(Variant::AmpWithheld));
    let mut run = json!({"n": n, "proposers": proposers, "link_bytes_per_s": link});
    let mut shares: Vec<f64> = Vec::new();
    for variant in variants {
        let measured = variant.run(bench, case).await?;
        // The load is the ceiling, so any more than that was left over from the warm-up.
        let (decided, ceiling) = (measured.bytes_per_s / link as f64, variant.ceiling(case));
        let share: f64 = *shares.push_mut(decided.min(ceiling));
        let target = variant.target(case);
        let is_met = target.map(|target| share >= target);
        report.notes.extend((decided > BURST * ceiling).then(|| {
            format!(
                "n = {n}, {proposers} proposing, {variant}: it caught up on a backlog, so its share \
                 is cut to the ceiling; a longer --duration gives a steadier figure"
            )
        }));
        report.table.push(vec![
            n.to_string(),
            proposers.to_string(),
            variant.to_string(),
            format!("{:.0}", measured.bytes_per_s / 1e3),
            percent(share),
            percent(ceiling),
            if variant.is_amp() { "-".into() } else { format!("{:.1}x", shares[0] / share) },
            measured.latencies(),
            format!("{:.2}", measured.busy_cores),
            judged(target.map(percent), is_met),
        ]);
        let arm: &mut Value = &mut run[variant.to_string()];
        *arm = json!(measured);
        (arm["share"], arm["target"], arm["target_met"]) =
            (json!(share), json!(target), json!(is_met));
    }
    for key in ["share", "target", "target_met"] {
        run[key] = run["amp"][key].clone();
    }
    run["ratio"] = json!(shares[0] / shares[1]);
    run["ratio_unrelayed"] = json!(shares[0] / shares[2]);
    report.runs.push(run);
    let percentages: Vec<f64> = shares[..3].iter().map(|share| share * 100.0).collect();
    report.charts[0].add(format!("n = {n}, {proposers} proposing"), &percentages);
    Ok(())
}

/// With no `proposers`, each size has as many as it has validators.
pub async fn run(
    bench: &Bench,
    sizes: &[u16],
    proposers: &[u16],
    link: u64,
) -> Result<Report, Failure> {
    let title = format!("Bytes decided, as a percentage of a {:.2} MB/s link", link as f64 / 1e6);
    let chart = Chart::new("bandwidth", &title, &["AMP", "Tendermint", "Tendermint, unrelayed"]);
    let heading = [
        "n",
        "proposers",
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
        for proposers in proposers.iter().copied().chain(proposers.is_empty().then_some(n)) {
            add_case(&mut report, bench, Case { n, proposers, link }).await?;
        }
    }
    Ok(report)
}
