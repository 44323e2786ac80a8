//! A node's view of its peers, and of their links in turn.

use std::{collections::BTreeMap, time::Duration};

use super::{Kept, message::Summary};
use crate::{
    time::Time,
    types::{Height, NodeName, NodeSet, Role},
};

pub struct Links {
    me: NodeName,
    /// A connected peer that has said nothing for this long counts as cut off.
    silence: Duration,
    peers: BTreeMap<NodeName, Peer>,
}

struct Peer {
    connected: Time,
    heard: Time,
    /// The validators and the proposers that it hears, once it has told us.
    hears: Option<(NodeSet, NodeSet)>,
    /// The highest height that it claims to have decided.
    claim: Height,
    /// What its last summary said that it keeps and needs.
    kept: Option<Kept>,
}

impl Peer {
    fn hears(&self, origin: NodeName) -> bool {
        self.hears.is_none_or(|(validators, proposers)| match origin.role {
            Role::Validator => validators.contains(origin.index),
            Role::Proposer => proposers.contains(origin.index),
        })
    }
}

impl Links {
    pub fn new(me: NodeName, silence: Duration) -> Self {
        Self { me, silence, peers: BTreeMap::new() }
    }

    pub fn connect(&mut self, name: NodeName, now: Time) {
        self.peers
            .insert(name, Peer { connected: now, heard: now, hears: None, claim: 0, kept: None });
    }

    pub fn disconnect(&mut self, name: NodeName) {
        self.peers.remove(&name);
    }

    /// When the present connection to `name` began. Nothing from before then is on its way.
    pub fn connected_at(&self, name: NodeName) -> Time {
        self.peers.get(&name).map_or(Time::ZERO, |peer| peer.connected)
    }

    /// Returns whether the peer is connected.
    pub fn hear(&mut self, name: NodeName, now: Time) -> bool {
        self.peers.get_mut(&name).map(|peer| peer.heard = now).is_some()
    }

    pub fn learn(&mut self, name: NodeName, summary: &Summary) {
        if let Some(peer) = self.peers.get_mut(&name) {
            peer.hears = Some((summary.validators, summary.proposers));
            peer.kept = summary.kept;
        }
        self.claim(name, summary.decided);
    }

    pub fn claim(&mut self, name: NodeName, decided: Height) {
        if let Some(peer) = self.peers.get_mut(&name) {
            peer.claim = peer.claim.max(decided);
        }
    }

    pub fn all(&self) -> Vec<NodeName> {
        self.peers.keys().copied().collect()
    }

    pub fn validators(&self) -> Vec<NodeName> {
        self.peers.keys().copied().filter(|name| name.is_validator()).collect()
    }

    fn live(&self, now: Time) -> impl Iterator<Item = (NodeName, &Peer)> {
        let live = self.peers.iter().filter(move |(_, peer)| self.is_live(peer, now));
        live.map(|(name, peer)| (*name, peer))
    }

    fn is_live(&self, peer: &Peer, now: Time) -> bool {
        now.saturating_sub(peer.heard) <= self.silence
    }

    /// Whether `name` has lately been heard from directly.
    pub fn hears(&self, name: NodeName, now: Time) -> bool {
        self.peers.get(&name).is_some_and(|peer| self.is_live(peer, now))
    }

    /// Whether this node, or a validator that it hears, has lately heard from `name`.
    pub fn reaches(&self, name: NodeName, now: Time) -> bool {
        self.hears(name, now)
            || self.live(now).any(|(it, peer)| it.is_validator() && peer.hears(name))
    }

    /// The validators lately heard from, each with the height that it claims to have decided.
    pub fn claims(&self, now: Time) -> impl Iterator<Item = (NodeName, Height)> {
        self.live(now).filter(|(name, _)| name.is_validator()).map(|(name, it)| (name, it.claim))
    }

    /// Whether `name` says that it has pruned `height`.
    pub fn has_pruned(&self, name: NodeName, height: Height) -> bool {
        self.peers.get(&name).and_then(|peer| peer.kept).is_some_and(|kept| kept.oldest > height)
    }

