//! A clock that counts only the time in which this process could run.
//!
//! A laptop sleeps, a container is paused, a user presses Ctrl-Z. No deadline should pass
//! meanwhile. A process is not told that it was stopped, so a thread reads the system's clock many
//! times a second, and a long gap between two readings is left out.

use std::{
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

const READING_INTERVAL: Duration = Duration::from_millis(50);
/// A longer gap between readings is a stop, and counts as one interval.
const LONGEST_GAP: Duration = Duration::from_millis(500);

struct RunningClock {
    read_at: Instant,
    elapsed: Duration,
    /// What the clock showed when the last stop ended.
    resumed: Option<Duration>,
}

impl RunningClock {
    fn advance(&mut self, now: Instant) {
        let gap = now.saturating_duration_since(std::mem::replace(&mut self.read_at, now));
        if gap > LONGEST_GAP {
            self.elapsed += READING_INTERVAL;
            self.resumed = Some(self.elapsed);
        } else {
            self.elapsed += gap;
        }
    }
}

static CLOCK: LazyLock<Mutex<RunningClock>> = LazyLock::new(|| {
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(READING_INTERVAL);
            drop(read());
        }
    });
    Mutex::new(RunningClock { read_at: Instant::now(), elapsed: Duration::ZERO, resumed: None })
});

/// Every reader advances the clock, so the first to wake after a stop already leaves it out.
fn read() -> MutexGuard<'static, RunningClock> {
    let mut clock = CLOCK.lock().unwrap_or_else(PoisonError::into_inner);
    clock.advance(Instant::now());
    clock
}

/// The running time since the first call.
pub fn now() -> Duration {
    read().elapsed
}

pub fn was_stopped_since(time: Duration) -> bool {
    read().resumed.is_some_and(|resumed| resumed > time)
}

pub async fn sleep_until(end: Duration) {
    while let Some(left) = end.checked_sub(now()).filter(|left| !left.is_zero()) {
        tokio::time::sleep(left).await;
    }
}

pub async fn sleep(duration: Duration) {
    sleep_until(now() + duration).await;
}

/// What `work` gives, unless it takes longer than `limit`.
pub async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = sleep(limit) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reading_counts_and_a_stop_does_not() {
        let start = Instant::now();
        let mut clock = RunningClock { read_at: start, elapsed: Duration::ZERO, resumed: None };
        let readings = [(50, 50, None), (450, 450, None), (14_450, 500, Some(500))];
        for (at, elapsed, resumed) in readings.into_iter().chain([(14_460, 510, Some(500))]) {
            clock.advance(start + Duration::from_millis(at));
            assert_eq!(clock.elapsed, Duration::from_millis(elapsed));
            assert_eq!(clock.resumed, resumed.map(Duration::from_millis));
        }
    }
}
