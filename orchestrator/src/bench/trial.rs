//! One cluster, from its first start to its audit. Only a run that passes yields figures.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use amp::{
    app::{Application, Hash, SealKey},
    effect::Time,
    types::{Height, NodeName},
};
use amp_nodes::{node::Status, process::Clock};
use serde_json::Value;
use tempfile::TempDir;
use tokio::sync::Mutex;

use super::{Bench, finalized::FinalizedBlocks, usage::Usage};
use crate::{
    audit::{self, AuditInput},
    console,
    engines::{client::Client, live::Deployment, process},
    failure::{Failure, Verdict},
    rundir::{Cluster, RunDir},
    scripts::{controller::Controller, engine::Submission, model::ClusterModel, steps},
    spec::{input::Document, load::Load, testnet::Testnet},
};

/// As often as `up` polls.
const AUDIT_POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Trial<'a> {
    bench: &'a Bench,
    pub testnet: Testnet,
    pub app: Arc<dyn Application>,
    pub chain: Hash,
    pub seal_key: Option<SealKey>,
    pub client: Client,
    cluster: Cluster,
    /// It is shared so that it can follow the audit while a load is being posted.
    controller: Mutex<Controller>,
    clock: Clock,
    pub dir: RunDir,
    /// Last, so that it goes after the nodes have.
    scratch: TempDir,
}

/// What is left of a run that passed. Its directory goes when this does.
pub struct PassedRun {
    pub blocks: FinalizedBlocks,
    pub audit_seconds: f64,
    _scratch: TempDir,
}

impl<'a> Trial<'a> {
    /// `settings` are the keys of a testnet file. Nothing is started yet.
    pub fn prepare(bench: &'a Bench, settings: Value) -> Result<Self, Failure> {
        let testnet = Testnet::read(&Document::from_json(settings).root(), None, &bench.apps)?;
        let scratch = tempfile::Builder::new().prefix("run-").tempdir_in(&bench.out);
        let scratch = scratch.map_err(Failure::no_verdict)?;
        let dir = RunDir(scratch.path().to_owned());
        let deployment = Deployment::prepare(&dir, false, |_| Ok(testnet.clone()))?;
        let (chain, cluster) = (deployment.genesis.chain_id, deployment.cluster.clone());
        let seal_key = SealKey::of(&deployment.genesis);
        let model = ClusterModel::new(testnet.clone(), Load::at(0));
        let engine = Box::new(process::open(deployment, &bench.apps, &Default::default())?);
        Ok(Self {
            controller: Mutex::new(Controller::new(engine, model, |text| console::progress(text))),
            clock: Clock::start(),
            app: testnet.application(&bench.apps)?,
            client: Client::for_dir(&dir)?,
            bench,
            testnet,
            chain,
            seal_key,
            cluster,
            dir,
            scratch,
        })
    }

    pub async fn begin(&mut self) -> Result<(), Failure> {
        self.controller.get_mut().begin().await?;
        self.cluster = self.dir.cluster()?;
        Ok(())
    }

    /// Performs one step of a fault script.
    pub async fn step(&mut self, step: Value) -> Result<(), Failure> {
        let (document, controller) = (Document::from_json(step), self.controller.get_mut());
        let step = steps::read(&document.root(), &controller.model.testnet.geography.regions)?;
        controller.perform(&step).await?;
        self.cluster = self.dir.cluster()?;
        Ok(())
    }

    /// Keeps the running audit going until `end`, if the testnet has one.
    pub async fn follow_audit(&self, end: Time) -> Result<(), Failure> {
        let mut controller = self.controller.lock().await;
        while self.testnet.tuning.retain.is_some() && self.now() < end {
            controller.poll().await?;
            tokio::time::sleep(AUDIT_POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// The chain's height at the last poll, and the height that the running audit had come to.
    pub async fn heights(&self) -> (Height, Height) {
        let controller = self.controller.lock().await;
        (controller.height(), controller.audited_height())
    }

    /// Gives a proposer what `POST /tx` takes as JSON, sealed or not.
    pub async fn send(&mut self, via: NodeName, body: Value, seal: bool) -> Result<Hash, Failure> {
        match self.controller.get_mut().engine.submit(via, &body, seal).await? {
            Submission::Accepted { hash, .. } => Ok(hash),
            Submission::Busy(cause) => Err(Failure::no_verdict(format!("{via} is busy: {cause}"))),
        }
    }

    /// On the clock that stamps the nodes' logs.
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn url(&self, name: NodeName) -> Result<&str, Failure> {
        Ok(&self.cluster.node(name)?.http)
    }

    /// Of every validator.
    pub async fn statuses(&self) -> Result<Vec<Status>, Failure> {
        let ask = async |name: NodeName| Ok(self.client.get(self.url(name)?, "/status").await?);
        futures_util::future::try_join_all(self.testnet.validators().into_iter().map(ask)).await
    }

    /// The CPU time of all nodes together, and the memory of the largest validator.
    pub fn usage(&self) -> Result<Usage, Failure> {
        let mut total = Usage { cpu_seconds: 0.0, resident_bytes: 0 };
        for node in &self.cluster.nodes {
            let stopped = || Failure::no_verdict(format!("{} is not running", node.name));
            let usage = Usage::of(node.pid.ok_or_else(stopped)?)?;
            total.cpu_seconds += usage.cpu_seconds;
            if node.name.is_validator() {
                total.resident_bytes = total.resident_bytes.max(usage.resident_bytes);
            }
        }
        Ok(total)
    }

    /// Settles, stops and audits the cluster. A run that does not pass is kept.
    pub async fn finish(mut self) -> Result<PassedRun, Failure> {
        let controller = self.controller.get_mut();
        let settled = controller.settle().await;
        controller.end(settled).await?;
        let (input, began) = (AuditInput::open(&self.dir, &self.bench.apps)?, Instant::now());
        let audit = audit::run(&input);
        let audit_seconds = began.elapsed().as_secs_f64();
        if audit.verdict != Verdict::Pass {
            let text = format!("{audit}\nthe run is kept in {}", self.scratch.keep().display());
            let has_failed = audit.verdict == Verdict::Fail;
            return Err(if has_failed { Failure::Unmet(text) } else { Failure::NoVerdict(text) });
        }
        Ok(PassedRun { blocks: FinalizedBlocks::of(input), audit_seconds, _scratch: self.scratch })
    }
}
