//! Faults, heights, rounds, throughput and latency, over one axis of time.

use maud::{Markup, html};

use super::{
    axis::{Axis, percent, round_up},
    count, duration,
    fault_rows::FaultRows,
    px,
};
use crate::web::history::{ChainHistory, HeightSample, StepHistory};

const MOST_EPOCH_MARKS: usize = 50;

/// `value`, rounded up to one significant digit.
fn ceiling(value: u64) -> u64 {
    let unit = 10_u64.pow(value.max(1).ilog10());
    value.div_ceil(unit).saturating_mul(unit)
}

/// The samples of each stretch of `step_ms` that has any, as one, with the time at which it begins.
/// Stretches are fixed in time, so that the picture does not shimmer as the window moves.
fn buckets(samples: &[HeightSample], origin_ms: u64, step_ms: u64) -> Vec<(u64, HeightSample)> {
    let start = |sample: &HeightSample| sample.ms - sample.ms.saturating_sub(origin_ms) % step_ms;
    let groups = samples.chunk_by(|a, b| start(a) == start(b));
    groups
        .filter_map(|group| {
            Some((start(&group[0]), group.iter().copied().reduce(HeightSample::plus)?))
        })
        .collect()
}

/// One chart's height in pixels, and the values at its foot and its top.
struct Chart {
    tall: f64,
    low: u64,
    high: u64,
}

impl Chart {
    fn new(tall: f64, low: u64, high: u64) -> Self {
        Self { tall, low, high: high.max(low + 1) }
    }

    fn y(&self, value: f64) -> f64 {
        self.tall - self.tall * (value - self.low as f64) / (self.high - self.low) as f64
    }

    fn frame(&self, label: fn(u64) -> String, backdrop: &Markup, content: Markup) -> Markup {
        html! { svg.chart height=(self.tall) {
            (backdrop)
            @for (value, y) in [(self.high, 0.0), (self.low, self.tall)] {
                line.grid x2="100%" y1=(y) y2=(y) {}
                text.value x="-6" y=(y.clamp(9.0, self.tall - 1.0)) { (label(value)) }
            }
            (content)
        } }
    }

    fn bar(&self, class: &str, (from, to): (f64, f64), value: f64, tip: &str) -> Markup {
        let (y, width) = (self.y(value), (to - from) * 0.88);
        html! { rect class=(class) x=(percent(from)) y=(px(y)) width=(percent(width)) height=(px(self.tall - y)) { title { (tip) } } }
    }

    /// A path cannot be given in percent, so it lies in a drawing of its own that is stretched.
    fn climb(&self, axis: Axis, samples: &[(u64, HeightSample)], now_ms: u64) -> Markup {
        let step = |(_, it): &(u64, HeightSample)| {
            format!("H{:.2}V{}", axis.x(it.ms), px(self.y(it.height as f64)))
        };
        let steps: String = samples.iter().map(step).collect();
        html! { svg viewBox={ "0 0 100 " (self.tall) } preserveAspectRatio="none" {
            path.climb d=(format!("M0 {}{steps}H{:.2}", self.tall, axis.x(now_ms))) {}
        } }
    }
}

fn heading(title: &str, remark: &str) -> Markup {
    html! { h3 { (title) " " span.note { (remark) } } }
}

/// What opens a height when it is clicked.
fn height_mark(axis: Axis, sample: &HeightSample, tick_top: Option<f64>) -> Markup {
    let x = percent(axis.x(sample.ms));
    html! { g.height-mark.late[sample.round > 0] data-height=(sample.height) {
        title { "height " (sample.height) ", round " (sample.round) }
        line.hover-area x1=(x) x2=(x) y2="100%" {}
        @if let Some(y) = tick_top { line x1=(x) x2=(x) y1=(px(y)) y2="100%" {} }
    } }
}

/// A line at the first of `samples` that has reached `height`, with its label in `row`.
fn mark(
    axis: Axis,
    samples: &[HeightSample],
    height: u64,
    (class, row): (&str, u32),
    label: String,
) -> Markup {
    let Some(sample) = samples.iter().find(|sample| sample.height >= height) else {
        return html! {};
    };
    // The label goes on the side that has more room.
    let x = axis.x(sample.ms);
    let (anchor, dx) = if x > 50.0 { ("end", -5) } else { ("start", 5) };
    html! {
        line class=(class) x1=(percent(x)) x2=(percent(x)) y2="100%" {}
        text class=(class) x=(percent(x)) dx=(dx) y=(13 * (row + 1)) text-anchor=(anchor) { (label) }
    }
}

