//! What stands between an honest machine and the network: adversaries first, then link faults.
//!
//! With no faults in force, this only encodes and counts.

mod overheard;
mod round_trips;

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{Hash, PublicKey},
    effect::Time,
    gossip::Message,
    types::{ConsensusMessage, NodeName, Report, Transaction},
};
use rand_chacha::{ChaCha8Rng, rand_core::SeedableRng};

use self::{overheard::Overheard, round_trips::RoundTrips};
use super::{
    event::{Action, Event},
    role::MachineView,
    status::Counters,
};
use crate::{
    adversary::{Adversary, AdversaryContext, CpuTime, Misbehavior, Outgoing, TICK_INTERVAL},
    faults::{ClockSkew, FaultStatus, Faults, Shaper},
    identity::Identity,
    limits,
    net::frame,
};

pub struct FaultLayer {
    pub identity: Identity,
    pub counters: Counters,
    peers: BTreeSet<NodeName>,
    shaper: Shaper,
    round_trips: RoundTrips,
    adversaries: Vec<ActiveBehavior>,
    overheard: Overheard,
    /// The adversaries' own, so that their draws do not change what the links lose.
    rng: ChaCha8Rng,
    cpu_time: CpuTime,
    allies: Vec<NodeName>,
    blocked: Vec<PublicKey>,
    /// A skew of the clock, and the extensions that have gone out under it.
    clock: Option<(ClockSkew, u64)>,
    /// That of the last extension which the machine sent.
    report: Option<Report>,
    next_tick: Time,
    injected: Vec<Message>,
    submitted: Vec<Transaction>,
    /// Messages that wait at a capped ingress, by when they are through and then as they came.
    arriving: BTreeMap<(Time, u64), (NodeName, Message, usize)>,
    arriving_bytes: usize,
    serial: u64,
}

struct ActiveBehavior {
    misbehavior: Misbehavior,
    adversary: Box<dyn Adversary>,
    hits: u64,
}

impl FaultLayer {
    pub fn new(identity: Identity, seed: u64, cpu_time: CpuTime) -> Self {
        let rng = |domain: &str| {
            ChaCha8Rng::from_seed(*Hash::of(domain, &(seed, identity.name)).as_bytes())
        };
        Self {
            shaper: Shaper::new(identity.name, rng("amp/links")),
            rng: rng("amp/adversaries"),
            cpu_time,
            report: identity.verifier.genesis().format.has_epochs().then(Report::default),
            identity,
            counters: Counters::default(),
            peers: BTreeSet::new(),
            round_trips: RoundTrips::default(),
            adversaries: Vec::new(),
            overheard: Overheard::default(),
            allies: Vec::new(),
            blocked: Vec::new(),
            clock: None,
            next_tick: Time::ZERO,
            injected: Vec::new(),
            submitted: Vec::new(),
            arriving: BTreeMap::new(),
            arriving_bytes: 0,
            serial: 0,
        }
    }

    /// Returns the proposers that the operator had blocked until now.
    pub fn set_faults(&mut self, faults: &Faults) -> Vec<PublicKey> {
        self.shaper.set(&faults.links);
        self.allies.clone_from(&faults.allies);
        if self.clock.as_ref().map(|(skew, _)| skew) != faults.clock.as_ref() {
            self.clock = faults.clock.clone().map(|skew| (skew, 0));
        }
        let mut old = std::mem::take(&mut self.adversaries);
        for misbehavior in &faults.behaviors {
            if let Some(index) = old.iter().position(|it| it.misbehavior == *misbehavior) {
                self.adversaries.push(old.swap_remove(index));
            } else if let Ok(spec) = misbehavior.spec(self.identity.name.role) {
                let adversary = (spec.build)(&misbehavior.options);
                self.adversaries.push(ActiveBehavior {
                    misbehavior: misbehavior.clone(),
                    adversary,
                    hits: 0,
                });
            }
        }
        std::mem::replace(&mut self.blocked, faults.blocked.clone())
    }

