//! What a long run costs: whether that grows with the chain, what bounding it takes from the
//! throughput, and what an idle chain writes.

mod growth;
mod idle;
mod upkeep;

use serde_json::{Value, json};

use super::{Bench, Report, judged};
use crate::failure::Failure;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Part {
    /// Disk, memory, restart and final audit, at a height and at ten times that
    Growth,
    /// Ledger throughput with snapshots and the running audit, and without
    Upkeep,
    /// What an idle chain writes, and how soon it wakes
    Idle,
}

/// A figure that must be at most `most` times the one that it is set against.
struct Row {
    key: &'static str,
    against: f64,
    measured: f64,
    most: f64,
}

fn median(mut all: Vec<f64>) -> f64 {
    all.sort_by(f64::total_cmp);
    all.get(all.len() / 2).copied().unwrap_or(f64::NAN)
}

/// `height` is the lower of the two that are compared.
pub async fn run(bench: &Bench, parts: &[Part], height: u64) -> Result<Report, Failure> {
    let mut report =
        Report::new(&["part", "figure", "against", "measured", "ratio", "target"], Vec::new());
    for part in parts {
        let (rows, mut run): (Vec<Row>, Value) = match part {
            Part::Growth => growth::measure(bench, height).await?,
            Part::Upkeep => upkeep::measure(bench).await?,
            Part::Idle => idle::measure(bench).await?,
        };
        run["part"] = part.to_string().into();
        for Row { key, against, measured, most } in rows {
            let (ratio, is_met) = (measured / against, measured <= most * against);
            run[key] = json!({"against": against, "measured": measured, "ratio": ratio, "target": most, "target_met": is_met});
            report.table.push(vec![
                part.to_string(),
                key.into(),
                format!("{against:.1}"),
                format!("{measured:.1}"),
                format!("{ratio:.2}"),
                judged(Some(format!("{most:.2}")), Some(is_met)),
            ]);
        }
        report.runs.push(run);
    }
    Ok(report)
}