/// Marks a fork, and the start of each epoch that begins after height `low`.
fn marks(axis: Axis, samples: &[HeightSample], low: u64, chain: &ChainHistory) -> Markup {
    let epochs = chain.epochs.iter().flat_map(|all| (1..).map_while(|number| all.get(number)));
    html! {
        @for it in epochs.filter(|it| it.from_height > low).take(MOST_EPOCH_MARKS) {
            (mark(axis, samples, it.from_height, ("epoch", 1 + (it.number - 1) % 5), format!("epoch {}", it.number)))
        }
        @if let Some(height) = chain.fork { (mark(axis, samples, height, ("fork", 0), format!("fork at height {height}"))) }
    }
}

/// Draws the time from `from_ms` to `to_ms`, of which that after `now_ms` is yet to come.
pub fn render(
    chain: &ChainHistory,
    step_history: &StepHistory,
    from_ms: u64,
    to_ms: u64,
    now_ms: u64,
) -> Markup {
    let (samples, origin_ms) = (chain.between(from_ms, to_ms), step_history.began_ms);
    let axis = Axis::new(from_ms, to_ms, origin_ms);
    let faults = FaultRows::new(&step_history.spans, axis, now_ms);
    let backdrop = html! { (faults.bands()) (axis.grid()) };

    let fine = buckets(samples, origin_ms, (axis.length_ms() / 300).max(1));
    // A rate means little over less time than a few heights take.
    let mut gaps: Vec<u64> = samples.windows(2).map(|pair| pair[1].ms - pair[0].ms).collect();
    gaps.sort_unstable();
    let usual_gap = gaps.get(gaps.len() / 2).copied().unwrap_or(0);
    let step_ms = round_up((axis.length_ms() / 60).max(usual_gap * 3 / 2));
    let coarse = buckets(samples, origin_ms, step_ms);
    let rate = |sample: &HeightSample| sample.txs * 1000 / step_ms;
    let most = |of: &dyn Fn(&HeightSample) -> u64| {
        coarse.iter().map(|(_, sample)| of(sample)).max().unwrap_or(0)
    };

    let low = chain.between(0, from_ms).last().map_or(0, |sample| sample.height);
    let heights = Chart::new(96.0, low, most(&|it| it.height));
    let rounds = Chart::new(34.0, 0, most(&|it| it.round.into()));
    let rates = Chart::new(92.0, 0, ceiling(most(&rate)));
    let delays = Chart::new(92.0, 0, ceiling(most(&|it| it.latency.most_ms)));
    let ends = |ms: u64| (axis.x(ms), axis.x(ms + step_ms));
    // Minutes and seconds would not fit in the margin.
    let seconds = |ms: u64| if ms < 1000 { duration(ms) } else { format!("{} s", ms / 1000) };

    html! { .timeline role="group" aria-label="Timeline" {
        (faults.render())
        (heading("Height", "finalized by a correct validator"))
        (heights.frame(count, &backdrop, html! {
            (heights.climb(axis, &fine, now_ms))
            @for (_, sample) in &fine { (height_mark(axis, sample, None)) }
            (marks(axis, samples, low, chain))
        }))
        (axis.labels())
        (heading("Round", "in which each height was decided"))
        (rounds.frame(count, &backdrop, html! {
            @for (_, sample) in &fine {
                (height_mark(axis, sample, Some(rounds.y(sample.round.into()).min(rounds.tall - 5.0))))
            }
        }))
        (heading("Throughput", &format!("transactions a second, over each {}", duration(step_ms))))
        (rates.frame(count, &backdrop, html! {
            @for (ms, sample) in &coarse {
                (rates.bar("rate", ends(*ms), rate(sample) as f64, &format!("{} tx/s", count(rate(sample)))))
            }
        }))
        (heading("Latency", "from accepted to finalized: mean (dark) and worst (light)"))
        (delays.frame(seconds, &backdrop, html! {
            @for (ms, sample) in &coarse {
                @if let Some(mean) = sample.latency.mean_ms() {
                    @let tip = format!("mean {}, worst {}", duration(mean as u64), duration(sample.latency.most_ms));
                    (delays.bar("worst", ends(*ms), sample.latency.most_ms as f64, &tip))
                    (delays.bar("mean", ends(*ms), mean, &tip))
                }
            }
        }))
        (axis.labels())
    } }
}
