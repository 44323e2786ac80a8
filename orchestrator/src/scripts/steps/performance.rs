//! Expectations about how soon, and how many, transactions run.
//!
//! Both count a block from when the first running, correct validator finalized it.

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc, time::Duration};

use amp::{crypto::Hash, effect::Time, types::Height};
use async_trait::async_trait;

use super::{heights::require_running, kind::StepKind, within::Within};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        liveness,
        measure::{Meter, percentile},
        model::{ClusterModel, PlanError},
        stall::HOPS_IN_A_HEIGHT,
    },
    spec::{
        input::{Field, Problem},
        load::{MOST_RATE, MOST_SAMPLES},
    },
};

const USUAL_WINDOW: Duration = Duration::from_secs(5);
const WINDOWS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(3600);
/// How long past its bound a transaction is still awaited, so that a failure has figures to show.
const STRAGGLER_TIME: Duration = Duration::from_secs(5);

pub const EXPECT_LATENCY: StepKind = StepKind {
    name: "expect-latency",
    keys: &["p50", "p99", "for"],
    read: |table| {
        let bounds: [Option<Duration>; 2] = [table.optional("p50")?, table.optional("p99")?];
        if bounds == [None; 2] {
            return Err(table.problem("expect-latency needs `p50`, `p99` or both"));
        }
        if let Some((key, ..)) =
            PERCENTILES.iter().zip(bounds).find(|it| it.1 > Some(*WINDOWS.end()))
        {
            return Err(table.blame(key.0).expected("at most 1h"));
        }
        Ok(Arc::new(ExpectLatency { bounds, window: window(table)? }))
    },
};
pub const EXPECT_THROUGHPUT: StepKind = StepKind {
    name: "expect-throughput",
    keys: &["at_least", "for"],
    read: |table| {
        let at_least: f64 = table.required("at_least")?;
        if !(at_least > 0.0 && at_least <= MOST_RATE as f64) {
            let what = format!("transactions a second, above 0 and at most {MOST_RATE}");
            return Err(table.blame("at_least").expected(&what));
        }
        Ok(Arc::new(ExpectThroughput { at_least, window: window(table)? }))
    },
};

const PERCENTILES: [(&str, f64); 2] = [("p50", 0.5), ("p99", 0.99)];

fn window(table: &Field) -> Result<Duration, Problem> {
    match table.or("for", USUAL_WINDOW)? {
        window if WINDOWS.contains(&window) => Ok(window),
        _ => Err(table.blame("for").expected("100ms to 1h")),
    }
}

fn millis(time: Duration) -> String {
    format!("{:.0} ms", time.as_secs_f64() * 1e3)
}

/// Why no load is sent, if none is.
fn lack_of_load(model: &ClusterModel) -> Option<&'static str> {
    match model.load.rate {
        0 => Some("the load's rate is 0"),
        _ => model.running_proposers().is_empty().then_some("no proposer is running"),
    }
}

/// For each height, the two polls between which it was finalized, by the engine's clock. A
/// validator's own time for a block is finer, but is taken only as far as it fits between them.
struct Sightings {
    /// The last poll's height, and when that poll began.
    last: (Height, Time),
    /// The last height that a poll found new, in rising order.
    spans: Vec<(Height, RangeInclusive<Time>)>,
}

impl Sightings {
    /// Lets the cluster run until `end`.
    async fn watch(&mut self, controller: &mut Controller, end: Time) -> Result<(), Failure> {
        let note = |it: &Controller| {
            let (height, since) = std::mem::replace(&mut self.last, (it.height(), it.polled_at()));
            if it.height() > height {
                self.spans.push((it.height(), since..=it.engine.now()));
            }
            false
        };
        controller.wait_until(end.saturating_sub(controller.engine.now()), note).await.map(drop)
    }

    fn correct(&self, height: Height, claimed: Time) -> Time {
        let span = self.spans.get(self.spans.partition_point(|(last, _)| *last < height));
        span.map_or(claimed, |(_, span)| claimed.clamp(*span.start(), *span.end()))
    }
}

