//! The engine that runs each node as an OS process on this machine.

mod child;
mod deployment;
mod load_sender;
mod ports;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use amp::{
    crypto::PublicKey,
    effect::Time,
    types::{NodeName, Tuning},
};
use amp_nodes::{
    faults::{Crash, FaultStatus, Faults},
    home,
    home::Config,
    node::Status,
};
use async_trait::async_trait;
#[cfg(test)]
pub use child::LOG_BYTES;
pub use deployment::Site;
use futures_util::future::join_all;
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::Value;

use self::{child::Child, load_sender::Pump};
use super::client::{CallError, Client, call};
use crate::{
    failure::Failure,
    rundir::journal::{Entry, Event},
    scripts::engine::{Accusation, Engine, Exit, Order},
    spec::{
        Apps,
        load::{Generator, Target},
    },
};

/// How long a node gets to stop by itself before it is killed.
const STOP_TIME: Duration = Duration::from_secs(5);

pub struct Processes {
    site: Site,
    program: PathBuf,
    client: Client,
    children: BTreeMap<NodeName, Child>,
    /// Nodes that someone else started in our homes. We never signal those.
    adopted: Vec<NodeName>,
    /// Ends that have been seen and not yet reported.
    exits: Vec<(NodeName, Exit)>,
    pump: Pump,
    /// Whether a step has changed the settings that the homes were written with.
    is_retuned: bool,
    /// The wall clock at the start, and the same moment on the clock that never goes back.
    epoch: (Time, Instant),
}

impl Processes {
    /// Must be used on the main thread: on Linux, a child dies with the thread that started it.
    pub fn new(mut site: Site, apps: &Apps) -> Result<Self, Failure> {
        let app = crate::spec::app_named(apps, &site.genesis.app)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (chain, block_time) = (site.genesis.chain_id, site.testnet.tuning.block_time);
        let generator = Generator::new(app, chain, block_time, now.as_nanos() as u64, Time::ZERO);
        let client = Client::new(site.token.clone())?;
        site.cluster.orchestrator.pid = Some(std::process::id());
        Ok(Self {
            program: std::env::current_exe().map_err(Failure::no_verdict)?,
            pump: Pump::start(generator, client.clone()),
            children: BTreeMap::new(),
            adopted: Vec::new(),
            exits: Vec::new(),
            is_retuned: false,
            epoch: (now, Instant::now()),
            client,
            site,
        })
    }

    fn is_alive(&self, name: NodeName) -> bool {
        self.children.contains_key(&name) || self.site.dir.home(name).is_running()
    }

    fn set_pid(&mut self, name: NodeName, pid: Option<u32>) {
        self.site
            .cluster
            .nodes
            .iter_mut()
            .filter(|node| node.name == name)
            .for_each(|node| node.pid = pid);
    }

    /// Journals what only this engine can see.
    fn witness(&mut self, event: Event) -> Result<(), Failure> {
        let height = self.pump.aim.borrow().0.height;
        self.record(Entry::new(self.now().as_millis() as u64, height, event))
    }

    fn publish(&self) -> Result<(), Failure> {
        Ok(self.site.dir.write_cluster(&self.site.cluster)?)
    }

    async fn post(
        &self,
        name: NodeName,
        path: &str,
        body: &impl serde::Serialize,
    ) -> Result<(), Failure> {
        let request =
            self.client.authorized(Method::POST, &self.site.cluster.node(name)?.http, path, body);
        match call::<Value>(request).await {
            // The orders that come this way end the node, and it may go before it answers. The
            // director waits to see it end.
            Ok(_) | Err(CallError::Unanswered { .. }) => Ok(()),
            Err(refusal) => Err(Failure::no_verdict(format!("{name}: {refusal}"))),
        }
    }
}

#[async_trait(?Send)]
impl Engine for Processes {
    fn now(&self) -> Time {
        self.epoch.0 + self.epoch.1.elapsed()
    }

