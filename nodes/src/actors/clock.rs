//! The time, and an actor's wake-ups.

use std::time::{Duration, SystemTime};

use amp::effect::Time;
use nix::time::ClockId;

/// A clock that never goes back, and that runs on while the machine sleeps. `Instant` does not, so
/// after a sleep a node would stamp its logs with a time long past.
#[cfg(target_os = "linux")]
const UPTIME: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const UPTIME: ClockId = ClockId::CLOCK_MONOTONIC;

fn uptime() -> Duration {
    UPTIME.now().expect("the system has this clock").into()
}

/// How long the calling thread has spent on a processor.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("the system has this clock").into()
}

/// Time since the Unix epoch, as of the start of the process, and never going back.
#[derive(Clone, Copy)]
pub struct Clock {
    started: Duration,
    since_epoch: Time,
}

impl Clock {
    pub fn start() -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { started: uptime(), since_epoch }
    }

    pub fn now(&self) -> Time {
        self.since_epoch + uptime().saturating_sub(self.started)
    }
}

/// One pending wake-up for an actor. It only ever moves earlier: waking early costs little, and
/// most inputs move the deadline later.
#[derive(Default)]
pub struct Timer(Option<(Time, actix::SpawnHandle)>);

impl Timer {
    /// `on_expiry` must call [`Timer::clear`].
    pub fn set<A>(
        &mut self,
        at: Time,
        clock: &Clock,
        context: &mut actix::Context<A>,
        on_expiry: fn(&mut A, &mut actix::Context<A>),
    ) where
        A: actix::Actor<Context = actix::Context<A>>,
    {
        use actix::AsyncContext;
        if self.0.is_none_or(|(set, _)| at < set) {
            let handle = context.run_later(at.saturating_sub(clock.now()), on_expiry);
            if let Some((_, old)) = self.0.replace((at, handle)) {
                context.cancel_future(old);
            }
        }
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }
}
