//! A Kubernetes namespace, as a place for nodes to run.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    rc::Rc,
    time::Duration,
};

use amp::{crypto::Hash, types::NodeName};
use amp_nodes::{home::FileError, store::disk::pinned::PinnedDirectory};
use async_trait::async_trait;
use futures_util::future::{join_all, try_join_all};
use nix::sys::signal::Signal;
use tokio::task::JoinSet;

use super::{
    fleet::Fleet,
    layout::{self, HTTP_PORT},
    manifest::Tenant,
    mirror::Mirror,
    remains,
    remote_load::RemoteLoad,
    stand_in::StandIn,
    wire::{NodeStart, Request},
};
use crate::{
    engines::{
        live::{Deployment, HomeSettings, Loss, Site, rehearsal},
        running_clock,
    },
    failure::Failure,
    rundir::{self, Claim, pods::PodRecord},
    scripts::engine::{Exit, Launch},
    spec::{
        load::{Samples, Target},
        placement::Placement,
    },
};

/// The rest between copies of the logs, while people watch.
const MIRROR_INTERVAL: Duration = Duration::from_millis(500);

pub struct Pods {
    placement: Placement,
    claim: Rc<Claim>,
    record: PodRecord,
    /// Whether the record has been written, so that there may be pods.
    has_begun: bool,
    fleet: Fleet,
    mirror: Rc<Mirror>,
    mirroring: JoinSet<()>,
    running: BTreeMap<NodeName, StandIn>,
    /// The homes whose originals are in pods. These keep anyone from starting a node in the copy.
    held_homes: Vec<PinnedDirectory>,
    /// Ends that have been seen and not yet reported.
    exits: Vec<(NodeName, Exit)>,
    load: Option<RemoteLoad>,
    /// The nodes whose logs could not be fetched at the end.
    unfetched: Vec<Loss>,
    /// Each pod whose loss has been reported, with the node whose logs were said to be lost.
    reported: BTreeSet<(Tenant, Option<NodeName>)>,
}

impl Pods {
    /// Unless the run `is_watched`, logs are copied only when they are needed.
    pub fn new(
        deployment: &Deployment,
        placement: &Placement,
        is_watched: bool,
    ) -> Result<Self, Failure> {
        let (record, claim) =
            (PodRecord::new(placement.namespace.clone())?, deployment.claim.clone());
        let (mirror, mut mirroring) = (Rc::new(Mirror::new(claim.clone())), JoinSet::new());
        if is_watched {
            let mirror = mirror.clone();
            mirroring.spawn_local(async move {
                loop {
                    // What fails here fails again for the running audit, which reports it.
                    let _ = mirror.update().await;
                    running_clock::sleep(MIRROR_INTERVAL).await;
                }
            });
        }
        Ok(Self {
            placement: placement.clone(),
            fleet: Fleet::new(&record),
            has_begun: false,
            running: BTreeMap::new(),
            held_homes: Vec::new(),
            exits: Vec::new(),
            load: None,
            unfetched: Vec::new(),
            reported: BTreeSet::new(),
            claim,
            record,
            mirror,
            mirroring,
        })
    }

    fn write_record(&self) -> Result<(), Failure> {
        self.claim.write(|dir| dir.write_pods(&self.record))
    }

