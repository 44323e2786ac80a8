//! The stage between gossip and the socket: it says whether, and when, a message may go.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use amp::{effect::Time, gossip::Message, types::NodeName};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{
    link::{LinkFault, LinkRule},
    status::FaultStatus,
};
use crate::limits;

pub struct Shaper {
    me: NodeName,
    faults: Vec<ActiveFault>,
    rng: ChaCha8Rng,
}

struct ActiveFault {
    fault: LinkFault,
    hits: u64,
    /// For a reset, whether it has been carried out.
    is_spent: bool,
    /// For a bandwidth cap, each link's queue.
    link_queues: BTreeMap<NodeName, CappedQueue>,
    /// For a cap on capacity, the queues that all links share.
    egress: CappedQueue,
    ingress: CappedQueue,
}

/// When a capped link will have sent all the votes, and all the bytes, that it has been given.
#[derive(Default)]
struct CappedQueue {
    urgent_done: Time,
    all_done: Time,
}

impl CappedQueue {
    /// When a message of `bytes` is through, or `None` if the queue is full.
    fn enqueue(&mut self, message: &Message, bytes: usize, rate: u64, now: Time) -> Option<Time> {
        let is_bulk = message.kind().is_bulk();
        let duration = Duration::from_secs_f64(bytes as f64 / rate as f64);
        let start = if is_bulk { self.all_done } else { self.urgent_done }.max(now);
        if start - now > limits::BANDWIDTH_BACKLOG {
            return None;
        }
        self.all_done = self.all_done.max(now) + duration;
        if !is_bulk {
            self.urgent_done = start + duration;
        }
        Some(start + duration)
    }
}

impl Shaper {
    pub fn new(me: NodeName, rng: ChaCha8Rng) -> Self {
        Self { me, faults: Vec::new(), rng }
    }

    /// Replaces the faults. One that stays keeps its count and its queues.
    pub fn set(&mut self, faults: &[LinkFault]) {
        let mut old = std::mem::take(&mut self.faults);
        for fault in faults {
            let kept =
                old.iter().position(|it| it.fault == *fault).map(|place| old.swap_remove(place));
            let fresh = || ActiveFault {
                fault: fault.clone(),
                hits: 0,
                is_spent: false,
                link_queues: BTreeMap::new(),
                egress: CappedQueue::default(),
                ingress: CappedQueue::default(),
            };
            self.faults.push(kept.unwrap_or_else(fresh));
        }
    }

    /// Those of `peers` whose connections a reset that is new has this node close.
    pub fn take_resets(&mut self, peers: &BTreeSet<NodeName>) -> BTreeSet<NodeName> {
        let mut closed: BTreeSet<NodeName> = BTreeSet::new();
        for active in &mut self.faults {
            if let LinkRule::Reset { connections } = &active.fault.rule
                && !std::mem::replace(&mut active.is_spent, true)
            {
                for &(node, peer) in connections {
                    if node == self.me && peers.contains(&peer) && active.fault.covers(node, peer) {
                        active.hits += u64::from(closed.insert(peer));
                    }
                }
            }
        }
        closed
    }

    /// When `message`, which is `bytes` long, may reach `to`; `None` if it never does.
    pub fn send(
        &mut self,
        to: NodeName,
        message: &Message,
        bytes: usize,
        now: Time,
    ) -> Option<Time> {
        // Every rule is applied, so that a fault shows its effect even under another.
        let (mut is_lost, mut latency_sum) = (false, Duration::ZERO);
        for active in self.faults.iter_mut().filter(|it| it.fault.covers(self.me, to)) {
            let drops = match active.fault.rule {
                LinkRule::Partition { .. } | LinkRule::Cut => active.fault.severs(self.me, to),
                LinkRule::Drop { .. } => active.fault.rule.drops(message),
                LinkRule::Loss { percent } => self.rng.random::<f64>() * 100.0 < percent,
                LinkRule::Delay { latency, jitter } => {
                    latency_sum += latency + jitter.mul_f64(self.rng.random());
                    active.hits += 1;
                    false
                }
                LinkRule::Bandwidth { .. } | LinkRule::Capacity { .. } | LinkRule::Reset { .. } => {
                    false
                }
            };
            active.hits += u64::from(drops);
            is_lost |= drops;
        }
        if is_lost {
            return None;
        }
        let mut through = now;
        for active in self.faults.iter_mut().filter(|it| it.fault.covers(self.me, to)) {
            let (queue, rate) = match active.fault.rule {
                LinkRule::Bandwidth { rate } => (active.link_queues.entry(to).or_default(), rate),
                LinkRule::Capacity { rate } => (&mut active.egress, rate),
                _ => continue,
            };
            active.hits += 1;
            through = through.max(queue.enqueue(message, bytes, rate, now)?);
        }
        Some(through + latency_sum)
    }

    /// When a message that has reached this node is through its ingress; `None` if it never is.
    pub fn arrive(
        &mut self,
        from: NodeName,
        message: &Message,
        bytes: usize,
        now: Time,
    ) -> Option<Time> {
        let mut through = now;
        for active in self.faults.iter_mut().filter(|it| it.fault.covers(from, self.me)) {
            if let LinkRule::Capacity { rate } = active.fault.rule {
                through = through.max(active.ingress.enqueue(message, bytes, rate, now)?);
            }
        }
        Some(through)
    }