    pub fn rewrites_payloads(&self) -> bool {
        let mut specs =
            self.adversaries.iter().flat_map(|it| it.misbehavior.spec(self.identity.name.role));
        specs.any(|spec| spec.rewrites_payloads)
    }

    /// Closes the connections that the resets among the new faults name.
    pub fn reset_connections<J>(&mut self, actions: &mut Vec<Action<J>>) {
        actions.extend(self.shaper.take_resets(&self.peers).into_iter().map(Action::Close));
    }

    /// The messages that are through a capped ingress by `now`.
    pub fn take_arrived(&mut self, now: Time) -> Vec<Event> {
        let mut events: Vec<Event> = Vec::new();
        while let Some(due) = self.arriving.first_entry().filter(|entry| entry.key().0 <= now) {
            let (from, message, bytes) = due.remove();
            self.arriving_bytes -= bytes;
            events.push(Event::Received(from, message, bytes));
        }
        events
    }

    /// Takes in `event`, and returns the events whose time has come.
    pub fn ingress(&mut self, event: Event, now: Time) -> Vec<Event> {
        let mut events = self.take_arrived(now);
        match event {
            Event::Received(from, message, bytes) => {
                match self.shaper.arrive(from, &message, bytes, now) {
                    Some(at) if at <= now => events.push(Event::Received(from, message, bytes)),
                    Some(at) if self.arriving_bytes < limits::DELAYED_BYTES => {
                        self.serial += 1;
                        self.arriving_bytes += bytes;
                        self.arriving.insert((at, self.serial), (from, message, bytes));
                    }
                    _ => {}
                }
            }
            other => events.push(other),
        }
        events
    }

    /// Returns whether the machine gets `event`.
    pub fn receive<J>(
        &mut self,
        event: &Event,
        view: MachineView,
        actions: &mut Vec<Action<J>>,
    ) -> bool {
        match event {
            Event::Connected(peer) => drop(self.peers.insert(*peer)),
            Event::Disconnected(peer) => drop(self.peers.remove(peer)),
            Event::Received(from, message, bytes) => {
                if !self.shaper.receive(*from) {
                    return false;
                }
                self.counters.received.entry(message.kind()).or_default().add(*bytes);
                self.round_trips.received(*from, message, view.now);
                if !self.adversaries.is_empty()
                    && let Some(payload) = self.overheard.complete(message)
                {
                    self.show(&payload, view, actions);
                }
                return self.show(message, view, actions);
            }
            Event::Tick if !self.adversaries.is_empty() && self.next_tick <= view.now => {
                self.next_tick = view.now + TICK_INTERVAL;
                for index in 0..self.adversaries.len() {
                    let sent = self.run_adversary(index, view, |active, context| {
                        if active.misbehavior.scope.contains(view.position) {
                            active.adversary.tick(context);
                        }
                    });
                    sent.into_iter()
                        .for_each(|outgoing| self.transmit(outgoing, view.now, actions));
                }
            }
            Event::Tick => {}
        }
        true
    }

    /// Shows each adversary a message that has come in. Returns whether all let the machine hear it.
    fn show<J>(
        &mut self,
        message: &Message,
        view: MachineView,
        actions: &mut Vec<Action<J>>,
    ) -> bool {
        let mut is_heard = true;
        for index in 0..self.adversaries.len() {
            let sent = self.run_adversary(index, view, |active, context| {
                active.adversary.observe(message, context);
                if active.misbehavior.scope.contains(message.position().unwrap_or(view.position)) {
                    is_heard &= active.adversary.hears(message, context);
                }
            });
            sent.into_iter().for_each(|outgoing| self.transmit(outgoing, view.now, actions));
        }
        is_heard
    }

