//! The axis of time that the parts of the timeline share.
//!
//! A place on it is a percentage. So the drawing takes any width, and its text keeps its size.

use maud::{Markup, html};

#[derive(Clone, Copy)]
pub struct Axis {
    from_ms: u64,
    to_ms: u64,
    /// The time that the ticks count from.
    origin_ms: u64,
}

/// The least of 1, 2, 5, 10, 20, … that is at least `value`.
pub fn round_up(value: u64) -> u64 {
    let unit = 10_u64.pow(value.max(1).ilog10());
    [1, 2, 5]
        .map(|it| unit.saturating_mul(it))
        .into_iter()
        .find(|it| *it >= value)
        .unwrap_or(unit.saturating_mul(10))
}

pub fn percent(value: f64) -> String {
    format!("{value:.2}%")
}

impl Axis {
    pub fn new(from_ms: u64, to_ms: u64, origin_ms: u64) -> Self {
        Self { from_ms, to_ms: to_ms.max(from_ms + 1), origin_ms }
    }

    /// From 0 to 100.
    pub fn x(self, ms: u64) -> f64 {
        let passed = ms.clamp(self.from_ms, self.to_ms) - self.from_ms;
        100.0 * passed as f64 / self.length_ms() as f64
    }

    pub fn start_ms(self) -> u64 {
        self.from_ms
    }

    pub fn length_ms(self) -> u64 {
        self.to_ms - self.from_ms
    }

    pub fn since_origin(self, ms: u64) -> u64 {
        ms.saturating_sub(self.origin_ms)
    }

    /// Each tick's place, its time since the origin, and whether it is one of every other.
    fn ticks(self) -> impl Iterator<Item = (String, u64, bool)> {
        let tick_ms = round_up(self.length_ms() / 9);
        let numbers = self.since_origin(self.from_ms).div_ceil(tick_ms)
            ..=self.since_origin(self.to_ms) / tick_ms;
        numbers
            .map(move |k| (percent(self.x(self.origin_ms + k * tick_ms)), k * tick_ms, k % 2 == 1))
    }

    /// A line for each tick, over the height of the SVG that holds them.
    pub fn grid(self) -> Markup {
        html! { @for (x, ..) in self.ticks() { line.grid x1=(x) x2=(x) y2="100%" {} } }
    }

    /// The style sheet hides the minor labels where there is no room for all.
    pub fn labels(self) -> Markup {
        html! { svg.axis height="18" {
            @for (x, ms, is_minor) in self.ticks() {
                text.tick.minor[is_minor] x=(x) y="14" { (ms as f64 / 1000.0) " s" }
            }
        } }
    }
}