    /// The peers that these nodes dial get pods too, even if they are down, since they need addresses.
    async fn provide(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure> {
        if !self.has_begun {
            self.write_record()?;
            self.has_begun = true;
        }
        let mut names: BTreeSet<NodeName> =
            (0..deployment.testnet.proposers).map(NodeName::proposer).collect();
        for node in nodes {
            let peers = deployment.dir.home(node.name).config()?.dial;
            names.extend(peers.iter().map(|peer| peer.name).chain([node.name]));
        }
        let tenants: Vec<Tenant> = names.into_iter().map(Some).chain([None]).collect();
        self.fleet.provide(&tenants, &self.placement).await?;
        if self.load.is_none() {
            self.load = Some(RemoteLoad::start(self.fleet.pod(None)?.clone(), deployment).await?);
        }
        Ok(())
    }

    /// Moves the homes of those that have not run in their pods yet.
    async fn move_in(&mut self, nodes: &[Launch]) -> Result<(), Failure> {
        let mut new: Vec<NodeName> = nodes.iter().map(|node| node.name).collect();
        new.retain(|name| !self.mirror.follows(*name));
        if new.is_empty() {
            return Ok(());
        }
        let upload =
            async |name: &NodeName| self.mirror.upload(*name, self.fleet.pod(Some(*name))?).await;
        try_join_all(new.iter().map(upload)).await?;
        for name in new {
            let home = self.claim.canonical().home(name).0;
            let held =
                PinnedDirectory::open(&home).map_err(|cause| FileError::new(&home, cause))?;
            self.held_homes.extend(held.try_lock().then_some(held));
            self.mirror.follow(name, self.fleet.pod(Some(name))?.clone());
            self.record.holders.insert(name);
        }
        self.write_record()
    }

    fn node_start(
        &self,
        deployment: &Deployment,
        node: &Launch,
    ) -> Result<Box<NodeStart>, Failure> {
        let mut settings = HomeSettings::read(&deployment.dir.home(node.name), &node.faults)?;
        let ip_of = |name: NodeName| self.fleet.pod(Some(name)).map(|pod| pod.ip);
        layout::move_to_pods(
            &mut settings.config,
            (deployment.genesis.format, &node.release),
            ip_of,
        )?;
        let log_format = deployment.testnet.log_format.clone();
        Ok(Box::new(NodeStart { settings, release: node.release.clone(), log_format }))
    }
}

#[async_trait(?Send)]
impl Site for Pods {
    async fn check(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure> {
        self.provide(deployment, nodes).await?;
        let rehearse = async |node: &Launch| {
            let pod = self.fleet.pod(Some(node.name))?;
            let mut channel =
                pod.open(&Request::Rehearse(self.node_start(deployment, node)?)).await?;
            let rehearsed = pod.hear::<()>(&mut channel).await?;
            rehearsed.map_err(|cause| rehearsal::refusal(node, deployment.genesis.format, &cause))
        };
        try_join_all(nodes.iter().filter(|it| !it.release.is_this()).map(rehearse)).await.map(drop)
    }

    async fn start(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure> {
        self.move_in(nodes).await?;
        let start = async |node: &Launch| {
            let request = Request::Start(self.node_start(deployment, node)?);
            self.mirror.note_start(node.name);
            StandIn::start(deployment, node.name, self.fleet.pod(Some(node.name))?, &request).await
        };
        let mut outcome: Result<(), Failure> = Ok(());
        for (started, node) in join_all(nodes.iter().map(start)).await.into_iter().zip(nodes) {
            outcome = outcome.and(started.map(|it| drop(self.running.insert(node.name, it))));
        }
        outcome
    }

    fn runs(&self, name: NodeName) -> bool {
        self.running.contains_key(&name)
    }

    fn pod(&self, name: NodeName) -> Option<String> {
        self.fleet.pods.get(&Some(name)).map(|pod| pod.name.clone())
    }

    async fn signal(&mut self, name: NodeName, signal: Signal) {
        if let Ok(pod) = self.fleet.pod(Some(name)) {
            // It fails only if the pod is lost, which the next poll reports.
            let _ = pod.call::<()>(&Request::Signal(signal as i32)).await;
        }
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        for (name, node) in &mut self.running {
            self.exits.extend(node.exit().map(|exit| (*name, exit)));
        }
        self.exits.iter().for_each(|(name, _)| self.mirror.note_upheaval(*name));
        // What a proposer has acknowledged is journalled now, and must be in the copy of its log.
        if self.exits.iter().any(|(name, _)| !name.is_validator()) {
            self.mirror.update().await?;
        }
        join_all(
            self.exits.iter().filter_map(|(name, _)| self.running.remove(name)).map(StandIn::close),
        )
        .await;
        Ok(std::mem::take(&mut self.exits))
    }

    async fn was_cut_off(&mut self, asked: &[NodeName], answered: &[NodeName]) -> bool {
        answered.iter().for_each(|name| self.mirror.note_answer(*name));
        // The load must not be missing unnoticed either.
        let silent = asked.iter().filter(|name| !answered.contains(name)).copied().map(Some);
        let pods = silent.chain([None]).filter_map(|tenant| self.fleet.pods.get(&tenant));
        join_all(pods.map(|pod| pod.was_cut_off())).await.contains(&true)
    }

    async fn interruptions(&mut self) -> u64 {
        join_all(self.fleet.pods.values().map(|pod| pod.interruptions())).await.into_iter().sum()
    }

    fn take_losses(&mut self) -> Vec<Loss> {
        let ended = self.fleet.pods.iter().filter_map(|(tenant, pod)| Some((*tenant, pod.end()?)));
        // The logs of a pod that is out of reach may yet be fetched.
        let ended = ended.map(|(tenant, end)| {
            let node = tenant.filter(|it| self.record.holders.contains(it) && !end.is_out_of_reach);
            (tenant, Loss { node, cause: end.cause.clone() })
        });
        let unfetched = self.unfetched.drain(..).map(|loss| (loss.node, loss));
        let new = ended
            .chain(unfetched)
            .filter(|(tenant, loss)| self.reported.insert((*tenant, loss.node)));
        new.map(|(_, loss)| loss).collect()
    }

    async fn wipe(&mut self, deployment: &Deployment, validator: NodeName) -> Result<(), Failure> {
        if !self.mirror.follows(validator) {
            return deployment.wipe(validator);
        }
        let wiped = self.fleet.pod(Some(validator))?.call::<()>(&Request::Wipe).await;
        self.mirror.note_upheaval(validator);
        wiped
    }

    async fn fetch_logs(&mut self) -> Result<(), Failure> {
        self.mirror.update().await?;
        let stale = self.fleet.pods.values().find(|pod| pod.is_out_of_reach());
        stale.map_or(Ok(()), |pod| Err(pod.failure("it is out of reach")))
    }

    fn set_load(&mut self, _: &Deployment, target: Target) {
        let url = |name: &NodeName| {
            let pod = self.fleet.pods.get(&Some(*name))?;
            Some((*name, rundir::url(SocketAddr::new(pod.ip, HTTP_PORT))))
        };
        let urls = target.proposers.iter().filter_map(url).collect();
        self.load.as_ref().inspect(|load| load.aim(target, urls));
    }

    async fn take_samples(&mut self) -> Result<Samples, Failure> {
        let Some(load) = &self.load else { return Ok(Samples::default()) };
        load.take_samples().await
    }

    async fn acknowledged(&mut self) -> BTreeMap<NodeName, Vec<Hash>> {
        let Some(load) = &self.load else { return BTreeMap::new() };
        load.acknowledged().await
    }

    async fn take_acknowledged(&mut self, proposer: NodeName) -> Vec<Hash> {
        let Some(load) = self.load.as_ref().filter(|_| !proposer.is_validator()) else {
            return Vec::new();
        };
        load.take_acknowledged(proposer).await
    }

    async fn end_nodes(&mut self) -> Result<(), Failure> {
        self.load = None;
        self.mirroring.shutdown().await;
        let fetched = remains::fetch_logs(&mut self.fleet, &self.mirror, &self.record).await;
        join_all(std::mem::take(&mut self.running).into_values().map(StandIn::close)).await;
        self.held_homes.clear();
        fetched.map(|losses| self.unfetched = losses)
    }

    async fn vacate(&mut self) -> Result<(), Failure> {
        if !self.has_begun {
            return Ok(());
        }
        remains::delete(&mut self.fleet, &self.claim, &mut self.record).await
    }
}