    /// Passes a message of the honest machine's through each adversary in turn, and on.
    pub fn send<J>(
        &mut self,
        to: Vec<NodeName>,
        message: Message,
        view: MachineView,
        actions: &mut Vec<Action<J>>,
    ) {
        // The machine takes its rewritten proposals for equivocation, and would accuse itself.
        let me = self.identity.name.original();
        if !self.adversaries.is_empty()
            && matches!(&message, Message::Evidence(it) if it.accused() == me)
        {
            return;
        }
        if let Message::Consensus(ConsensusMessage::Vote(ballot)) = &message
            && let Some(extension) = &ballot.extension
            && me == ballot.vote.validator.into()
        {
            self.report.clone_from(&extension.report);
            self.clock.iter_mut().for_each(|(_, hits)| *hits += 1);
        }
        let mut batch = vec![Outgoing { to, message }];
        for index in 0..self.adversaries.len() {
            batch = self.run_adversary(index, view, |active, context| {
                for outgoing in batch {
                    active.adversary.observe(&outgoing.message, context);
                    if active
                        .misbehavior
                        .scope
                        .contains(outgoing.message.position().unwrap_or(view.position))
                    {
                        active.adversary.send(outgoing, context);
                    } else {
                        context.forward(outgoing);
                    }
                }
            });
        }
        batch.into_iter().for_each(|outgoing| self.transmit(outgoing, view.now, actions));
    }

    /// Lets one adversary act, and returns what it sends.
    fn run_adversary(
        &mut self,
        index: usize,
        view: MachineView,
        act: impl FnOnce(&mut ActiveBehavior, &mut AdversaryContext),
    ) -> Vec<Outgoing> {
        let peers: Vec<NodeName> =
            self.peers.iter().copied().filter(|it| it.is_validator()).collect();
        let mut context = AdversaryContext {
            identity: &self.identity,
            archive: view.archive,
            epochs: view.epochs,
            report: self.report.as_ref(),
            now: view.now,
            cpu_time: self.cpu_time,
            position: view.position,
            peers: &peers,
            all_peers: &self.peers,
            allies: &self.allies,
            rng: &mut self.rng,
            sent: Vec::new(),
            injected: Vec::new(),
            submitted: Vec::new(),
            hits: 0,
        };
        let active = &mut self.adversaries[index];
        act(active, &mut context);
        active.hits += context.hits;
        self.injected.append(&mut context.injected);
        self.submitted.append(&mut context.submitted);
        context.sent
    }

    fn transmit<J>(
        &mut self,
        Outgoing { to, message }: Outgoing,
        now: Time,
        actions: &mut Vec<Action<J>>,
    ) {
        let frame = frame::encode(&message);
        for to in to {
            if let Some(at) = self.shaper.send(to, &message, frame.bytes.len(), now) {
                self.counters.sent.entry(frame.kind).or_default().add(frame.bytes.len());
                self.round_trips.sent(to, &message, now);
                actions.push(Action::Send { to, frame: frame.clone(), at });
            }
        }
    }

    /// What adversaries want the machine to hear, as if some peer had passed it on.
    pub fn take_injected(&mut self) -> Vec<Event> {
        let sender = self.peers.iter().copied().find(|peer| peer.is_validator());
        self.injected
            .drain(..)
            .filter_map(|message| Some(Event::Received(sender?, message, 0)))
            .collect()
    }

    /// What adversaries want a proposer's machine to accept, as if a client had sent it.
    pub fn take_submitted(&mut self) -> Vec<Transaction> {
        std::mem::take(&mut self.submitted)
    }

    pub fn deadline(&self) -> Option<Time> {
        let tick = (!self.adversaries.is_empty()).then_some(self.next_tick);
        tick.into_iter().chain(self.arriving.keys().next().map(|(at, _)| *at)).min()
    }

    pub fn peers(&self) -> Vec<NodeName> {
        self.peers.iter().copied().collect()
    }

    pub fn fault_status(&self) -> Vec<FaultStatus> {
        let behaviors = self.adversaries.iter().map(|it| FaultStatus {
            leaked: it.adversary.leaked(),
            ..FaultStatus::new(&it.misbehavior.id, &it.misbehavior.behavior, it.hits)
        });
        let clock = self
            .clock
            .iter()
            .map(|(skew, hits)| FaultStatus::new(&skew.id, ClockSkew::KIND, *hits));
        self.shaper.status().chain(behaviors).chain(clock).collect()
    }
}
