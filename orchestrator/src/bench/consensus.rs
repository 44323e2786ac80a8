//! Empty heights back to back: what one height costs, against the signatures that it must involve.

use std::time::Duration;

use amp_nodes::node::{Status, Traffic};
use serde_json::json;

use super::{Bench, Chart, Report, floors, judged, trial::Trial};
use crate::{console, failure::Failure};

const WARM_UP: Duration = Duration::from_millis(500);
/// The most CPU time for a height, in floors, by the number of validators. Format 1's release takes
/// 1.9 and 1.6, and these are two thirds and a half of that. The floor verifies each signature on
/// its own, so batches can get under it.
const TARGETS: [(u16, f64); 2] = [(7, 1.25), (16, 0.8)];

/// The heights that the average validator has decided, and what all have sent.
fn totals(statuses: &[Status]) -> (f64, Traffic) {
    let decided =
        statuses.iter().filter_map(|it| it.validator.as_ref()).map(|it| it.decided_height);
    let sent = || statuses.iter().flat_map(|it| it.counters.sent.values());
    let traffic = Traffic {
        messages: sent().map(|it| it.messages).sum(),
        bytes: sent().map(|it| it.bytes).sum(),
    };
    (decided.sum::<u64>() as f64 / statuses.len() as f64, traffic)
}

pub async fn run(bench: &Bench, sizes: &[u16]) -> Result<Report, Failure> {
    let (sign, verify) = floors::signature();
    let chart = Chart::new(
        "consensus",
        "CPU time for one empty height, all validators (ms)",
        &["measured", "signature floor"],
    );
    let heading = [
        "n",
        "heights/s",
        "CPU ms/height",
        "floor ms",
        "ratio",
        "target",
        "messages/height",
        "kB/height",
        "MiB/validator",
    ];
    let mut report = Report::new(&heading, vec![chart]);
    for &n in sizes {
        console::progress(format!("consensus: n = {n}"));
        let mut trial =
            Trial::prepare(bench, json!({"n": n, "proposers": 0, "block_time": "0ms"}))?;
        trial.begin().await?;
        let poll = async |after: Duration| {
            tokio::time::sleep(after).await;
            let totals = totals(&trial.statuses().await?);
            Ok::<_, Failure>((trial.now(), trial.usage()?, totals))
        };
        let (began, used, (first, sent)) = poll(WARM_UP).await?;
        let (ended, usage, (last, traffic)) = poll(bench.duration).await?;
        trial.finish().await?;
        let heights = last - first;
        if heights < 1.0 {
            return Err(Failure::no_verdict(format!(
                "n = {n} decided no height in the time; give a longer --duration"
            )));
        }

        let size = f64::from(n);
        let floor_ms = size * (3.0 * sign + (3.0 * size - 2.0) * verify) * 1e3;
        let cpu_ms = (usage.cpu_seconds - used.cpu_seconds) / heights * 1e3;
        let (ratio, pace) = (cpu_ms / floor_ms, heights / (ended - began).as_secs_f64());
        let messages = (traffic.messages - sent.messages) as f64 / heights;
        let bytes = (traffic.bytes - sent.bytes) as f64 / heights;
        let target = TARGETS.iter().find(|(size, _)| *size == n).map(|(_, target)| *target);
        let is_met = target.map(|target| ratio <= target);
        report.runs.push(json!({
            "n": n, "heights_per_s": pace, "cpu_ms_per_height": cpu_ms, "floor_ms": floor_ms,
            "sign_us": sign * 1e6, "verify_us": verify * 1e6,
            "ratio": ratio, "target": target, "target_met": is_met,
            "messages_per_height": messages, "bytes_per_height": bytes,
            "validator_resident_bytes": usage.resident_bytes,
        }));
        report.table.push(vec![
            n.to_string(),
            format!("{pace:.1}"),
            format!("{cpu_ms:.1}"),
            format!("{floor_ms:.1}"),
            format!("{ratio:.2}"),
            judged(target.map(|it| format!("at most {it}")), is_met),
            format!("{messages:.0}"),
            format!("{:.1}", bytes / 1e3),
            format!("{:.1}", usage.resident_bytes as f64 / f64::from(1 << 20)),
        ]);
        report.charts[0].add(format!("n = {n}"), &[cpu_ms, floor_ms]);
    }
    Ok(report)
}
