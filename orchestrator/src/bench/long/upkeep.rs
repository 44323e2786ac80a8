//! Saturates three ledgers in turn: a plain one, one that takes snapshots, and one that also has the
//! running audit.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Row, median};
use crate::{
    bench::{
        Bench,
        load::{Measured, OpenLoopLoad},
        throughput::{self, App},
        trial::Trial,
    },
    console,
    failure::Failure,
};

const REPEATS: usize = 3;
/// Each ledger's `snapshot_interval` and `retain`. The interval is that of `retain = 100`. More is
/// kept, since the figures come from the blocks.
const LEDGERS: [(u64, u64); 3] = [(0, 0), (50, 0), (50, 100_000)];
/// Longer than a snapshot interval, so that the audit is under way for all of the window.
const WARM_UP: Duration = Duration::from_secs(6);

pub async fn measure(bench: &Bench) -> Result<(Vec<Row>, Value), Failure> {
    let (limit, _) = App::Ledger.limit(bench)?;
    let mut runs: [Vec<Measured>; LEDGERS.len()] = Default::default();
    for repeat in 1..=REPEATS {
        console::progress(format!(
            "long: {limit:.0} tx/s without upkeep and with it, {repeat} of {REPEATS}"
        ));
        for (runs, (interval, retain)) in runs.iter_mut().zip(LEDGERS) {
            let (mut settings, load) = throughput::setup(bench, App::Ledger, limit);
            (settings["snapshot_interval"], settings["retain"]) = (json!(interval), json!(retain));
            let load = OpenLoopLoad { warm_up: WARM_UP, ..load };
            runs.push(load.run(Trial::prepare(bench, settings)?, &[]).await?);
        }
    }
    let [plain, snapshots, audited] =
        runs.each_ref().map(|all| median(all.iter().map(|it| it.txs_per_s).collect()));
    let row = |key: &'static str, txs_per_s: f64| Row {
        key,
        against: 1e6 / plain,
        measured: 1e6 / txs_per_s,
        most: 1.0 / 0.9,
    };
    Ok((
        vec![row("with_snapshots_us_per_tx", snapshots), row("with_audit_too_us_per_tx", audited)],
        json!({"plain": runs[0], "snapshots": runs[1], "audited": runs[2]}),
    ))
}
