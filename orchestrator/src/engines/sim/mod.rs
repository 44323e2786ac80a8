//! The engine that runs every node in this thread, on a virtual clock.
//!
//! It hosts the same [`amp_nodes::node::Node`] as a process does, so it holds no protocol rule. It
//! stands in only for sockets, threads, timers and files. All chance comes from the testnet's seed:
//! one script and one seed give one run, byte for byte.

mod host;
mod network;
mod node;
mod recording;
mod shared_work;
mod world;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use amp::app::Application;
use amp::{
    app::Json,
    crypto::{Hash, PublicKey, Signed},
    effect::Time,
    proposer::Full,
    types::{Change, EpochNumber, Height, NodeName, Transaction, Tuning},
};
use amp_nodes::{
    faults::{FaultStatus, Faults},
    http::views::TxView,
    intake::{Intake, IntakeError},
    node::{ConsensusView, EpochQuery, Executor, Status, ValidatorNode, ValidatorsView},
    store,
};
use async_trait::async_trait;

use self::{
    host::Host,
    recording::{ORIGIN, Recording},
    world::World,
};
use super::sealing::compose_sealed;
use crate::{
    audit::{AuditInput, Checkpoint},
    failure::Failure,
    rundir::{
        RunDir,
        journal::{Entry, Event},
    },
    scripts::engine::{
        Accusation, Engine, EngineKind, Exit, FinalizedBlock, Launch, NodeCommand, Submission,
    },
    spec::{
        Apps,
        keys::sign_change,
        load::{self, Generator, Samples, Target},
        release::Release,
        testnet::Testnet,
    },
};

pub const KIND: EngineKind = EngineKind {
    name: "sim",
    about: "All nodes run in one thread, on a virtual clock; a seed gives the same run every time",
    has_virtual_clock: true,
    prepare: |placement| {
        let other = placement.releases.keys().next().map(no_other_release);
        Box::pin(async { other.map_or(Ok(()), Err) })
    },
    create: |testnet, dir, apps, _| Ok(Box::new(Simulator::new(testnet, apps, Some(dir))?)),
};

pub fn no_other_release(release: &Release) -> Failure {
    Failure::input(format!(
        "the simulator runs this binary's own code, and cannot run the release \"{release}\"\n  \
         use --engine process or --engine kubernetes"
    ))
}

/// What all the nodes' logs may take together. They are in memory.
const STORED_BYTES: u64 = 2 << 30;

pub struct Simulator {
    world: World,
    generator: Generator,
    target: Target,
    next_load: Time,
    /// The last transaction that each proposer has acknowledged in its current incarnation.
    acknowledged: BTreeMap<NodeName, Transaction>,
    /// That of the last transaction which a step sent. It counts down, and the load's count up.
    nonce: u64,
}

impl Simulator {
    /// Given a directory, the run is traced and saved into it. Without one, nothing is written.
    pub fn new(testnet: &Testnet, apps: &Apps, dir: Option<&RunDir>) -> Result<Self, Failure> {
        let app = testnet.application(apps)?;
        let recording = Recording::new(testnet, Arc::clone(&app), dir)?;
        let generator =
            Generator::new(app, &recording.genesis, testnet.tuning.block_time, 0, ORIGIN);
        let world = World::new(recording);
        let (target, acknowledged) = (Target::IDLE, BTreeMap::new());
        Ok(Self { world, generator, target, next_load: ORIGIN, acknowledged, nonce: u64::MAX })
    }

    /// A node that would answer a request.
    fn running(&self, name: NodeName) -> Option<&Host> {
        self.world.hosts.get(&name).filter(|host| host.backlog.is_none())
    }

