//! Rates and percentiles, for expectations and for benchmarks.

use std::ops::Range;

use amp::effect::Time;

/// The rate at which something is finalized within a window. A block's amount is spread over the
/// time since the block before, so neither a stall nor where the window's ends fall can add to it.
pub struct Meter {
    window: Range<Time>,
    last: Option<Time>,
    total: f64,
}

impl Meter {
    pub fn new(window: Range<Time>) -> Self {
        Self { window, last: None, total: 0.0 }
    }

    pub fn add(&mut self, amount: usize, time: Time) {
        let Some(since) = self.last.replace(time) else { return };
        let overlap = time.min(self.window.end).saturating_sub(since.max(self.window.start));
        let share = match time.saturating_sub(since) {
            Time::ZERO => f64::from(u8::from(self.window.contains(&time))),
            span => overlap.div_duration_f64(span),
        };
        self.total += amount as f64 * share;
    }

    pub fn per_second(&self) -> f64 {
        self.total / (self.window.end - self.window.start).as_secs_f64()
    }
}

/// The value that `share` of the `sorted` ones do not exceed.
pub fn percentile<T: Copy>(sorted: &[T], share: f64) -> Option<T> {
    sorted.get(((sorted.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate(blocks: &[(u64, usize)]) -> f64 {
        let mut meter = Meter::new(Time::from_secs(10)..Time::from_secs(20));
        blocks.iter().for_each(|(time, amount)| meter.add(*amount, Time::from_secs(*time)));
        meter.per_second()
    }

    #[test]
    fn a_steady_chain_has_its_rate_wherever_its_blocks_fall() {
        assert_eq!(rate(&[(3, 40), (7, 40), (11, 40), (15, 40), (19, 40), (23, 40)]), 10.0);
    }

    #[test]
    fn a_stall_counts_against_the_rate() {
        assert_eq!(rate(&[(10, 0), (11, 10), (12, 10)]), 2.0);
    }

    #[test]
    fn a_percentile_is_a_value_that_was_seen() {
        let values: Vec<u32> = (1..=200).collect();
        assert_eq!([0.5, 0.99].map(|it| percentile(&values, it)), [Some(100), Some(198)]);
        assert_eq!(percentile::<u32>(&[], 0.5), None);
    }
}
