//! The benchmarks. Every figure comes from real processes with durable writes, in a run that
//! passed its audit, and is set against a limit that was measured or imposed in the same command.
//!
//! A suite is one file. It runs [`trial::Trial`]s, and returns a [`Report`].

#[cfg(feature = "evm")]
pub mod anvil;
pub mod bandwidth;
pub mod consensus;
pub mod copying;
pub mod fairness;
mod finalized;
mod floors;
pub mod latency;
mod load;
pub mod long;
mod plot;
pub mod sealed;
pub mod throughput;
mod trial;
mod usage;

use std::{path::PathBuf, time::Duration};

use serde_json::{Value, json};

use self::plot::Chart;
pub use self::usage::load_average;
use crate::{console, failure::Failure, spec::Apps};

/// What every suite is given.
pub struct Bench {
    pub apps: Apps,
    /// Plots go here. So do the runs, which makes this the disk that is measured.
    pub out: PathBuf,
    /// How long each run is measured for, after its warm-up.
    pub duration: Duration,
}

pub struct Report {
    /// One JSON object for each case.
    runs: Vec<Value>,
    /// The first row is the heading.
    table: Vec<Vec<String>>,
    charts: Vec<Chart>,
    /// Lines to print under the table.
    notes: Vec<String>,
}

impl Report {
    fn new(heading: &[&str], charts: Vec<Chart>) -> Self {
        let table = vec![heading.iter().map(ToString::to_string).collect()];
        Self { runs: Vec::new(), table, charts, notes: Vec::new() }
    }

    pub fn has_missed_target(&self) -> bool {
        self.runs.iter().any(has_missed_target)
    }

    /// Writes the plots, and returns the report as JSON and as text.
    pub fn publish(
        self,
        suite: &str,
        bench: &Bench,
        load: Option<f64>,
    ) -> Result<(Value, String), Failure> {
        let mut plots: Vec<PathBuf> = Vec::new();
        for chart in &self.charts {
            let path = plots.push_mut(bench.out.join(format!("{}.svg", chart.name)));
            std::fs::write(&path, chart.to_string()).map_err(|cause| {
                Failure::no_verdict(format!("cannot write {}: {cause}", path.display()))
            })?;
        }
        let mut document = json!({
            "format": 1, "suite": suite, "verdict": "pass", "seconds": bench.duration.as_secs_f64(),
            "cores": usage::cores(), "load_average": load, "plots": plots,
        });
        // With one case, which is how scripts ask, its figures are at the top as well.
        if let ([Value::Object(only)], Some(top)) = (&self.runs[..], document.as_object_mut()) {
            top.extend(only.clone());
        }
        document["runs"] = self.runs.into();
        let mut text = format!(
            "{}\n{} cores, load average {} at the start; every run passed its audit",
            console::table(&self.table),
            usage::cores(),
            load.map_or("unknown".into(), |it| format!("{it:.2}")),
        );
        text.extend(self.notes.iter().map(|note| format!("\n{note}")));
        if !plots.is_empty() {
            text += &format!("\nplots: {}", console::list(plots.iter().map(|path| path.display())));
        }
        Ok((document, text))
    }
}

fn has_missed_target(figures: &Value) -> bool {
    let Some(figures) = figures.as_object() else { return false };
    figures.get("target_met") == Some(&Value::Bool(false))
        || figures.values().any(has_missed_target)
}

/// A target and whether it was met, for a table.
fn judged(target: Option<String>, is_met: Option<bool>) -> String {
    match target.zip(is_met) {
        Some((target, true)) => format!("{target}: met"),
        Some((target, false)) => format!("{target}: MISSED"),
        None => "-".into(),
    }
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missed_target_is_found_at_any_depth_and_a_case_without_one_misses_none() {
        assert!(has_missed_target(&json!({"target_met": true, "arm": {"target_met": false}})));
        assert!(!has_missed_target(&json!({"target_met": null, "arm": {"target_met": true}})));
    }
}