    /// The peers lately heard from, each with the last height that it says it no longer needs.
    pub fn finalized(&self, now: Time) -> impl Iterator<Item = (NodeName, Height)> {
        self.live(now).filter_map(|(name, peer)| Some((name, peer.kept?.finalized)))
    }

    /// A summary that says what `decided` and the links are, and nothing of rounds.
    pub fn summary(&self, decided: Height, now: Time) -> Summary {
        let heard = |role: Role| -> NodeSet {
            self.live(now).filter(|(it, _)| it.role == role).map(|(it, _)| it.index).collect()
        };
        let (validators, proposers) = (heard(Role::Validator), heard(Role::Proposer));
        Summary { decided, validators, proposers, ..Summary::default() }
    }

    /// The validators that do not hear `origin` themselves.
    pub fn validators_not_hearing(&self, origin: NodeName, now: Time) -> Vec<NodeName> {
        let does_not_hear = |name: NodeName, peer: &Peer| {
            name.is_validator() && name.original() != origin && !peer.hears(origin)
        };
        self.live(now)
            .filter(|(name, peer)| does_not_hear(*name, peer))
            .map(|(name, _)| name)
            .collect()
    }

    /// The validators that are heard by more than two thirds of those that this node hears.
    pub fn widely_heard(&self, now: Time) -> Vec<NodeName> {
        let mut validators: Vec<NodeName> = self.claims(now).map(|(name, _)| name).collect();
        let count: usize = validators.len();
        validators.retain(|it| 3 * self.validators_not_hearing(*it, now).len() < count);
        validators
    }

    /// The validators to which this node should pass on `origin`'s message, which `from` brought.
    pub fn relay_targets(&self, origin: NodeName, from: NodeName, now: Time) -> Vec<NodeName> {
        let near_origin =
            self.peers.get(&origin).filter(|_| from == origin).and_then(|it| it.hears);
        let mut targets = self.validators_not_hearing(origin, now);
        targets.retain(|target| {
            // Of the neighbours that origin and target share, one relays. Should it fail to, the
            // message is repaired.
            let near_target = self.peers.get(target).and_then(|peer| peer.hears);
            let shared = near_origin.zip(near_target).map(|(a, b)| a.0.intersection(b.0));
            let is_mine = shared.filter(|it| it.contains(self.me.index)).is_none_or(|shared| {
                let turn = usize::from(origin.index + target.index) % shared.len();
                shared.iter().nth(turn) == Some(self.me.index)
            });
            *target != from && is_mine
        });
        targets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v(index: u16) -> NodeName {
        NodeName::validator(index)
    }

    fn view(me: u16, graph: &[&[u16]]) -> Links {
        let mut links = Links::new(v(me), Duration::from_secs(1));
        for &peer in graph[usize::from(me)] {
            let validators = graph[usize::from(peer)].iter().copied().collect();
            links.connect(v(peer), Time::ZERO);
            links.learn(v(peer), &Summary { validators, ..Summary::default() });
        }
        links
    }

    #[test]
    fn nothing_is_relayed_in_a_full_mesh() {
        let mesh: [&[u16]; 3] = [&[1, 2], &[0, 2], &[0, 1]];
        assert_eq!(view(1, &mesh).relay_targets(v(0), v(0), Time::ZERO), []);
    }

    #[test]
    fn exactly_one_shared_neighbour_relays_across_a_missing_link() {
        let square: [&[u16]; 4] = [&[1, 3], &[0, 2], &[1, 3], &[0, 2]];
        let relays = [1, 3].map(|me| view(me, &square).relay_targets(v(0), v(0), Time::ZERO));
        assert_eq!(relays.concat(), [v(2)]);
    }

    #[test]
    fn a_silent_peer_drops_out_of_the_summary() {
        let mut links = view(0, &[&[1, 2], &[0], &[0]]);
        let later = Duration::from_secs(2);
        links.hear(v(2), later);
        assert_eq!(links.summary(0, later).validators.iter().collect::<Vec<_>>(), [2]);
    }
}
