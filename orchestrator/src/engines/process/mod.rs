//! The engine that runs each node as an OS process on this machine.

mod child;
mod deployment;
mod load_sender;
mod ports;
mod program;
mod status_poller;

use std::{collections::BTreeMap, time::Duration};

use amp::app::Application;
use amp::{
    crypto::{Hash, PublicKey, Signed},
    effect::Time,
    types::{Change, EpochNumber, Height, NodeName, Tuning},
};
use amp_nodes::{
    faults::{Crash, FaultStatus, Faults},
    home::{self, Config},
    node::{ConsensusView, Status, ValidatorsView},
    process::Clock,
};
use async_trait::async_trait;
use futures_util::future::join_all;
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::Value;
use std::sync::Arc;

use self::{child::Child, load_sender::LoadSender, status_poller::StatusPoller};
use super::{
    client::{CallError, Client, call_process},
    queries, running_clock,
};
use crate::{
    audit::{AuditInput, Checkpoint},
    failure::Failure,
    rundir::{
        disk_use::DiskUse,
        journal::{Entry, Event},
    },
    scripts::engine::{
        Accusation, Engine, EngineKind, Exit, FinalizedBlock, NodeCommand, Submission,
    },
    spec::{
        Apps, app_of,
        keys::sign_change,
        load::{Generator, Samples, Target},
    },
};

#[cfg(test)]
pub use child::LOG_BYTES;
pub use deployment::Deployment;
pub use program::Program;

pub const KIND: EngineKind = EngineKind {
    name: "process",
    about: "Each node is an OS process",
    has_virtual_clock: false,
    create: |testnet, dir, apps| {
        let deployment = Deployment::prepare(dir, false, |_| Ok(testnet.clone()))?;
        Ok(Box::new(ProcessEngine::new(deployment, apps)?))
    },
};

/// How long a node gets to stop by itself before it is killed.
const STOP_TIME: Duration = Duration::from_secs(5);

pub struct ProcessEngine {
    deployment: Deployment,
    apps: Apps,
    app: Arc<dyn Application>,
    program: &'static Program,
    client: Client,
    poller: StatusPoller,
    children: BTreeMap<NodeName, Child>,
    /// Nodes that someone else started in our homes. We never signal those.
    adopted: Vec<NodeName>,
    /// Ends that have been seen and not yet reported.
    exits: Vec<(NodeName, Exit)>,
    /// Faults for nodes that someone else has stopped with a signal, to be sent when they wake.
    owed_faults: BTreeMap<NodeName, Faults>,
    load_sender: LoadSender,
    /// Whether a step has changed the settings that the homes were written with.
    is_retuned: bool,
    log_clock: Clock,
}

impl ProcessEngine {
    /// Must be used on the main thread: on Linux, a child dies with the thread that started it.
    pub fn new(mut deployment: Deployment, apps: &Apps) -> Result<Self, Failure> {
        let app = app_of(apps, &deployment.genesis)?;
        let log_clock = Clock::start();
        let nonce = log_clock.now().as_nanos() as u64;
        let (chain, block_time) =
            (deployment.genesis.chain_id, deployment.testnet.tuning.block_time);
        let generator = Generator::new(
            app.clone(),
            &deployment.genesis,
            block_time,
            nonce,
            running_clock::now(),
        );
        let client = Client::new(deployment.token.clone())?;
        deployment.cluster.orchestrator.pid = Some(std::process::id());
        Ok(Self {
            program: Program::current().map_err(Failure::no_verdict)?,
            poller: StatusPoller::new(client.clone(), chain),
            owed_faults: BTreeMap::new(),
            load_sender: LoadSender::start(generator, client.clone()),
            apps: apps.clone(),
            app,
            children: BTreeMap::new(),
            adopted: Vec::new(),
            exits: Vec::new(),
            is_retuned: false,
            log_clock,
            client,
            deployment,
        })
    }

    fn is_alive(&self, name: NodeName) -> bool {
        self.children.contains_key(&name) || self.deployment.dir.home(name).is_running()
    }

    fn set_pid(&mut self, name: NodeName, pid: Option<u32>) {
        self.deployment
            .cluster
            .nodes
            .iter_mut()
            .filter(|node| node.name == name)
            .for_each(|node| node.pid = pid);
    }

