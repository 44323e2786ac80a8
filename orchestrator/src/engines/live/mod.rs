//! The engine for nodes that are real processes, which it talks to over HTTP. A [`Site`] says where
//! they run.

mod child;
mod deployment;
mod home_settings;
mod load_sender;
mod ports;
mod program;
pub mod rehearsal;
mod site;
mod status_poller;
mod wipe;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use amp::{
    app::Application,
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

use self::status_poller::StatusPoller;
use super::{
    client::{CallError, Client, call_process},
    queries, running_clock,
};
use crate::{
    audit::{AuditInput, Checkpoint},
    failure::Failure,
    rundir::{
        NodeEntry,
        disk_use::DiskUse,
        journal::{Entry, Event},
    },
    scripts::engine::{Accusation, Engine, Exit, FinalizedBlock, Launch, NodeCommand, Submission},
    spec::{
        Apps, app_of,
        keys::sign_change,
        load::{Samples, Target},
        placement::Placement,
    },
};

#[cfg(test)]
pub use self::child::LOG_BYTES;
pub use self::{
    child::Child,
    deployment::Deployment,
    home_settings::HomeSettings,
    load_sender::{LoadSender, Urls},
    program::Program,
    site::{Loss, Site},
    wipe::wipe_home,
};

/// How long a node gets to stop by itself before it is killed.
const STOP_TIME: Duration = Duration::from_secs(5);
/// How often one poll is made before nodes that keep being cut off end the run.
const POLL_ATTEMPTS: usize = 20;

pub struct LiveEngine {
    /// It goes first, while the run directory is still claimed.
    site: Box<dyn Site>,
    deployment: Deployment,
    apps: Apps,
    app: Arc<dyn Application>,
    placement: Placement,
    client: Client,
    poller: StatusPoller,
    /// Nodes that someone else started in our homes. We never signal those.
    adopted: Vec<NodeName>,
    /// Ends that have been seen and not yet reported.
    exits: Vec<(NodeName, Exit)>,
    /// Faults for nodes that someone else has stopped with a signal, to be sent when they wake.
    owed_faults: BTreeMap<NodeName, Faults>,
    /// The chain's height when the load was last set.
    height: Height,
    /// Whether a step has changed the settings that the homes were written with.
    is_retuned: bool,
    log_clock: Clock,
}

impl LiveEngine {
    pub fn new(
        mut deployment: Deployment,
        apps: &Apps,
        placement: &Placement,
        site: Box<dyn Site>,
    ) -> Result<Self, Failure> {
        let client = Client::new(deployment.token.clone())?;
        deployment.cluster.orchestrator.pid = Some(std::process::id());
        Ok(Self {
            app: app_of(apps, &deployment.genesis)?,
            poller: StatusPoller::new(client.clone(), deployment.genesis.chain_id),
            owed_faults: BTreeMap::new(),
            apps: apps.clone(),
            placement: placement.clone(),
            adopted: Vec::new(),
            exits: Vec::new(),
            height: 0,
            is_retuned: false,
            log_clock: Clock::start(),
            site,
            client,
            deployment,
        })
    }

    fn is_alive(&self, name: NodeName) -> bool {
        self.site.runs(name) || self.deployment.dir.home(name).is_running()
    }

    fn edit_entry(&mut self, name: NodeName, edit: impl FnMut(&mut NodeEntry)) {
        self.deployment.cluster.nodes.iter_mut().filter(|node| node.name == name).for_each(edit);
    }

    fn set_pid(&mut self, name: NodeName, pid: Option<u32>) {
        self.edit_entry(name, |node| node.pid = pid);
    }

    /// Journals what only this engine can see.
    fn record_event(&mut self, event: Event) -> Result<(), Failure> {
        self.record(Entry::new(self.log_time().as_millis() as u64, self.height, event))
    }

    /// Journals what the site has newly lost, and returns the first cause.
    fn record_losses(&mut self) -> Result<Option<String>, Failure> {
        let losses = self.site.take_losses();
        let first = losses.first().map(|loss| loss.cause.clone());
        for Loss { node, cause } in losses {
            self.record_event(Event::Lost { node, cause })?;
        }
        Ok(first)
    }

