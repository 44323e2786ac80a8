//! Connections between hosts. As on TCP, each lane keeps its order and loses nothing while both
//! ends keep it open, and takes the latency between their regions. Loss, reordering and partitions
//! come from the nodes' own link faults.

use std::{collections::btree_map::Entry, ops::Range, rc::Rc, time::Duration};

use amp::types::NodeName;
use amp_nodes::{limits, node::Event};

use super::{
    host::{ConnectionId, Link, Task},
    shared_work::Parcel,
    world::World,
};

/// From the start of a node until one of its connections is up.
const DIAL_MICROS: Range<u64> = 500..10_000;
const LATENCY_MICROS: Range<u64> = 100..1500;

impl World {
    pub(super) fn dial_neighbours(&mut self, name: NodeName) {
        let mut peers: Vec<NodeName> = self.hosts.keys().copied().collect();
        peers.retain(|peer| self.graph.links(name, *peer));
        for peer in peers {
            let at = self.random_time_within(DIAL_MICROS);
            self.schedule(at, name, Task::Dial(peer));
        }
    }

    /// A peer that is down is not dialled again: it dials when it starts.
    pub(super) fn connect(&mut self, name: NodeName, peer: NodeName) {
        let (Some(ours), Some(theirs)) = (self.hosts.get(&name), self.hosts.get(&peer)) else {
            return;
        };
        let genesis = &self.recording.genesis;
        let is_admitted = [ours, theirs].iter().all(|it| {
            genesis.admits(it.identity.name, &it.identity.key.public(), it.identity.enrolment)
        });
        let ends = [(name, peer, theirs.incarnation), (peer, name, ours.incarnation)];
        if theirs.backlog.is_some() {
            return self.schedule(self.now + limits::REDIAL_TIME / 5, name, Task::Dial(peer));
        }
        let connection = self.next_serial();
        for (end, other, peer_incarnation) in ends {
            let latency = self.recording.testnet.geography.latency(end, other).duration();
            let Some(host) = self.hosts.get_mut(&end) else { continue };
            if is_admitted {
                host.links.insert(
                    other,
                    Link {
                        connection,
                        peer_incarnation,
                        latency,
                        arrivals: [self.now; 2],
                        unread_bytes: 0,
                    },
                );
            } else {
                host.failed_handshakes += 1;
            }
        }
        for (end, other, _) in ends.into_iter().filter(|_| is_admitted) {
            self.recording.trace(self.now, end, format_args!("connects to {other}"));
            self.handle_event(end, Event::Connected(other));
        }
    }

    pub(super) fn transmit(&mut self, name: NodeName, to: NodeName, parcel: Rc<Parcel>) {
        let earliest = self.random_time_within(LATENCY_MICROS);
        let Some(host) = self.hosts.get_mut(&name) else { return };
        let Some(link) = host.links.get_mut(&to) else { return };
        // Votes overtake bulk, and never the other way round.
        let lane = usize::from(parcel.frame.kind.is_bulk());
        let at = (earliest + link.latency).max(link.arrivals[0]).max(link.arrivals[lane]);
        link.arrivals[lane] = at;
        let (peer_incarnation, task) =
            (link.peer_incarnation, Task::Receive(name, link.connection, parcel));
        self.schedule_for(at, to, peer_incarnation, task);
    }

    pub(super) fn receive(
        &mut self,
        name: NodeName,
        from: NodeName,
        connection: ConnectionId,
        parcel: &Parcel,
    ) {
        let link = self.hosts.get(&name).and_then(|host| host.links.get(&from));
        if link.is_none_or(|link| link.connection != connection) {
            return;
        }
        // A node closes the connection on a malformed frame, and it is dialled again.
        let Some(message) = parcel.message() else { return self.reset(name, from) };
        let bytes = &parcel.frame.bytes;
        self.recording.trace_message(self.now, name, from, message, bytes);
        self.handle_event(name, Event::Received(from, message.clone(), bytes.len()));
    }

    /// Has `name` close its connection to `peer`, and dial it again.
    pub(super) fn reset(&mut self, name: NodeName, peer: NodeName) {
        let link = self.hosts.get_mut(&name).and_then(|host| host.links.remove(&peer));
        let Some(link) = link else { return };
        self.close(name, peer, &link);
        self.recording.trace(self.now, name, format_args!("closes its connection to {peer}"));
        self.handle_event(name, Event::Disconnected(peer));
        let at = self.random_time_within(DIAL_MICROS);
        self.schedule(at, name, Task::Dial(peer));
    }

    /// Lets a peer find that `name` has hung up, once it has read all that was sent before.
    pub(super) fn close(&mut self, name: NodeName, peer: NodeName, link: &Link) {
        let last: Duration = link.arrivals[0].max(link.arrivals[1]);
        let at = (self.random_time_within(LATENCY_MICROS) + link.latency).max(last);
        self.schedule_for(at, peer, link.peer_incarnation, Task::HangUp(name, link.connection));
    }

    pub(super) fn hang_up(&mut self, name: NodeName, peer: NodeName, connection: ConnectionId) {
        let Some(host) = self.hosts.get_mut(&name) else { return };
        if let Entry::Occupied(link) = host.links.entry(peer)
            && link.get().connection == connection
        {
            link.remove();
            self.recording.trace(self.now, name, format_args!("loses {peer}"));
            self.handle_event(name, Event::Disconnected(peer));
        }
    }
}
