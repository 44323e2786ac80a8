//! Faults, heights, rounds, throughput and latency, over one axis of time.

use maud::{Markup, html};

use super::{count, duration, px};
use crate::web::history::{ChainHistory, FaultSpan, HeightSample, StepHistory};

const WIDTH: f64 = 860.0;
const LEFT: f64 = 58.0;
const RIGHT: f64 = WIDTH - 14.0;
const LANE: f64 = 19.0;
/// Further faults that overlap share the last lane.
const LANES: usize = 6;
const MOST_SPANS: usize = 300;
/// Above each panel, for its title.
const GAP: f64 = 32.0;

#[derive(Clone, Copy)]
struct Axis {
    from_ms: u64,
    to_ms: u64,
}

impl Axis {
    fn x(self, ms: u64) -> f64 {
        let passed = ms.clamp(self.from_ms, self.to_ms) - self.from_ms;
        LEFT + (RIGHT - LEFT) * passed as f64 / self.length_ms() as f64
    }

    fn length_ms(self) -> u64 {
        self.to_ms - self.from_ms
    }
}

/// The least of 1, 2, 5, 10, 20, … that is at least `value`.
fn round_up(value: u64) -> u64 {
    let unit = 10_u64.pow(value.max(1).ilog10());
    [1, 2, 5]
        .map(|it| unit.saturating_mul(it))
        .into_iter()
        .find(|it| *it >= value)
        .unwrap_or(unit.saturating_mul(10))
}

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

/// One panel's place, and the values at its foot and its top.
struct Panel {
    top: f64,
    tall: f64,
    low: u64,
    high: u64,
}

impl Panel {
    fn below(&self, tall: f64, high: u64) -> Self {
        Self { top: self.foot() + GAP, tall, low: 0, high: high.max(1) }
    }

    fn foot(&self) -> f64 {
        self.top + self.tall
    }

    fn y(&self, value: f64) -> f64 {
        self.foot() - self.tall * (value - self.low as f64) / (self.high - self.low) as f64
    }

    fn frame(&self, title: &str, remark: &str, label: fn(u64) -> String) -> Markup {
        html! {
            text.heading x=(LEFT) y=(self.top - 8.0) { (title) tspan.remark dx="8" { (remark) } }
            @for (value, y) in [(self.high, self.top), (self.low, self.foot())] {
                path.grid d={ "M" (LEFT) " " (y) "H" (RIGHT) } {}
                text.value x=(LEFT - 6.0) y=(y + 4.0) { (label(value)) }
            }
        }
    }

    fn bar(&self, class: &str, (from, to): (f64, f64), value: f64, tip: &str) -> Markup {
        let (y, width) = (self.y(value), ((to - from) * 0.88).max(1.0));
        html! { rect class=(class) x=(px(from)) y=(px(y)) width=(px(width)) height=(px(self.foot() - y)) { title { (tip) } } }
    }
}

/// Each span that shows, with its lane and its ends.
fn lanes<'a>(
    step_history: &'a StepHistory,
    axis: Axis,
    now_ms: u64,
) -> Vec<(&'a FaultSpan, usize, f64, f64)> {
    let mut taken: [f64; LANES] = [0.0; LANES];
    let spans =
        step_history.spans.iter().filter(|span| span.to_ms.is_none_or(|ms| ms > axis.from_ms));
    let place = |span: &'a FaultSpan| {
        let FaultSpan { from_ms, to_ms, label, .. } = span;
        let (from, to) = (axis.x(*from_ms), axis.x(to_ms.unwrap_or(now_ms)));
        let lane = taken.iter().position(|end| *end <= from).unwrap_or(LANES - 1);
        taken[lane] = to.max(from + label_width(label));
        (span, lane, from, to.max(from + 2.0))
    };
    spans.take(MOST_SPANS).map(place).collect()
}

fn label_width(label: &str) -> f64 {
    10.0 + 6.0 * label.chars().count() as f64
}

