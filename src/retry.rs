//! The one policy for whatever is sent again: requests for payloads and decisions, offers,
//! supports, and the repair of votes.
//!
//! - It **backs off**. Each try waits twice as long as the one before, up to a ceiling.
//! - It **adapts to the link**. The first wait is at least twice what the peer's answers take.
//! - It **bounds the bytes in flight**. Each peer has a window. A prompt answer widens it, one that
//!   has been queueing narrows it, and a lapse halves it.
//! - It **uses a late answer**. A lapse only allows another try. The request stays open, and its
//!   answer shows how slow the link is.
//!
//! [`Backoff`] is the first of these alone, for small messages that nobody answers.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    limits,
    time::Time,
    types::{NodeName, Tuning},
};

fn doubled(first_wait: Duration, tries: u32) -> Duration {
    first_wait * (1 << tries.min(limits::RETRY_DOUBLINGS))
}

/// When to send something again.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    due: Time,
    tries: u32,
}

impl Backoff {
    pub fn starting_at(due: Time) -> Self {
        Self { due, tries: 0 }
    }

    /// Whether to send now. If so, the next wait begins.
    pub fn try_fire(&mut self, now: Time, first_wait: Duration) -> bool {
        let is_due = self.due <= now;
        if is_due {
            self.due = now + doubled(first_wait, self.tries);
            self.tries = self.tries.saturating_add(1);
        }
        is_due
    }
}

/// Requests that peers answer, each named by a key. The owner bounds how many it keeps open.
pub struct Requests<K> {
    least_wait: Duration,
    longest_wait: Duration,
    links: BTreeMap<NodeName, Link>,
    open: BTreeMap<K, Request>,
    /// No request lapses before this.
    deadline: Option<Time>,
}

/// What the answers of one peer have shown.
#[derive(Clone, Copy)]
struct Link {
    /// How long its latest answers took, and how long one takes that meets no queue.
    answer_time: Duration,
    quickest: Option<Duration>,
    /// Lapses and wrong answers since the last good one. A burst of lapses counts once.
    strikes: u32,
    last_strike: Option<Time>,
    window_bytes: usize,
    in_flight_bytes: usize,
}

#[derive(Default)]
struct Request {
    tries: u32,
    /// When each peer was last asked.
    asked: BTreeMap<NodeName, Time>,
    awaited: Option<Awaited>,
}

#[derive(Clone, Copy)]
struct Awaited {
    peer: NodeName,
    since: Time,
    bytes: usize,
}

impl Link {
    const NEW: Self = Self {
        answer_time: Duration::ZERO,
        quickest: None,
        strikes: 0,
        last_strike: None,
        window_bytes: 4 * limits::LEAST_WINDOW_BYTES,
        in_flight_bytes: 0,
    };

    /// One message may always go, however large it is.
    fn has_room(&self, bytes: usize) -> bool {
        self.in_flight_bytes == 0 || self.in_flight_bytes + bytes <= self.window_bytes
    }

    /// Takes a good answer of `bytes`. `slack` is the queueing that is put up with.
    fn learn(&mut self, took: Duration, bytes: usize, slack: Duration) {
        self.strikes = 0;
        self.answer_time = took.max((self.answer_time + took) / 2);
        // If answers are slow though little is asked, it is the link that has become slower.
        let known = self.quickest.filter(|_| self.window_bytes > limits::LEAST_WINDOW_BYTES);
        let quickest = *self.quickest.insert(known.map_or(took, |known| known.min(took)));
        let window = match took <= 2 * quickest + slack {
            true => self.window_bytes + bytes,
            false => self.window_bytes.saturating_sub(bytes / 2),
        };
        self.window_bytes = window.clamp(limits::LEAST_WINDOW_BYTES, limits::IN_FLIGHT_BYTES);
    }

    fn strike(&mut self, asked: Time, now: Time) {
        if self.last_strike.is_none_or(|last| asked >= last) {
            self.strikes = self.strikes.saturating_add(1);
            self.last_strike = Some(now);
            self.window_bytes = (self.window_bytes / 2).max(limits::LEAST_WINDOW_BYTES);
        }
    }
}

impl<K: Ord + Copy> Requests<K> {
    pub fn new(least_wait: Duration, tuning: &Tuning) -> Self {
        let longest_wait = tuning.longest_wait().max(least_wait);
        let (links, open) = (BTreeMap::new(), BTreeMap::new());
        Self { least_wait, longest_wait, links, open, deadline: None }
    }

    fn link(&self, peer: NodeName) -> &Link {
        self.links.get(&peer).unwrap_or(&Link::NEW)
    }

    fn first_wait(&self, peer: NodeName) -> Duration {
        self.least_wait.max(2 * self.link(peer).answer_time)
    }

    /// It follows the link's latest answers, so a queue of requests that is moving does not lapse.
    fn due(&self, request: &Request) -> Option<Time> {
        let Awaited { peer, since, .. } = request.awaited?;
        Some(since + doubled(self.first_wait(peer), request.tries - 1).min(self.longest_wait))
    }

