//! The engine for nodes that are real processes, which it talks to over HTTP. A [`Site`] says where
//! they run.

mod child;
mod deployment;
mod home_settings;
mod lifecycle;
mod load_sender;
mod polling;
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
    faults::{FaultStatus, Faults},
    node::{ConsensusView, Status, ValidatorsView},
    process::Clock,
};
use async_trait::async_trait;
use futures_util::future::join_all;
use serde_json::Value;

use self::status_poller::StatusPoller;
use super::{client::Client, queries, running_clock};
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
        self.start_nodes(nodes, tuning).await
    }

    async fn command(&mut self, name: NodeName, command: NodeCommand) -> Result<(), Failure> {
        self.send_command(name, command).await
    }

    async fn set_faults(
        &mut self,
        nodes: &[(NodeName, Faults)],
    ) -> Vec<Result<Vec<FaultStatus>, Failure>> {
        self.replace_faults(nodes).await
    }

    async fn statuses(&mut self, names: &[NodeName]) -> Result<Vec<Status>, Failure> {
        self.read_statuses(names).await
    }

    async fn interruptions(&mut self) -> Result<u64, Failure> {
        let count = self.site.interruptions().await;
        self.fail_if_any_lost().map(|()| count)
    }

    async fn exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        self.take_exits().await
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
        self.end_run().await
    }

    async fn collect_logs(&mut self) -> Result<AuditInput, Failure> {
        self.deployment.claim.check()?;
        AuditInput::open(&self.deployment.dir, &self.apps)
    }
}