    /// Whether a message from `from` gets in. Its sender may not know of a cut yet, or may have
    /// sent it before the cut began.
    pub fn receive(&mut self, from: NodeName) -> bool {
        let severing = self.faults.iter_mut().filter(|it| it.fault.severs(from, self.me));
        severing.map(|active| active.hits += 1).count() == 0
    }

    pub fn status(&self) -> impl Iterator<Item = FaultStatus> {
        self.faults.iter().map(|ActiveFault { fault, hits, .. }| {
            FaultStatus::new(&fault.id, <&str>::from(&fault.rule), *hits)
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const ME: NodeName = NodeName::validator(0);
    const PEER: NodeName = NodeName::validator(1);

    fn shaper(rules: &[LinkRule]) -> Shaper {
        let mut shaper = Shaper::new(ME, ChaCha8Rng::seed_from_u64(1));
        let fault = |rule: &LinkRule| LinkFault {
            id: "f".into(),
            from: vec![ME],
            to: vec![],
            both: false,
            rule: rule.clone(),
        };
        shaper.set(&rules.iter().map(fault).collect::<Vec<_>>());
        shaper
    }

    #[test]
    fn a_cut_goes_one_way() {
        let mut shaper = shaper(&[LinkRule::Cut]);
        assert_eq!(shaper.send(PEER, &Message::CatchUp(None), 1, Time::ZERO), None);
        assert!(shaper.receive(PEER));
    }

    #[test]
    fn a_fault_for_both_ways_covers_the_way_back_and_no_other_link() {
        let mut shaper = shaper(&[]);
        let (from, to, rule) = (vec![PEER], vec![ME], LinkRule::Cut);
        shaper.set(&[LinkFault { id: "f".into(), from, to, both: true, rule }]);
        let mut passes = |peer| {
            let is_sent = shaper.send(peer, &Message::CatchUp(None), 1, Time::ZERO).is_some();
            (is_sent, shaper.receive(peer))
        };
        assert_eq!([PEER, NodeName::validator(2)].map(&mut passes), [(false, false), (true, true)]);
    }

    #[test]
    fn a_reset_closes_only_this_nodes_open_connections_and_only_once() {
        let (other, absent) = (NodeName::validator(2), NodeName::validator(3));
        let connections = vec![(ME, PEER), (other, ME), (ME, absent)];
        let mut shaper = shaper(&[LinkRule::Reset { connections }]);
        let peers = BTreeSet::from([PEER, other]);
        assert_eq!(shaper.take_resets(&peers), BTreeSet::from([PEER]));
        shaper.set(&[shaper.faults[0].fault.clone()]);
        assert_eq!(shaper.take_resets(&peers), BTreeSet::new());
        assert_eq!(shaper.status().next().unwrap().hits, 1);
    }

    #[test]
    fn delays_stack_on_a_cap_and_urgent_messages_overtake_bulk() {
        let delay = LinkRule::Delay { latency: Duration::from_secs(1), jitter: Duration::ZERO };
        let mut shaper = shaper(&[delay.clone(), LinkRule::Bandwidth { rate: 100 }, delay]);
        let mut arrival =
            |message, bytes| shaper.send(PEER, &message, bytes, Time::ZERO).map(|it| it.as_secs());
        assert_eq!(arrival(Message::Offer(vec![]), 500), Some(2 + 5));
        assert_eq!(arrival(Message::CatchUp(None), 100), Some(2 + 1));
        assert_eq!(arrival(Message::Offer(vec![]), 500), Some(2 + 11));
        assert_eq!(arrival(Message::Offer(vec![]), 500), None, "the backlog is bounded");
    }

    #[test]
    fn all_links_share_a_capacity_in_each_direction() {
        let mut shaper = Shaper::new(ME, ChaCha8Rng::seed_from_u64(1));
        let rule = LinkRule::Capacity { rate: 100 };
        shaper.set(&[LinkFault { id: "f".into(), from: vec![], to: vec![], both: false, rule }]);
        let (peers, bulk) = ([PEER, NodeName::proposer(0)], Message::Offer(vec![]));
        let in_turn = [2, 4].map(|seconds| Some(Duration::from_secs(seconds)));
        assert_eq!(peers.map(|to| shaper.send(to, &bulk, 200, Time::ZERO)), in_turn);
        assert_eq!(peers.map(|from| shaper.arrive(from, &bulk, 200, Time::ZERO)), in_turn);
    }

    #[test]
    fn loss_drops_about_its_share_and_counts_each() {
        let mut shaper = shaper(&[LinkRule::Loss { percent: 25.0 }]);
        let sent = (0..2000).map(|_| shaper.send(PEER, &Message::CatchUp(None), 1, Time::ZERO));
        let lost = sent.filter(Option::is_none).count() as u64;
        assert!((400..600).contains(&lost), "{lost}");
        assert_eq!(shaper.status().next().unwrap().hits, lost);
    }
}
