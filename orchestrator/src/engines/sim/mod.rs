//! The engine that runs every node in this thread, on a virtual clock.
//!
//! It hosts the same [`amp_nodes::node::Node`] as a process does, so it holds no protocol rule. It
//! stands in only for sockets, threads, timers and files. All chance comes from the testnet's seed:
//! one script and one seed give one run, byte for byte.

mod host;
mod network;
mod node;
mod recording;
mod world;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use amp::{
    crypto::PublicKey,
    effect::Time,
    types::{NodeName, Transaction, Tuning},
};
use amp_nodes::{
    faults::{FaultStatus, Faults},
    node::Status,
};
use async_trait::async_trait;

use self::{recording::Recording, world::World};
use crate::{
    audit::AuditInput,
    failure::Failure,
    rundir::{
        RunDir,
        journal::{Entry, Event},
    },
    scripts::engine::{Accusation, Engine, EngineKind, Exit, NodeCommand},
    spec::{
        Apps, app_named,
        load::{self, Generator, Target},
        testnet::Testnet,
    },
};

pub const KIND: EngineKind = EngineKind {
    name: "sim",
    about: "All nodes run in one thread, on a virtual clock; a seed gives the same run every time",
    has_virtual_clock: true,
    create: |testnet, dir, apps| Ok(Box::new(Simulator::new(testnet, apps, Some(dir))?)),
};

/// What all the nodes' logs may take together. They are in memory.
const STORED_BYTES: u64 = 2 << 30;

pub struct Simulator {
    world: World,
    generator: Generator,
    target: Target,
    next_load: Time,
    /// The last transaction that each proposer has acknowledged in its current incarnation.
    acknowledged: BTreeMap<NodeName, Transaction>,
}

impl Simulator {
    /// Given a directory, the run is traced and saved into it. Without one, nothing is written.
    pub fn new(testnet: &Testnet, apps: &Apps, dir: Option<&RunDir>) -> Result<Self, Failure> {
        let app = app_named(apps, &testnet.app)?;
        let recording = Recording::new(testnet, Arc::clone(&app), dir)?;
        let (chain, block_time) = (recording.genesis.chain_id, testnet.tuning.block_time);
        let generator = Generator::new(app, chain, block_time, 0, Time::ZERO);
        let world = World::new(recording);
        let (target, acknowledged) = (Target::IDLE, BTreeMap::new());
        Ok(Self { world, generator, target, next_load: Time::ZERO, acknowledged })
    }
}

#[async_trait(?Send)]
impl Engine for Simulator {
    fn now(&self) -> Time {
        self.world.now
    }

    async fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        let end = self.world.now + duration;
        while self.next_load <= end {
            self.world.run_until(self.next_load);
            for (proposer, batch) in self.generator.due(&self.target, self.next_load) {
                let last = batch.last().cloned();
                if self.world.submit(proposer, batch) {
                    self.acknowledged.extend(last.map(|last| (proposer, last)));
                }
            }
            self.next_load += load::TICK;
        }
        self.world.run_until(end);
        if self.world.recording.stored_bytes() > STORED_BYTES {
            return Err(Failure::no_verdict(format!(
                "the simulator keeps logs in memory, and these have passed {} GiB; use --engine process",
                STORED_BYTES >> 30
            )));
        }
        // Nothing here ever waits, so this is the only chance to notice a signal.
        tokio::task::yield_now().await;
        Ok(())
    }

    fn record(&mut self, entry: Entry) -> Result<(), Failure> {
        self.world.recording.journal(self.world.now, entry);
        Ok(())
    }

    async fn public_key(&mut self, name: NodeName) -> Result<PublicKey, Failure> {
        Ok(self.world.recording.key(name).public())
    }

    async fn start(
        &mut self,
        nodes: &[(NodeName, Faults)],
        tuning: &Tuning,
    ) -> Result<(), Failure> {
        nodes.iter().for_each(|(name, faults)| self.world.start(*name, faults, tuning));
        Ok(())
    }

    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure> {
        self.world.command(name, command);
        Ok(())
    }

    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>> {
        let set = |(name, faults): &(NodeName, Faults)| {
            let before = self.world.status(*name).map(|status| status.faults);
            self.world.set_faults(*name, faults);
            before.ok_or_else(|| Failure::no_verdict(format!("{name} did not take its faults")))
        };
        nodes.iter().map(set).collect()
    }

    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure> {
        Ok(names.iter().filter_map(|name| self.world.status(*name)).collect())
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        let exits = std::mem::take(&mut self.world.exits);
        for node in exits.iter().map(|(name, _)| *name) {
            // A crash can only take the end of a log, so the last transaction stands for them all.
            if let Some(last) = self.acknowledged.remove(&node) {
                let event = Event::Acknowledged { node, transactions: vec![last.hash()] };
                self.record(Entry::new(self.now().as_millis() as u64, self.target.height, event))?;
            }
        }
        Ok(exits)
    }

    async fn accusations(&mut self, validator: NodeName) -> Vec<Accusation> {
        let store = self.world.hosts.get(&validator).and_then(|host| host.node.store());
        let entries = store.into_iter().flat_map(|it| it.evidence.reader().map_while(Result::ok));
        entries
            .map(|it| Accusation { accused: it.record.accused(), kind: it.record.kind().into() })
            .collect()
    }

    fn set_load(&mut self, target: Target) {
        self.target = target;
    }

    async fn shut_down(&mut self) -> Result<(), Failure> {
        self.world.hosts.clear();
        self.world.recording.save()
    }

    async fn collect_logs(&mut self) -> Result<AuditInput, Failure> {
        Ok(self.world.recording.audit_input())
    }
}