    fn validator(&self, name: NodeName) -> Option<(&ValidatorNode, &Executor)> {
        self.running(name)?.node.as_validator()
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
                match self.world.submit(proposer, batch.clone()) {
                    true => self.acknowledged.extend(batch.last().map(|it| (proposer, it.clone()))),
                    false => self.generator.refused(&batch),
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

    /// Every node runs this binary. A script that names another release is refused beforehand.
    async fn start(&mut self, nodes: &[Launch], tuning: &Tuning) -> Result<(), Failure> {
        nodes.iter().for_each(|it| self.world.start(it.name, &it.faults, tuning));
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
        let store = self.validator(validator).map(|(node, _)| node.store());
        let entries = store.into_iter().flat_map(|it| it.evidence.reader().map_while(Result::ok));
        entries
            .map(|it| Accusation { accused: it.record.accused(), kind: it.record.kind().into() })
            .collect()
    }

    async fn consensus(&mut self, validators: &[NodeName]) -> Vec<ConsensusView> {
        let nodes = validators.iter().filter_map(|name| self.validator(*name));
        nodes.map(|(node, _)| node.consensus_view(self.now())).collect()
    }

    async fn validators(
        &mut self,
        validator: NodeName,
        epoch: EpochNumber,
    ) -> Option<ValidatorsView> {
        let query = EpochQuery { epoch: Some(epoch), height: None };
        self.validator(validator)?.0.validators_view(query).ok()
    }

    fn sign_as_operator(&self, change: Change) -> Result<Signed<Change>, Failure> {
        let recording = &self.world.recording;
        sign_change(&recording.operator_key(), &recording.genesis, change).map_err(Failure::input)
    }

    async fn open_change(&mut self, offers: &[(NodeName, &Signed<Change>)]) -> Vec<String> {
        let refusals =
            offers.iter().filter_map(|&(name, it)| self.world.open_change(name, it.clone()));
        refusals.filter(|cause| !cause.is_untimely()).map(|cause| cause.to_string()).collect()
    }

    async fn submit(
        &mut self,
        proposer: NodeName,
        body: &Json,
        seal: bool,
    ) -> Result<Submission, Failure> {
        self.nonce -= 1;
        let silent = || Failure::no_verdict(format!("{proposer} did not answer"));
        let host = self.running(proposer).ok_or_else(silent)?;
        let intake = Intake::at(&host.identity, host.node.decided());
        let (chain, nonce) = ((intake.app, &*self.world.recording.genesis), self.nonce);
        let randomness = *Hash::of("amp/simulation/seal", &(intake.chain, nonce)).as_bytes();
        let composed = match seal {
            true => compose_sealed(chain, body, intake.decided, (nonce, randomness))
                .map(|(sealed, content)| (sealed, Some(content))),
            false => intake.compose(body, nonce).map(|it| (it, None)),
        };
        let (transaction, content) = match composed {
            Ok(composed) => composed,
            Err(cause @ IntakeError::NoHeight) => return Ok(Submission::Busy(cause.to_string())),
            Err(cause) => return Err(Failure::input(cause)),
        };
        let (hash, batch) = (transaction.hash(), vec![transaction]);
        intake.check(&batch).map_err(Failure::input)?;
        Ok(match self.world.submit(proposer, batch) {
            true => Submission::Accepted { hash, content },
            false => Submission::Busy(Full.to_string()),
        })
    }

    async fn height_of(&mut self, validator: NodeName, transaction: Hash) -> Option<Height> {
        self.validator(validator)?.0.store().finalized_at(&transaction).ok()?
    }

    async fn block(&mut self, validator: NodeName, height: Height) -> Option<FinalizedBlock> {
        let store = self.validator(validator)?.0.store();
        let entry = store.read_block(height).ok()??;
        let txs = entry.record.receipts.iter().map(|it| TxView::new(it, &entry.record)).collect();
        let payloads = entry.record.payloads.iter().filter_map(|id| store.read_payload(id).ok()?);
        let proposers = payloads.map(|it| (it.id(), it.header.proposer.into())).collect();
        Some(FinalizedBlock { time: entry.time, txs, proposers })
    }

    async fn account(&mut self, validator: NodeName, name: &str) -> Result<Option<Json>, Failure> {
        let silent = || Failure::no_verdict(format!("{validator} did not answer"));
        Ok(self.validator(validator).ok_or_else(silent)?.1.account(name))
    }

    async fn take_samples(&mut self) -> Result<Samples, Failure> {
        Ok(std::mem::take(&mut self.generator.samples))
    }

    fn app(&self) -> Arc<dyn Application> {
        self.world.recording.app.clone()
    }

    fn set_load(&mut self, target: Target) {
        self.target = target;
    }

    async fn wipe(&mut self, validator: NodeName) -> Result<(), Failure> {
        let (now, recording) = (self.world.now, &mut self.world.recording);
        recording.trace(now, validator, format_args!("is wiped"));
        store::wipe(&recording.disk(validator), now).map_err(Failure::no_verdict)
    }

    async fn running_logs(&mut self) -> Result<AuditInput, Failure> {
        let mut logs = self.world.recording.audit_input();
        for (proposer, last) in &self.acknowledged {
            logs.journal.acknowledged.entry(*proposer).or_default().insert(last.hash());
        }
        Ok(logs)
    }

    fn store_checkpoint(&mut self, checkpoint: &Checkpoint, _: Height) -> Result<(), Failure> {
        self.world.recording.checkpoint = Some(checkpoint.clone());
        Ok(())
    }

    fn has_virtual_clock(&self) -> bool {
        true
    }

    async fn shut_down(&mut self) -> Result<(), Failure> {
        self.world.hosts.clear();
        self.world.recording.save()
    }

    async fn collect_logs(&mut self) -> Result<AuditInput, Failure> {
        Ok(self.world.recording.audit_input())
    }
}

#[cfg(test)]
mod crash_tests;
