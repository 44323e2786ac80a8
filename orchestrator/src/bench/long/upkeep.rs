//! Saturates a ledger with snapshots and the running audit, and one without, in turn.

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

const PAIRS: usize = 3;
/// Longer than a snapshot interval, so that the audit is under way for all of the window.
const WARM_UP: Duration = Duration::from_secs(6);

pub async fn measure(bench: &Bench) -> Result<(Vec<Row>, Value), Failure> {
    let (limit, _) = App::Ledger.limit(bench)?;
    let mut runs: [Vec<Measured>; 2] = Default::default();
    for pair in 1..=PAIRS {
        console::progress(format!(
            "long: {limit:.0} tx/s without upkeep and with it, {pair} of {PAIRS}"
        ));
        // The interval is that of retain = 100. More is kept, since the figures come from the blocks.
        for (runs, (interval, retain)) in runs.iter_mut().zip([(0, 0), (50, 100_000)]) {
            let (mut settings, load) = throughput::setup(bench, App::Ledger, limit);
            (settings["snapshot_interval"], settings["retain"]) = (json!(interval), json!(retain));
            let load = OpenLoopLoad { warm_up: WARM_UP, ..load };
            runs.push(load.run(Trial::prepare(bench, settings)?, &[]).await?);
        }
    }
    let [without, with] =
        runs.each_ref().map(|all| median(all.iter().map(|it| it.txs_per_s).collect()));
    let row = Row {
        key: "microseconds_per_tx",
        against: 1e6 / without,
        measured: 1e6 / with,
        most: 1.0 / 0.9,
    };
    Ok((
        vec![row],
        json!({"lost_share": 1.0 - with / without, "without": runs[0], "with": runs[1]}),
    ))
}
