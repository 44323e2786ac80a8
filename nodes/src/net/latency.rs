//! The time that the network takes to carry a frame from one region to another.
//!
//! The receiver holds frames back, and not the sender. So, as on a real network, what is on its way
//! still arrives if the sender is paused or crashes, and the end of a connection arrives after it.

use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use futures_util::{Stream, StreamExt};
use serde::{Deserialize, Serialize};

use crate::limits;

/// The runtime's timers count whole milliseconds, and fire up to this late.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// A one-way time, to the microsecond. In a file, it is a number of milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Latency(Duration);

impl Latency {
    pub const LONGEST_MS: u32 = 10_000;

    pub fn duration(self) -> Duration {
        self.0
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a latency is from 0 to {} ms", Latency::LONGEST_MS)]
pub struct LatencyError;

impl TryFrom<f64> for Latency {
    type Error = LatencyError;

    fn try_from(millis: f64) -> Result<Self, LatencyError> {
        let is_in_range = (0.0..=Self::LONGEST_MS.into()).contains(&millis);
        let latency = || Self(Duration::from_micros((millis * 1000.0).round() as u64));
        is_in_range.then(latency).ok_or(LatencyError)
    }
}

impl From<Latency> for f64 {
    fn from(latency: Latency) -> Self {
        latency.0.as_micros() as f64 / 1000.0
    }
}

/// A frame, an error, or `None` for the end of the connection.
type Arrival = Option<io::Result<BytesMut>>;

/// The frames of one connection, each `latency` later than the socket gave it.
pub(crate) struct DelayLine<S> {
    socket: S,
    latency: Duration,
    on_the_way: VecDeque<(Instant, Arrival)>,
    /// The memory that those take. At the limit, the socket is not read, as with TCP's window.
    bytes: usize,
    has_ended: bool,
}

fn weight(arrival: &Arrival) -> usize {
    size_of::<(Instant, Arrival)>() + arrival.iter().flatten().map(BytesMut::len).sum::<usize>()
}

impl<S: Stream<Item = io::Result<BytesMut>> + Unpin> DelayLine<S> {
    pub fn new(socket: S, latency: Latency) -> Self {
        Self { socket, latency: latency.0, on_the_way: VecDeque::new(), bytes: 0, has_ended: false }
    }

    pub async fn next(&mut self) -> Arrival {
        if self.latency.is_zero() {
            return self.socket.next().await;
        }
        if self.on_the_way.is_empty() && !self.has_ended {
            self.read().await;
        }
        let mut due = std::pin::pin!(sleep_until(self.on_the_way.front()?.0));
        loop {
            // Reading comes first, since a frame's time counts from when it is read.
            tokio::select! {
                biased;
                () = self.read(), if !self.has_ended && self.bytes < limits::LANE_BYTES => {}
                () = &mut due => break,
            }
        }
        let (_, arrival) = self.on_the_way.pop_front()?;
        self.bytes -= weight(&arrival);
        arrival
    }

    async fn read(&mut self) {
        let arrival = self.socket.next().await;
        self.has_ended = !matches!(arrival, Some(Ok(_)));
        self.bytes += weight(&arrival);
        self.on_the_way.push_back((Instant::now() + self.latency, arrival));
    }
}

/// A timer alone would add milliseconds to each round trip, which is much between near regions. So
/// a thread, whose sleep is far finer, waits out the last stretch.
async fn sleep_until(due: Instant) {
    let left = move || due.saturating_duration_since(Instant::now());
    if left() > TIMER_SLACK {
        tokio::time::sleep(left().saturating_sub(TIMER_SLACK)).await;
    }
    if !left().is_zero() {
        // This fails only if the runtime is shutting down.
        let _ = tokio::task::spawn_blocking(move || std::thread::sleep(left())).await;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::stream;

    use super::*;

    #[tokio::test]
    async fn frames_and_then_the_end_come_in_order_and_never_early() {
        for millis in [0.3, 2.5, 20.0] {
            let latency = Latency::try_from(millis).unwrap();
            let frames = (0..5_u8).map(|byte| Ok(BytesMut::from(&[byte][..])));
            let (mut line, sent) = (DelayLine::new(stream::iter(frames), latency), Instant::now());
            for byte in 0..5 {
                assert_eq!(line.next().await.unwrap().unwrap()[..], [byte]);
                assert!(sent.elapsed() >= latency.duration());
            }
            assert!(line.next().await.is_none());
        }
    }

    #[tokio::test]
    async fn a_peer_that_never_stops_sending_fills_only_the_window() {
        let (read, megabyte) = (Cell::new(0), 1 << 20);
        let frames = stream::repeat_with(|| {
            read.set(read.get() + megabyte);
            Ok(BytesMut::zeroed(megabyte))
        });
        DelayLine::new(frames, Latency::try_from(1.0).unwrap()).next().await.unwrap().unwrap();
        assert_eq!(read.get(), limits::LANE_BYTES);
    }

    #[test]
    fn a_stored_latency_is_checked_and_keeps_its_value() {
        let read = |text| serde_json::from_str::<Latency>(text);
        assert_eq!(serde_json::to_string(&read("104.123").unwrap()).unwrap(), "104.123");
        assert!(read("-1").is_err() && read("1e300").is_err());
    }
}
