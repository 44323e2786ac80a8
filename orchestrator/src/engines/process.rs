//! The engine that runs each node as an OS process on this machine.

use std::collections::BTreeMap;

use amp::{crypto::Hash, types::NodeName};
use async_trait::async_trait;
use futures_util::future::try_join_all;
use nix::sys::signal::Signal;

use super::{
    client::Client,
    live::{
        Child, Deployment, HomeSettings, LiveEngine, LoadSender, Program, Site, cannot_start,
        rehearsal,
    },
};
use crate::{
    failure::Failure,
    scripts::engine::{EngineKind, Exit, Launch},
    spec::{
        Apps, app_of,
        load::{Samples, Target},
        placement::Placement,
        release::Release,
    },
};

pub const KIND: EngineKind = EngineKind {
    name: "process",
    about: "Each node is an OS process",
    has_virtual_clock: false,
    prepare: |placement| Box::pin(async { programs(placement).map(drop) }),
    create: |testnet, dir, apps, placement| {
        let deployment = Deployment::prepare(dir, false, |_| Ok(testnet.clone()))?;
        Ok(Box::new(open(deployment, apps, placement)?))
    },
};

/// Must be used on the main thread: on Linux, a child dies with the thread that started it.
pub fn open(
    deployment: Deployment,
    apps: &Apps,
    placement: &Placement,
) -> Result<LiveEngine, Failure> {
    let Deployment { genesis, testnet, token, .. } = &deployment;
    let (app, client) = (app_of(apps, genesis)?, Client::new(token.clone())?);
    let site = ThisMachine {
        programs: programs(placement)?,
        children: BTreeMap::new(),
        exits: Vec::new(),
        load: LoadSender::start(app, genesis, testnet.tuning.block_time, client),
    };
    LiveEngine::new(deployment, apps, placement, Box::new(site))
}

fn programs(placement: &Placement) -> Result<BTreeMap<Release, Program>, Failure> {
    let this = Program::current().map_err(Failure::no_verdict)?.clone();
    let others = placement.releases.iter().map(|(release, path)| {
        let refuse = |cause| Failure::input(format!("--release {release}: {cause}"));
        Ok((release.clone(), Program::at(path.as_ref()).map_err(refuse)?))
    });
    others.chain([Ok((Release::this(), this))]).collect()
}

struct ThisMachine {
    /// The engine starts no node on a release that is not here.
    programs: BTreeMap<Release, Program>,
    children: BTreeMap<NodeName, Child>,
    /// Ends that have been seen and not yet reported.
    exits: Vec<(NodeName, Exit)>,
    load: LoadSender,
}

#[async_trait(?Send)]
impl Site for ThisMachine {
    async fn check(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure> {
        let check = async |node @ Launch { name, faults, release }: &Launch| {
            let program = &self.programs[release];
            program.check().map_err(|cause| cannot_start(*name, cause))?;
            if release.is_this() {
                return Ok(());
            }
            let settings = HomeSettings::read(&deployment.dir.home(*name), faults)?;
            let rehearsed = rehearsal::rehearse(program, settings).await;
            rehearsed.map_err(|cause| rehearsal::refusal(node, deployment.genesis.format, &cause))
        };
        try_join_all(nodes.iter().map(check)).await.map(drop)
    }

    async fn start(&mut self, deployment: &Deployment, nodes: &[Launch]) -> Result<(), Failure> {
        for Launch { name, release, .. } in nodes {
            if !release.is_this() {
                deployment.share_ports(*name)?;
            }
            let home = deployment.claim.canonical().home(*name);
            let child =
                Child::spawn(&self.programs[release], &home, &deployment.testnet.log_format);
            self.children.insert(*name, child.map_err(|cause| cannot_start(*name, cause))?);
        }
        Ok(())
    }

    fn runs(&self, name: NodeName) -> bool {
        self.children.contains_key(&name)
    }

    fn pid(&self, name: NodeName) -> Option<u32> {
        self.children.get(&name)?.pid()
    }

    async fn signal(&mut self, name: NodeName, signal: Signal) {
        self.children.get(&name).inspect(|child| child.signal(signal));
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        while let Some((name, child)) =
            self.children.iter_mut().find_map(|(name, it)| it.has_ended().then_some((*name, it)))
        {
            self.exits.push((name, child.exit().await));
            self.children.remove(&name);
        }
        Ok(std::mem::take(&mut self.exits))
    }

    async fn wipe(&mut self, deployment: &Deployment, validator: NodeName) -> Result<(), Failure> {
        deployment.wipe(validator)
    }

    fn set_load(&mut self, deployment: &Deployment, target: Target) {
        let nodes = deployment.cluster.nodes.iter();
        let proposers = nodes.filter(|node| target.proposers.contains(&node.name));
        let urls = proposers.map(|node| (node.name, node.http.clone())).collect();
        self.load.aim(target, urls);
    }

    async fn take_samples(&mut self) -> Result<Samples, Failure> {
        Ok(self.load.take_samples())
    }

    async fn acknowledged(&mut self) -> BTreeMap<NodeName, Vec<Hash>> {
        self.load.acknowledged()
    }

    async fn take_acknowledged(&mut self, proposer: NodeName) -> Vec<Hash> {
        self.load.take_acknowledged(proposer)
    }

    async fn end_nodes(&mut self) -> Result<(), Failure> {
        self.children.values().for_each(|child| child.signal(Signal::SIGKILL));
        for mut child in std::mem::take(&mut self.children).into_values() {
            child.exit().await;
        }
        Ok(())
    }
}