/// What has become of the transactions that were sent in the window.
#[derive(Default)]
struct Latencies {
    /// When each was sent that has no receipt yet.
    awaited: HashMap<Hash, Time>,
    ran: Vec<Duration>,
    /// Those that were finalized too late, or too early, to run.
    unrun: usize,
}

impl Latencies {
    /// Reads the blocks after `read`, and returns the last that it could.
    async fn read_blocks(
        &mut self,
        controller: &mut Controller,
        mut read: Height,
        sightings: &Sightings,
    ) -> Height {
        let Some((validator, finalized)) = controller.leader() else { return read };
        while read < finalized && !self.awaited.is_empty() {
            let Some(block) = controller.engine.block(validator, read + 1).await else { break };
            read += 1;
            let time = sightings.correct(read, block.time);
            for tx in block.txs {
                match (self.awaited.remove(&tx.hash), tx.status.as_str()) {
                    (Some(sent), "ok" | "failed") => self.ran.push(time.saturating_sub(sent)),
                    (Some(_), _) => self.unrun += 1,
                    (None, _) => {}
                }
            }
        }
        read
    }

    fn lost(&self) -> usize {
        self.awaited.len() + self.unrun
    }

    /// What did not run counts as slower than any bound, so a stall cannot improve a percentile.
    fn percentile(&self, share: f64) -> Option<Duration> {
        let mut all = self.ran.clone();
        all.sort();
        all.resize(all.len() + self.lost(), Duration::MAX);
        percentile(&all, share).filter(|it| *it < Duration::MAX)
    }
}

struct ExpectLatency {
    /// One for each of [`PERCENTILES`].
    bounds: [Option<Duration>; 2],
    window: Duration,
}

impl ExpectLatency {
    /// Also returns how many of the sampled transactions the proposers turned away.
    async fn measure(&self, controller: &mut Controller) -> Result<(Latencies, usize), Failure> {
        let (mut read, end) = (controller.height(), controller.engine.now() + self.window);
        let mut sightings = Sightings { last: (read, controller.polled_at()), spans: Vec::new() };
        let expected = controller.model.load.rate as f64 * self.window.as_secs_f64();
        controller.sample_load(Some(1 + expected as u64 / MOST_SAMPLES as u64));
        let watched = sightings.watch(controller, end).await;
        controller.sample_load(None);
        // The answers to the last requests are still on their way.
        let answered = sightings.watch(controller, end + controller.poll_interval()).await;
        let samples = controller.engine.take_samples().await?;
        watched.and(answered)?;

        let mut latencies = Latencies { awaited: samples.sent, ..Latencies::default() };
        let last =
            end + self.bounds.into_iter().flatten().max().unwrap_or_default() + STRAGGLER_TIME;
        loop {
            let is_last = controller.polled_at() >= last;
            read = latencies.read_blocks(controller, read, &sightings).await;
            if latencies.awaited.is_empty() {
                return Ok((latencies, samples.refused));
            } else if is_last {
                let (validator, finalized) = controller.require_leader()?;
                return match read >= finalized {
                    true => Ok((latencies, samples.refused)),
                    false => {
                        Err(Failure::no_verdict(format!("{validator} did not give its blocks")))
                    }
                };
            }
            let next = controller.engine.now() + controller.poll_interval();
            sightings.watch(controller, next).await?;
        }
    }
}

#[async_trait(?Send)]
impl Action for ExpectLatency {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        require_running(model, &[])
    }

    fn is_measurement(&self) -> bool {
        true
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let nothing =
            |why: &str| Failure::no_verdict(format!("there is nothing to measure: {why}"));
        lack_of_load(&controller.model).map_or(Ok(()), |why| Err(nothing(why)))?;
        let (latencies, refused) = self.measure(controller).await?;
        let count = latencies.ran.len() + latencies.lost();
        if count == 0 {
            let window = humantime::format_duration(self.window);
            return Err(nothing(&format!("no proposer accepted a transaction in {window}")));
        }
        let (mut figures, mut misses) = (Vec::<String>::new(), Vec::<String>::new());
        for ((name, share), bound) in PERCENTILES.into_iter().zip(self.bounds) {
            let seen = latencies.percentile(share);
            figures.push(format!("{name} {}", seen.map_or_else(|| "unbounded".into(), millis)));
            let missed = bound.filter(|bound| seen.is_none_or(|seen| seen > *bound));
            misses.extend(
                missed.map(|it| format!("{name} at most {}", humantime::format_duration(it))),
            );
        }
        let mut seen = format!("{} over {count} transactions", figures.join(" and "));
        if latencies.lost() > 0 {
            seen += &format!(", of which {} did not run", latencies.lost());
        }
        if refused > 0 {
            seen += &format!(", leaving out {refused} that no proposer accepted");
        }
        match misses[..] {
            [] => Ok(seen),
            _ => Err(Failure::Unmet(format!("expected {}, saw {seen}", misses.join(" and ")))),
        }
    }
}

