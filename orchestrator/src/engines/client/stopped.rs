//! Tells a process that a signal has stopped from one that is slow, so that no call waits for it.
//!
//! This takes `/proc`. Without it every process seems to run, and a call waits for its deadline.

use std::time::Duration;

use crate::engines::running_clock;

const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// When all processes are stopped one after another, this one may be the last.
const STOP_GRACE: Duration = Duration::from_millis(300);
/// When all are continued, this one may be the first.
const WAKE_GRACE: Duration = Duration::from_secs(2);

pub fn is_stopped(pid: u32) -> bool {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
    // The state follows the program's name, which is in brackets and may hold anything.
    stat.rsplit(|byte| *byte == b')').next().is_some_and(|rest| rest.starts_with(b" T"))
}

pub async fn until_running(pid: u32) {
    while is_stopped(pid) {
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

/// Ends once the process has stayed stopped for a while in which this one ran.
pub async fn until_left_stopped(pid: u32) {
    let mut since = running_clock::now();
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let now = running_clock::now();
        if !is_stopped(pid) {
            since = now;
        } else if now >= since + STOP_GRACE
            && !running_clock::was_stopped_since(now.saturating_sub(WAKE_GRACE))
        {
            return;
        }
    }
}
