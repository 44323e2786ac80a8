//! Whom to ask for decisions, and when.
//!
//! A claim to be ahead is unproven. A peer that lies or stays silent earns a strike, and a request
//! to it never holds up a request to a peer with fewer.

use std::collections::BTreeMap;

use crate::{
    effect::Time,
    gossip::Links,
    limits,
    types::{Height, NodeName, Tuning},
};

#[derive(Default)]
pub struct CatchUp {
    request: Option<Request>,
    /// Our decided height when some peer was first seen past it, and when to stop waiting for
    /// consensus to close the gap.
    behind: Option<(Height, Time)>,
    /// Whether the last answer was good and still left us well behind its sender.
    is_far_behind: bool,
    last_good: Option<NodeName>,
    standing: BTreeMap<NodeName, Standing>,
    deadline: Option<Time>,
}

struct Request {
    peer: NodeName,
    from: Height,
    expires: Time,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    strikes: u32,
    /// When it may next be asked. Among equals, the one asked longest ago comes first.
    free: Time,
}

impl CatchUp {
    /// Returns a peer that should now be asked for the heights after `decided`.
    pub fn poll(
        &mut self,
        decided: Height,
        has_room: bool,
        links: &Links,
        now: Time,
        tuning: &Tuning,
    ) -> Option<NodeName> {
        if self.request.as_ref().is_some_and(|request| request.expires <= now) {
            self.answered(false, now, tuning);
        }
        self.deadline = self.request.as_ref().map(|request| request.expires);
        if let Some(source) = self.last_good.take() {
            self.is_far_behind =
                links.claims(now).any(|(it, claim)| it == source && claim > decided + 2);
        }
        let standing = |peer: NodeName| self.standing.get(&peer).copied().unwrap_or_default();
        let ahead = links.claims(now).filter(|(_, claim)| *claim > decided);
        let ahead = ahead.map(|(peer, claim)| (standing(peer), peer, claim));
        let Some((best, peer, claim)) = ahead.filter(|(it, ..)| it.free <= now).min() else {
            self.is_far_behind &= self.request.is_some();
            return None;
        };
        let is_busy =
            self.request.as_ref().is_some_and(|it| standing(it.peer).strikes <= best.strikes);
        if is_busy || !has_room {
            return None;
        }
        // A short gap is normal, and consensus usually closes it with what is already on the way.
        self.behind.take_if(|(height, _)| *height != decided);
        let (_, due) = *self.behind.get_or_insert((decided, now + tuning.repair_interval / 2));
        if now < due && !self.is_far_behind && claim - decided < limits::FUTURE_HEIGHTS {
            self.deadline = Some(self.deadline.map_or(due, |other| other.min(due)));
            return None;
        }
        let expires = now + tuning.patience() * (1 + best.strikes);
        self.standing.entry(peer).or_default().free = now;
        (self.request, self.deadline) =
            (Some(Request { peer, from: decided + 1, expires }), Some(expires));
        Some(peer)
    }

    /// The first height asked of `peer`, if it has a request open.
    pub fn asked_of(&self, peer: NodeName) -> Option<Height> {
        self.request.as_ref().filter(|request| request.peer == peer).map(|request| request.from)
    }

    pub fn answered(&mut self, is_good: bool, now: Time, tuning: &Tuning) {
        let Some(Request { peer, .. }) = self.request.take() else { return };
        let standing = self.standing.entry(peer).or_default();
        if is_good {
            standing.strikes = 0;
            self.last_good = Some(peer);
        } else {
            standing.strikes = (standing.strikes + 1).min(8);
            standing.free = now + tuning.repair_interval;
        }
    }

    pub fn is_far_behind(&self) -> bool {
        self.is_far_behind
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}