/// All that the proposers which answer have ever accepted.
fn accepted(controller: &Controller) -> u64 {
    let statuses = controller.model.nodes.keys().filter_map(|name| controller.status(*name));
    statuses.filter_map(|it| it.proposer.as_ref()).map(|it| it.accepted).sum()
}

struct ExpectThroughput {
    at_least: f64,
    window: Duration,
}

#[async_trait(?Send)]
impl Action for ExpectThroughput {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        require_running(model, &[])
    }

    fn is_measurement(&self) -> bool {
        true
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let total = |it: &Controller| Some(it.validator(it.leader()?.0)?.finalized_txs);
        Within(None).retry(controller, async |it| Ok(total(it))).await?;
        controller.require_leader()?;
        let (start, mut height) = (controller.engine.now(), controller.height());
        let (end, mut counted) = (start + self.window, total(controller).unwrap_or(0));
        let mut meter = Meter::new(start..end);
        meter.add(0, controller.moved_at());
        // What the proposers accept late in the window is no leftover of an earlier load.
        let mut accepted_halfway: Option<u64> = None;
        // The first block after the window holds some of the window's transactions.
        let count = |it: &Controller| {
            if it.polled_at() >= start + self.window / 2 {
                accepted_halfway.get_or_insert_with(|| accepted(it));
            }
            let Some(total) = total(it).filter(|_| it.height() > height) else { return false };
            meter.add(total.saturating_sub(counted) as usize, it.moved_at());
            (height, counted) = (it.height(), counted.max(total));
            it.moved_at() >= end
        };
        let slow_height = controller.model.slowest.longest_block_time()
            + controller.patience()
            + HOPS_IN_A_HEIGHT * liveness::latency(&controller.model);
        controller.wait_until(self.window + slow_height, count).await?;
        controller.require_leader()?;

        let (rate, load) = (meter.per_second(), controller.model.load.rate);
        let has_other_senders =
            accepted_halfway.is_some_and(|before| accepted(controller) > before);
        if let Some(why) = lack_of_load(&controller.model).filter(|_| !has_other_senders) {
            return Err(Failure::no_verdict(format!("there is nothing to measure: {why}")));
        }
        let seen = format!("{rate:.1} tx/s over {}", humantime::format_duration(self.window));
        if rate >= self.at_least {
            return Ok(seen);
        }
        Err(Failure::Unmet(format!(
            "expected at least {} tx/s, saw {seen} under a load of {load} tx/s",
            self.at_least
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_did_not_run_is_slower_than_anything_that_did() {
        let ran = (1..=98).rev().map(Duration::from_millis).collect();
        let latencies = Latencies { ran, unrun: 1, awaited: [(Hash::ZERO, Time::ZERO)].into() };
        assert_eq!(latencies.percentile(0.5), Some(Duration::from_millis(50)));
        assert_eq!(latencies.percentile(0.99), None);
    }

    #[test]
    fn a_validators_clock_cannot_move_a_block_past_the_polls_around_it() {
        let at = Time::from_millis;
        let spans = vec![(5, at(100)..=at(125)), (7, at(300)..=at(330))];
        let sightings = Sightings { last: (7, at(325)), spans };
        let times = [(5, 110), (6, 0), (7, 9000)].map(|it| sightings.correct(it.0, at(it.1)));
        assert_eq!(times, [at(110), at(300), at(330)]);
    }
}
