//! Whom to ask for decisions, and when.
//!
//! A claim to be ahead is unproven, so one peer is asked at a time, and one that lies or stays
//! silent drops down the list. An answer proves itself, so it is used however late it comes.

use std::time::Duration;

use crate::{
    effect::Time,
    gossip::Links,
    limits,
    retry::Requests,
    types::{Height, NodeName, Tuning},
};

pub struct CatchUp {
    /// By the first height asked for.
    requests: Requests<Height>,
    /// The latest of them.
    asked: Height,
    /// How long consensus gets to close a short gap with what is already on the way.
    grace: Duration,
    /// Our decided height when some peer was first seen past it, and when that grace ends.
    behind: Option<(Height, Time)>,
    /// Whether the last answer was good and still left us well behind its sender.
    is_far_behind: bool,
    last_good: Option<NodeName>,
    next_poll: Option<Time>,
}

impl CatchUp {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            requests: Requests::new(tuning.retry_timeout(), tuning),
            asked: 0,
            grace: tuning.repair_interval / 2,
            behind: None,
            is_far_behind: false,
            last_good: None,
            next_poll: None,
        }
    }

    /// Returns a peer that should now be asked for the heights after `decided`.
    pub fn poll(
        &mut self,
        decided: Height,
        has_room: bool,
        links: &Links,
        now: Time,
    ) -> Option<NodeName> {
        self.requests.lapse(now);
        self.next_poll = None;
        if let Some(source) = self.last_good.take() {
            self.is_far_behind =
                links.claims(now).any(|(it, claim)| it == source && claim > decided + 2);
        }
        let is_awaiting = self.requests.awaited(&self.asked).is_some();
        let has_next =
            |it: &(NodeName, Height)| it.1 > decided && !links.has_pruned(it.0, decided + 1);
        let ahead = || links.claims(now).filter(has_next);
        // An answer that is on its way may reach past what consensus has decided since.
        let key = if is_awaiting { self.asked } else { decided + 1 };
        let Some(peer) = self.requests.choose(&key, 0, ahead().map(|(peer, _)| peer)) else {
            self.is_far_behind &= is_awaiting;
            return None;
        };
        if !has_room {
            return None;
        }
        self.behind.take_if(|(height, _)| *height != decided);
        let (_, due) = *self.behind.get_or_insert((decided, now + self.grace));
        let is_near = ahead().any(|it| it.0 == peer && it.1 - decided < limits::FUTURE_HEIGHTS);
        if now < due && is_near && !self.is_far_behind {
            self.next_poll = Some(due);
            return None;
        }
        self.asked = decided + 1;
        self.requests.close(|from| from + (limits::SYNC_DECISIONS as Height) <= decided);
        self.requests.ask(self.asked, peer, 0, now);
        Some(peer)
    }

    /// Takes note of an answer that began at height `from`, and in which nothing was wrong.
    pub fn answered(&mut self, peer: NodeName, from: Height, now: Time) {
        if self.requests.answered(&from, peer, 0, now) {
            self.last_good = Some(peer);
        }
    }

    pub fn answered_wrongly(&mut self, peer: NodeName, now: Time) {
        self.requests.answered_wrongly(peer, now);
    }

    pub fn abandon(&mut self, is_gone: impl Fn(NodeName) -> bool) {
        self.requests.abandon(is_gone);
    }

    pub fn is_far_behind(&self) -> bool {
        self.is_far_behind
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_poll.into_iter().chain(self.requests.deadline()).min()
    }
}