    /// Whom to ask for `key` now, if anyone. `peers` come in order of preference.
    ///
    /// Each gets its turn before any is asked again, so no few can keep an answer back. A peer that
    /// has let us down never holds up the first request to one with a better record.
    pub fn choose(
        &self,
        key: &K,
        bytes: usize,
        peers: impl IntoIterator<Item = NodeName>,
    ) -> Option<NodeName> {
        let request = self.open.get(key);
        let last_asked = |peer: NodeName| request.and_then(|it| it.asked.get(&peer));
        let best = peers.into_iter().min_by_key(|peer| {
            let link = self.link(*peer);
            (last_asked(*peer), !link.has_room(bytes), link.strikes, self.first_wait(*peer))
        })?;
        let is_free = self.awaited(key).is_none_or(|other| {
            last_asked(best).is_none() && self.link(best).strikes < self.link(other).strikes
        });
        (is_free && self.has_room(best, bytes)).then_some(best)
    }

    /// Notes a request that is sent now, whose answer should take about `bytes`.
    pub fn ask(&mut self, key: K, peer: NodeName, bytes: usize, now: Time) {
        self.release(&key);
        self.links.entry(peer).or_insert(Link::NEW).in_flight_bytes += bytes;
        let request = self.open.entry(key).or_default();
        request.asked.insert(peer, now);
        request.tries = request.tries.saturating_add(1);
        request.awaited = Some(Awaited { peer, since: now, bytes });
        self.deadline = self.deadline.into_iter().chain(self.due(&self.open[&key])).min();
    }

    /// Closes a request on a good answer, in time or not. Returns whether it was open.
    pub fn answered(&mut self, key: &K, from: NodeName, bytes: usize, now: Time) -> bool {
        self.release(key);
        let Some(request) = self.open.remove(key) else { return false };
        if let Some(asked) = request.asked.get(&from) {
            // It may answer an earlier try. Counting from the last never overstates the delay.
            let took = now.saturating_sub(*asked).min(self.longest_wait);
            self.links.entry(from).or_insert(Link::NEW).learn(took, bytes, self.least_wait);
        }
        true
    }

    /// Counts a wrong answer. The request stays awaited, so that a liar is not asked again at once.
    pub fn answered_wrongly(&mut self, from: NodeName, now: Time) {
        self.links.entry(from).or_insert(Link::NEW).strike(now, now);
    }

    /// Stops waiting for the answers that are overdue. Returns whether there were any.
    pub fn lapse(&mut self, now: Time) -> bool {
        if self.deadline.is_none_or(|deadline| now < deadline) {
            return false;
        }
        let is_overdue = |request: &Request| self.due(request).is_some_and(|due| due <= now);
        let overdue: Vec<K> =
            self.open.iter().filter(|it| is_overdue(it.1)).map(|it| *it.0).collect();
        for key in &overdue {
            if let Some(Awaited { peer, since, .. }) = self.release(key) {
                self.links.entry(peer).and_modify(|link| link.strike(since, now));
            }
        }
        self.deadline = self.open.values().filter_map(|request| self.due(request)).min();
        !overdue.is_empty()
    }

    /// Stops waiting for the peers that are gone, and forgets what their links were like.
    pub fn abandon(&mut self, is_gone: impl Fn(NodeName) -> bool) {
        if self.links.extract_if(.., |peer, _| is_gone(*peer)).count() > 0 {
            for request in self.open.values_mut() {
                request.awaited.take_if(|it| is_gone(it.peer));
            }
        }
    }

    fn release(&mut self, key: &K) -> Option<Awaited> {
        let awaited = self.open.get_mut(key)?.awaited.take()?;
        self.links.entry(awaited.peer).and_modify(|link| link.in_flight_bytes -= awaited.bytes);
        Some(awaited)
    }

    /// Closes the requests that are of no more use.
    pub fn close(&mut self, is_useless: impl Fn(&K) -> bool) {
        let useless: Vec<K> = self.keys().filter(is_useless).collect();
        for key in useless {
            self.release(&key);
            self.open.remove(&key);
        }
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = K> {
        self.open.keys().copied()
    }

    pub fn tries(&self, key: &K) -> u32 {
        self.open.get(key).map_or(0, |request| request.tries)
    }

    pub fn was_asked(&self, key: &K, peer: NodeName) -> bool {
        self.open.get(key).is_some_and(|request| request.asked.contains_key(&peer))
    }

    /// The peer whose answer to `key` is not overdue yet.
    pub fn awaited(&self, key: &K) -> Option<NodeName> {
        Some(self.open.get(key)?.awaited?.peer)
    }

    /// How long the latest answers of the quickest validator took, of those in good standing.
    pub fn least_answer_time(&self) -> Duration {
        let known = self.links.iter().filter(|(peer, link)| {
            peer.is_validator() && link.quickest.is_some() && link.strikes == 0
        });
        known.map(|(_, link)| link.answer_time).min().unwrap_or_default()
    }

    pub fn has_room(&self, peer: NodeName, bytes: usize) -> bool {
        self.link(peer).has_room(bytes)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}

#[cfg(test)]
mod tests;