/// Draws the time from `from_ms` to `to_ms`, of which that after `now_ms` is yet to come.
pub fn render(
    chain: &ChainHistory,
    step_history: &StepHistory,
    from_ms: u64,
    to_ms: u64,
    now_ms: u64,
) -> Markup {
    let axis = Axis { from_ms, to_ms: to_ms.max(from_ms + 1) };
    let (samples, origin_ms) = (chain.between(from_ms, to_ms), step_history.began_ms);
    let spans = lanes(step_history, axis, now_ms);
    let lane_count = spans.iter().map(|(_, lane, ..)| lane + 1).max().unwrap_or(1);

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
    let top = 22.0 + LANE * lane_count as f64 + GAP;
    let heights = Panel { top, tall: 96.0, low, high: most(&|it| it.height).max(low + 1) };
    let rounds = heights.below(34.0, most(&|it| it.round.into()));
    let rates = rounds.below(92.0, ceiling(most(&rate)));
    let delays = rates.below(92.0, ceiling(most(&|it| it.latency.most_ms)));
    let climb = fine
        .iter()
        .map(|(_, it)| format!("H{}V{}", px(axis.x(it.ms)), px(heights.y(it.height as f64))));
    let climb =
        format!("M{LEFT} {}{}H{}", heights.foot(), climb.collect::<String>(), px(axis.x(now_ms)));
    let tick_ms = round_up(axis.length_ms() / 10);
    let first_tick = from_ms.saturating_sub(origin_ms).div_ceil(tick_ms) * tick_ms;
    let ticks =
        (0..).map(|k: u64| first_tick + k * tick_ms).take_while(|ms| origin_ms + ms <= to_ms);

    html! {
        svg.timeline viewBox={ "0 0 " (WIDTH) " " (delays.foot() + 22.0) } role="group" aria-label="Timeline" {
            text.heading x=(LEFT) y="14" { "Faults" @if spans.is_empty() { tspan.remark dx="8" { "none" } } }
            @for ms in ticks {
                @let x = px(axis.x(origin_ms + ms));
                path.grid d={ "M" (x) " " (heights.top) "V" (delays.foot() + 4.0) } {}
                text.tick x=(x) y=(delays.foot() + 17.0) { (ms as f64 / 1000.0) " s" }
            }
            @for (span, lane, from, to) in &spans {
                @let (y, width) = (22.0 + LANE * *lane as f64, px(to - from));
                g class={ "span " (span.sort) } {
                    title { (span.label) ", from height " (span.from_height) }
                    rect.band x=(px(*from)) y=(y) width=(width) height=(delays.foot() - y) {}
                    rect.bar x=(px(*from)) y=(y) width=(width) height=(LANE - 3.0) rx="2" {}
                    text x=(px((from + 4.0).min(WIDTH - label_width(&span.label)).max(0.0))) y=(y + 12.0) { (span.label) }
                }
            }
            (heights.frame("Height", "finalized by a correct validator", count))
            path.climb d=(climb) {}
            (rounds.frame("Round", "in which each height was decided", count))
            @for (_, sample) in &fine {
                @let (x, y) = (axis.x(sample.ms), rounds.y(sample.round.into()).min(rounds.foot() - 5.0));
                g.height-mark.late[sample.round > 0] data-height=(sample.height) {
                    title { "height " (sample.height) ", round " (sample.round) }
                    rect.hover-area x=(px(x - 2.0)) y=(heights.top) width="4" height=(rounds.foot() - heights.top) {}
                    rect x=(px(x - 1.0)) y=(px(y)) width="2" height=(px(rounds.foot() - y)) {}
                }
            }
            (rates.frame("Throughput", &format!("transactions a second, over each {}", duration(step_ms)), count))
            (delays.frame("Latency", "from accepted to finalized: mean (dark) and worst (light)", duration))
            @for (ms, sample) in &coarse {
                @let ends = (axis.x(*ms), axis.x(ms + step_ms));
                (rates.bar("rate", ends, rate(sample) as f64, &format!("{} tx/s", count(rate(sample)))))
                @if let Some(mean) = sample.latency.mean_ms() {
                    @let tip = format!("mean {}, worst {}", duration(mean as u64), duration(sample.latency.most_ms));
                    (delays.bar("worst", ends, sample.latency.most_ms as f64, &tip))
                    (delays.bar("mean", ends, mean, &tip))
                }
            }
            @for height in chain.fork.iter() {
                @if let Some(sample) = samples.iter().find(|sample| sample.height >= *height) {
                    @let x = axis.x(sample.ms);
                    path.fork d={ "M" (px(x)) " " (heights.top) "V" (heights.foot()) } {}
                    text.fork x=(px(x.min(RIGHT - 110.0) + 5.0)) y=(heights.top + 13.0) { "fork at height " (height) }
                }
            }
        }
    }
}