    /// Journals what only this engine can see.
    fn record_event(&mut self, event: Event) -> Result<(), Failure> {
        let height = self.load_sender.target.borrow().0.height;
        self.record(Entry::new(self.log_time().as_millis() as u64, height, event))
    }

    async fn put_faults(
        &self,
        name: NodeName,
        faults: &Faults,
    ) -> Result<Result<Vec<FaultStatus>, CallError>, Failure> {
        let node = self.deployment.cluster.node(name)?;
        let request = self.client.authorized(Method::PUT, &node.http, "/control/faults", faults);
        Ok(call_process(request, node.pid).await)
    }

    /// Asks every node to stop, and gives them some time to.
    async fn stop_nodes(&mut self, names: &[NodeName]) -> Result<(), Failure> {
        self.deployment.claim.check()?;
        let mut outcome: Result<(), Failure> = Ok(());
        for name in names {
            if self.is_alive(*name) {
                outcome = outcome.and(self.command(*name, NodeCommand::Stop).await);
            }
        }
        let end = self.now() + STOP_TIME;
        while names.iter().any(|name| self.is_alive(*name)) && self.now() < end {
            for (node, Exit { cause, was_killed }) in self.exits().await? {
                if !was_killed {
                    self.record_event(Event::Died { node, cause, was_killed })?;
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        outcome
    }

    async fn post(
        &self,
        name: NodeName,
        path: &str,
        body: &impl serde::Serialize,
    ) -> Result<(), Failure> {
        let node = self.deployment.cluster.node(name)?;
        let request = self.client.authorized(Method::POST, &node.http, path, body);
        match call_process::<Value>(request, node.pid).await {
            // The node may end before it answers, as most of these commands tell it to. The
            // controller waits to see it end.
            Ok(_) | Err(CallError::Unanswered { .. }) => Ok(()),
            Err(refusal) => Err(Failure::no_verdict(format!("{name}: {refusal}"))),
        }
    }
}

fn cannot_start(name: NodeName, cause: impl std::fmt::Display) -> Failure {
    Failure::no_verdict(format!("cannot start {name}: {cause}"))
}

#[async_trait(?Send)]
impl Engine for ProcessEngine {
    fn now(&self) -> Time {
        running_clock::now()
    }

    fn log_time(&self) -> Time {
        self.log_clock.now()
    }

    async fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        tokio::time::sleep(duration).await;
        Ok(())
    }

    fn record(&mut self, entry: Entry) -> Result<(), Failure> {
        self.deployment.record(&entry)
    }

    async fn public_key(&mut self, name: NodeName) -> Result<PublicKey, Failure> {
        self.deployment.add(name)?;
        Ok(self.deployment.dir.home(name).key()?.public())
    }

    async fn check_can_start(&mut self, names: &[NodeName]) -> Result<(), Failure> {
        self.deployment.claim.check()?;
        names.iter().try_for_each(|name| {
            self.program.check().map_err(|cause| cannot_start(*name, cause))?;
            self.deployment.check_home(*name, &self.apps).map_err(|it| cannot_start(*name, it))
        })
    }

    async fn start(
        &mut self,
        nodes: &[(NodeName, Faults)],
        tuning: &Tuning,
    ) -> Result<(), Failure> {
        self.check_can_start(&nodes.iter().map(|(name, _)| *name).collect::<Vec<_>>()).await?;
        // A home is otherwise left as it is, with whatever its user has changed in it.
        self.is_retuned |= *tuning != self.deployment.testnet.tuning;
        for (name, faults) in nodes {
            self.deployment.add(*name)?;
            self.deployment.claim.write(|dir| {
                let home = dir.home(*name);
                if home.faults()? != *faults {
                    home.write_faults(faults)?;
                }
                if self.is_retuned {
                    let config = Config { tuning: tuning.clone(), ..home.config()? };
                    home::write_json(&home.0.join(home::CONFIG), &config)?;
                }
                Ok(())
            })?;
        }
        for (name, _) in nodes {
            let home = self.deployment.claim.canonical().home(*name);
            let child = Child::spawn(self.program, &home, &self.deployment.testnet.log_format);
            let child = child.map_err(|cause| cannot_start(*name, cause))?;
            self.set_pid(*name, child.pid());
            self.children.insert(*name, child);
        }
        self.deployment.write_cluster_file()
    }

    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure> {
        self.poller.expect_answer(name);
        let signal = match (command, self.children.get(&name)) {
            (NodeCommand::Audited(audited), _) => {
                // A node that misses one prunes at the next.
                return self.post(name, "/control/audited", &audited).await.or(Ok(()));
            }
            (NodeCommand::Crash(crash), Some(_)) if crash == Crash::default() => Signal::SIGKILL,
            (NodeCommand::Crash(crash), _) => {
                return self.post(name, "/control/crash", &crash).await;
            }
            (NodeCommand::Disk(fault), _) => return self.post(name, "/control/disk", &fault).await,
            (NodeCommand::Stop, None) => return self.post(name, "/control/stop", &()).await,
            (NodeCommand::Resume, None) => return Ok(()),
            (NodeCommand::Pause, None) => {
                return Err(Failure::no_verdict(format!(
                    "{name} was started by hand, so it is not ours to pause"
                )));
            }
            (NodeCommand::Stop, Some(child)) => {
                child.signal(Signal::SIGCONT);
                Signal::SIGTERM
            }
            (NodeCommand::Pause, Some(_)) => Signal::SIGSTOP,
            (NodeCommand::Resume, Some(_)) => Signal::SIGCONT,
        };
        self.children.get(&name).inspect(|child| child.signal(signal));
        Ok(())
    }

    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>> {
        let answers = join_all(nodes.iter().map(|(name, faults)| self.put_faults(*name, faults)));
        let answers = answers.await;
        let settle = |((name, faults), answer): (&(NodeName, Faults), Result<_, Failure>)| {
            self.owed_faults.remove(name);
            match answer? {
                Ok(finals) => Ok(finals),
                // It sends and counts nothing while it is stopped.
                Err(CallError::Stopped { .. }) => {
                    self.owed_faults.insert(*name, faults.clone());
                    Ok(self.poller.take_fault_counts(*name, faults))
                }
                Err(cause) => {
                    Err(Failure::no_verdict(format!("{name} did not take its faults: {cause}")))
                }
            }
        };
        nodes.iter().zip(answers).map(settle).collect()
    }

    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure> {
        let nodes = self.deployment.cluster.nodes.iter();
        let nodes = nodes.filter(|node| names.contains(&node.name) && self.is_alive(node.name));
        let mut statuses = self.poller.poll(nodes.collect()).await;
        // The status of a node that has just woken still shows its old faults.
        let have_woken = statuses.extract_if(.., |it| self.owed_faults.contains_key(&it.name));
        for name in have_woken.map(|status| status.name).collect::<Vec<NodeName>>() {
            if self.put_faults(name, &self.owed_faults[&name]).await?.is_ok() {
                self.owed_faults.remove(&name);
            }
        }
        for Status { name, pid, .. } in &statuses {
            if !self.children.contains_key(name)
                && self.deployment.cluster.node(*name)?.pid != Some(*pid)
            {
                self.adopted.retain(|other| other != name);
                self.adopted.push(*name);
                self.set_pid(*name, Some(*pid));
                self.deployment.write_cluster_file()?;
            }
        }
        Ok(statuses)
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        self.deployment.claim.check()?;
        while let Some((name, child)) =
            self.children.iter_mut().find_map(|(name, it)| it.has_ended().then_some((*name, it)))
        {
            self.exits.push((name, child.exit().await));
            self.children.remove(&name);
        }
        let mut exits = std::mem::take(&mut self.exits);
        for name in
            self.adopted.extract_if(.., |name| !self.deployment.dir.home(*name).is_running())
        {
            exits.push((
                name,
                Exit { cause: "ended; it had been started by hand".into(), was_killed: true },
            ));
        }
        for node in exits.iter().map(|(name, _)| *name) {
            self.set_pid(node, None);
            self.poller.forget(node);
            self.owed_faults.remove(&node);
            let transactions = self.load_sender.take_acknowledged(node);
            if !transactions.is_empty() {
                self.record_event(Event::Acknowledged { node, transactions })?;
            }
        }
        if exits.is_empty() {
            Ok(exits)
        } else {
            self.deployment.write_cluster_file().map(|()| exits)
        }
    }

    async fn accusations(&mut self, validator: NodeName) -> Vec<Accusation> {
        let Ok(node) = self.deployment.cluster.node(validator) else { return Vec::new() };
        queries::accusations(&self.client, node).await
    }

    async fn consensus(&mut self, validators: &[NodeName]) -> Vec<ConsensusView> {
        let nodes = self.deployment.cluster.nodes.iter();
        queries::consensus(&self.client, nodes.filter(|node| validators.contains(&node.name))).await
    }

    async fn validators(
        &mut self,
        validator: NodeName,
        epoch: EpochNumber,
    ) -> Option<ValidatorsView> {
        queries::validators(&self.client, self.deployment.cluster.node(validator).ok()?, epoch)
            .await
    }

    fn sign_as_operator(&self, change: Change) -> Result<Signed<Change>, Failure> {
        let Deployment { dir, genesis, .. } = &self.deployment;
        sign_change(&dir.operator_key()?, genesis, change).map_err(Failure::input)
    }

    async fn open_change(&mut self, offers: &[(NodeName, &Signed<Change>)]) -> Vec<String> {
        let calls = offers.iter().filter_map(|(name, change)| {
            Some(queries::open_change(
                &self.client,
                self.deployment.cluster.node(*name).ok()?,
                change,
            ))
        });
        join_all(calls).await.into_iter().flatten().collect()
    }

    async fn submit(
        &mut self,
        proposer: NodeName,
        body: &Value,
        seal: bool,
    ) -> Result<Submission, Failure> {
        let Deployment { cluster, genesis, .. } = &self.deployment;
        let node = cluster.node(proposer)?;
        if !seal {
            return queries::submit(&self.client, node, body).await;
        }
        let app = self.app.clone();
        queries::submit_sealed(&self.client, node, (&*app, genesis), body).await
    }

    async fn height_of(&mut self, validator: NodeName, transaction: Hash) -> Option<Height> {
        let node = self.deployment.cluster.node(validator).ok()?;
        queries::height_of(&self.client, node, transaction).await
    }

    async fn block(&mut self, validator: NodeName, height: Height) -> Option<FinalizedBlock> {
        let node = self.deployment.cluster.node(validator).ok()?;
        queries::block(&self.client, node, height).await
    }

    async fn account(&mut self, validator: NodeName, name: &str) -> Result<Option<Value>, Failure> {
        queries::account(&self.client, self.deployment.cluster.node(validator)?, name).await
    }

    fn take_samples(&mut self) -> Samples {
        self.load_sender.take_samples()
    }

    fn app(&self) -> Arc<dyn Application> {
        self.app.clone()
    }

    fn set_load(&mut self, target: Target) {
        let urls = self
            .deployment
            .cluster
            .nodes
            .iter()
            .filter(|node| target.proposers.contains(&node.name));
        let urls = urls.map(|node| (node.name, node.http.clone())).collect();
        self.load_sender.target.send_replace((target, urls));
    }

    async fn wipe(&mut self, validator: NodeName) -> Result<(), Failure> {
        self.deployment.wipe(validator, self.log_time())
    }

    async fn running_logs(&mut self) -> Result<AuditInput, Failure> {
        let mut logs = self.collect_logs().await?;
        self.load_sender.add_acknowledged(&mut logs.journal.acknowledged);
        Ok(logs)
    }

    fn store_checkpoint(&mut self, checkpoint: &Checkpoint, quiet: Height) -> Result<(), Failure> {
        self.deployment.store_checkpoint(&checkpoint.to_bytes(), quiet)
    }

    fn disk_use(&self) -> Option<DiskUse> {
        self.deployment.dir.disk_use()
    }

    async fn shut_down(&mut self) -> Result<(), Failure> {
        self.load_sender.target.send_modify(|(target, _)| target.proposers.clear());
        let names: Vec<NodeName> =
            self.deployment.cluster.nodes.iter().map(|node| node.name).collect();
        let outcome = self.stop_nodes(&names).await;
        self.children.values().for_each(|child| child.signal(Signal::SIGKILL));
        for mut child in std::mem::take(&mut self.children).into_values() {
            child.exit().await;
        }
        names.iter().for_each(|name| self.set_pid(*name, None));
        self.deployment.cluster.orchestrator.pid = None;
        self.deployment.write_cluster_file().and(outcome)
    }

    async fn collect_logs(&mut self) -> Result<AuditInput, Failure> {
        self.deployment.claim.check()?;
        AuditInput::open(&self.deployment.dir, &self.apps)
    }
}