    fn fail_if_any_lost(&mut self) -> Result<(), Failure> {
        self.record_losses()?.map_or(Ok(()), |cause| Err(Failure::NoVerdict(cause)))
    }

    /// A node's silence must be its own, or an expectation could fail for a fault in the way to it.
    async fn poll(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure> {
        let asked: Vec<NodeName> = names.iter().copied().filter(|it| self.is_alive(*it)).collect();
        for _ in 0..POLL_ATTEMPTS {
            let nodes = self.deployment.cluster.nodes.iter();
            let statuses =
                self.poller.poll(nodes.filter(|it| asked.contains(&it.name)).collect()).await;
            let answered: Vec<NodeName> = statuses.iter().map(|status| status.name).collect();
            let was_cut_off = self.site.was_cut_off(&asked, &answered).await;
            self.fail_if_any_lost()?;
            if !was_cut_off {
                return Ok(statuses);
            }
            asked.iter().for_each(|name| self.poller.expect_answer(*name));
        }
        Err(Failure::no_verdict(
            "the streams to the nodes break too often for a poll to get through",
        ))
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

pub fn cannot_start(name: NodeName, cause: impl std::fmt::Display) -> Failure {
    Failure::no_verdict(format!("cannot start {name}: {cause}"))
}

#[async_trait(?Send)]
impl Engine for LiveEngine {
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

    async fn check_can_start(&mut self, nodes: &[Launch]) -> Result<(), Failure> {
        self.deployment.claim.check()?;
        for Launch { name, release, .. } in nodes {
            self.placement.require(release)?;
            self.deployment.add(*name)?;
            self.deployment.check_home(*name, &self.apps).map_err(|it| cannot_start(*name, it))?;
        }
        self.site.check(&self.deployment, nodes).await
    }

    async fn start(&mut self, nodes: &[Launch], tuning: &Tuning) -> Result<(), Failure> {
        self.check_can_start(nodes).await?;
        // A home is otherwise left as it is, with whatever its user has changed in it.
        self.is_retuned |= *tuning != self.deployment.testnet.tuning;
        for Launch { name, faults, .. } in nodes {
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
        let started = self.site.start(&self.deployment, nodes).await;
        for Launch { name, release, .. } in nodes {
            if self.site.runs(*name) {
                let (pid, pod) = (self.site.pid(*name), self.site.pod(*name));
                self.edit_entry(*name, |it| {
                    (it.pid, it.pod, it.release) = (pid, pod.clone(), release.clone())
                });
            }
        }
        started.and(self.deployment.write_cluster_file())
    }

    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure> {
        self.poller.expect_answer(name);
        let signal = match (command, self.site.runs(name)) {
            (NodeCommand::Audited(audited), _) => {
                // A node that misses one prunes at the next.
                return self.post(name, "/control/audited", &audited).await.or(Ok(()));
            }
            (NodeCommand::Crash(crash), true) if crash == Crash::default() => Signal::SIGKILL,
            (NodeCommand::Crash(crash), _) => {
                return self.post(name, "/control/crash", &crash).await;
            }
            (NodeCommand::Disk(fault), _) => return self.post(name, "/control/disk", &fault).await,
            (NodeCommand::Stop, false) => return self.post(name, "/control/stop", &()).await,
            (NodeCommand::Resume, false) => return Ok(()),
            (NodeCommand::Pause, false) => {
                return Err(Failure::no_verdict(format!(
                    "{name} was started by hand, so it is not ours to pause"
                )));
            }
            (NodeCommand::Stop, true) => {
                self.site.signal(name, Signal::SIGCONT).await;
                Signal::SIGTERM
            }
            (NodeCommand::Pause, true) => Signal::SIGSTOP,
            (NodeCommand::Resume, true) => Signal::SIGCONT,
        };
        self.site.signal(name, signal).await;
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
        let mut statuses = self.poll(names).await?;
        // The status of a node that has just woken still shows its old faults.
        let have_woken = statuses.extract_if(.., |it| self.owed_faults.contains_key(&it.name));
        for name in have_woken.map(|status| status.name).collect::<Vec<NodeName>>() {
            if self.put_faults(name, &self.owed_faults[&name]).await?.is_ok() {
                self.owed_faults.remove(&name);
            }
        }
        for Status { name, pid, .. } in &statuses {
            if !self.site.runs(*name) && self.deployment.cluster.node(*name)?.pid != Some(*pid) {
                self.adopted.retain(|other| other != name);
                self.adopted.push(*name);
                self.set_pid(*name, Some(*pid));
                self.deployment.write_cluster_file()?;
            }
        }
        Ok(statuses)
    }

    async fn interruptions(&mut self) -> Result<u64, Failure> {
        let count = self.site.interruptions().await;
        self.fail_if_any_lost().map(|()| count)
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        self.deployment.claim.check()?;
        let ended = self.site.exits().await?;
        self.exits.extend(ended);
        for name in
            self.adopted.extract_if(.., |name| !self.deployment.dir.home(*name).is_running())
        {
            self.exits.push((
                name,
                Exit { cause: "ended; it had been started by hand".into(), was_killed: true },
            ));
        }
        for node in self.exits.iter().map(|(name, _)| *name).collect::<Vec<NodeName>>() {
            self.set_pid(node, None);
            self.poller.forget(node);
            self.owed_faults.remove(&node);
            let transactions = self.site.take_acknowledged(node).await;
            if !transactions.is_empty() {
                self.record_event(Event::Acknowledged { node, transactions })?;
            }
        }
        let exits = std::mem::take(&mut self.exits);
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

    async fn take_samples(&mut self) -> Result<Samples, Failure> {
        self.site.take_samples().await
    }

    fn app(&self) -> Arc<dyn Application> {
        self.app.clone()
    }

    fn set_load(&mut self, target: Target) {
        self.height = target.height;
        self.site.set_load(&self.deployment, target);
    }

    async fn wipe(&mut self, validator: NodeName) -> Result<(), Failure> {
        self.site.wipe(&self.deployment, validator).await
    }

    async fn running_logs(&mut self) -> Result<AuditInput, Failure> {
        // These are checked before the logs are pruned past them, and the logs must be no older.
        let acknowledged = self.site.acknowledged().await;
        let fetched = self.site.fetch_logs().await;
        self.fail_if_any_lost().and(fetched)?;
        let mut logs = self.collect_logs().await?;
        for (proposer, latest) in acknowledged {
            logs.journal.acknowledged.entry(proposer).or_default().extend(latest);
        }
        Ok(logs)
    }

    fn store_checkpoint(&mut self, checkpoint: &Checkpoint, quiet: Height) -> Result<(), Failure> {
        self.deployment.store_checkpoint(&checkpoint.to_bytes(), quiet)
    }

    fn disk_use(&self) -> Option<DiskUse> {
        self.deployment.dir.disk_use()
    }

    async fn shut_down(&mut self) -> Result<(), Failure> {
        self.set_load(Target { height: self.height, ..Target::IDLE });
        let names: Vec<NodeName> =
            self.deployment.cluster.nodes.iter().map(|node| node.name).collect();
        let stopped = self.stop_nodes(&names).await;
        let ended = self.site.end_nodes().await;
        let saved = ended.and(self.record_losses().map(drop));
        // The site keeps logs that could not be saved, unless there is no directory to save them in.
        let outcome = match saved {
            Err(failure) if self.deployment.claim.check().is_ok() => Err(failure.and(&format!(
                "the pods are kept, and {} tries again",
                self.deployment.dir.command("down")
            ))),
            saved => stopped.and(saved).and(self.site.vacate().await),
        };
        self.deployment.cluster.nodes.iter_mut().for_each(|it| (it.pid, it.pod) = (None, None));
        self.deployment.cluster.orchestrator.pid = None;
        self.deployment.write_cluster_file().and(outcome)
    }

    async fn collect_logs(&mut self) -> Result<AuditInput, Failure> {
        self.deployment.claim.check()?;
        AuditInput::open(&self.deployment.dir, &self.apps)
    }
}