    async fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        tokio::time::sleep(duration).await;
        Ok(())
    }

    fn record(&mut self, entry: Entry) -> Result<(), Failure> {
        Ok(self.site.journal.append(&entry)?)
    }

    fn key(&mut self, name: NodeName) -> Result<PublicKey, Failure> {
        self.site.add(name)?;
        Ok(self.site.dir.home(name).key()?.public())
    }

    fn start(&mut self, nodes: &[(NodeName, Faults)], tuning: &Tuning) -> Result<(), Failure> {
        for (name, faults) in nodes {
            self.site.add(*name)?;
            let home = self.site.dir.home(*name);
            if home.faults()? != *faults {
                home.write_faults(faults)?;
            }
            // A home is otherwise left as it is, with whatever its user has changed in it.
            self.is_retuned |= *tuning != self.site.testnet.tuning;
            if self.is_retuned {
                let config = Config { tuning: tuning.clone(), ..home.config()? };
                home::write_json(&home.0.join(home::CONFIG), &config)?;
            }
            let child = Child::spawn(&self.program, &home, &self.site.testnet.log_format);
            let child = child
                .map_err(|cause| Failure::no_verdict(format!("cannot start {name}: {cause}")))?;
            self.set_pid(*name, child.pid());
            self.children.insert(*name, child);
        }
        self.publish()
    }

    async fn order(&mut self, name: NodeName, order: Order) -> Result<(), Failure> {
        let signal = match (order, self.children.get(&name)) {
            (Order::Crash(crash), Some(_)) if crash == Crash::default() => Signal::SIGKILL,
            (Order::Crash(crash), _) => return self.post(name, "/control/crash", &crash).await,
            (Order::Disk(fault), _) => return self.post(name, "/control/disk", &fault).await,
            (Order::Stop, None) => return self.post(name, "/control/stop", &()).await,
            (Order::Resume, None) => return Ok(()),
            (Order::Pause, None) => {
                return Err(Failure::no_verdict(format!(
                    "{name} was started by hand, so it is not ours to pause"
                )));
            }
            (Order::Stop, Some(child)) => {
                child.signal(Signal::SIGCONT);
                Signal::SIGTERM
            }
            (Order::Pause, Some(_)) => Signal::SIGSTOP,
            (Order::Resume, Some(_)) => Signal::SIGCONT,
        };
        self.children.get(&name).inspect(|child| child.signal(signal));
        Ok(())
    }

    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>> {
        let put = async |(name, faults): &(NodeName, Faults)| {
            let request = self.client.authorized(
                Method::PUT,
                &self.site.cluster.node(*name)?.http,
                "/control/faults",
                faults,
            );
            call(request).await.map_err(|cause| {
                Failure::no_verdict(format!("{name} did not take its faults: {cause}"))
            })
        };
        join_all(nodes.iter().map(put)).await
    }

    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure> {
        let cluster = &self.site.cluster;
        let nodes = cluster
            .nodes
            .iter()
            .filter(|node| names.contains(&node.name) && self.is_alive(node.name));
        let statuses =
            join_all(nodes.map(|node| self.client.status(node, &cluster.chain_id))).await;
        let statuses: Vec<Status> = statuses.into_iter().flatten().collect();
        for Status { name, pid, .. } in &statuses {
            if !self.children.contains_key(name) && self.site.cluster.node(*name)?.pid != Some(*pid)
            {
                self.adopted.retain(|other| other != name);
                self.adopted.push(*name);
                self.set_pid(*name, Some(*pid));
                self.publish()?;
            }
        }
        Ok(statuses)
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        while let Some((name, child)) =
            self.children.iter_mut().find_map(|(name, it)| it.has_ended().then_some((*name, it)))
        {
            self.exits.push((name, child.exit().await));
            self.children.remove(&name);
        }
        let mut exits = std::mem::take(&mut self.exits);
        for name in self.adopted.extract_if(.., |name| !self.site.dir.home(*name).is_running()) {
            exits.push((
                name,
                Exit { cause: "ended; it had been started by hand".into(), was_killed: true },
            ));
        }
        for node in exits.iter().map(|(name, _)| *name) {
            self.set_pid(node, None);
            let transactions = self.pump.take_receipts(node);
            if !transactions.is_empty() {
                self.witness(Event::Acknowledged { node, transactions })?;
            }
        }
        if exits.is_empty() { Ok(exits) } else { self.publish().map(|()| exits) }
    }

    async fn accusations(&mut self, validator: NodeName) -> Vec<Accusation> {
        let Ok(node) = self.site.cluster.node(validator) else { return Vec::new() };
        self.client.get(&node.http, "/evidence").await.unwrap_or_default()
    }

    fn aim_load(&mut self, target: Target) {
        let urls =
            self.site.cluster.nodes.iter().filter(|node| target.proposers.contains(&node.name));
        let urls = urls.map(|node| (node.name, node.http.clone())).collect();
        self.pump.aim.send_replace((target, urls));
    }

    async fn shut_down(&mut self) -> Result<(), Failure> {
        self.pump.aim.send_modify(|(target, _)| target.proposers.clear());
        let names: Vec<NodeName> = self.site.cluster.nodes.iter().map(|node| node.name).collect();
        let mut outcome: Result<(), Failure> = Ok(());
        for name in &names {
            if self.is_alive(*name) {
                outcome = outcome.and(self.order(*name, Order::Stop).await);
            }
        }
        let began = Instant::now();
        while names.iter().any(|name| self.is_alive(*name)) && began.elapsed() < STOP_TIME {
            for (node, Exit { cause, was_killed }) in self.exits().await? {
                if !was_killed {
                    self.witness(Event::Died { node, cause, was_killed })?;
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        for mut child in std::mem::take(&mut self.children).into_values() {
            child.signal(Signal::SIGKILL);
            child.exit().await;
        }
        names.iter().for_each(|name| self.set_pid(*name, None));
        self.site.cluster.orchestrator.pid = None;
        self.publish().and(outcome)
    }
}
