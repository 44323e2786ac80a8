//! A run's pods, from their making to their deletion.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use amp_nodes::text::escape_line;
use serde_json::Value;
use tokio::task::JoinHandle;

use super::{
    condition::{Condition, condition},
    kubectl::Kubectl,
    manifest::{self, Tenant, pod_name},
    pod::Pod,
};
use crate::{
    console,
    engines::running_clock,
    failure::Failure,
    rundir::pods::{PodRecord, RunLabel},
    spec::placement::Placement,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(400);
/// How often the user is told of a pod that keeps the run waiting.
const NEWS_INTERVAL: Duration = Duration::from_secs(20);
/// How long pods get to start, which is mostly the time to pull an image.
pub const START_TIME: Duration = Duration::from_secs(300);
/// How long the API server may fail to list the pods.
const LIST_TIME: Duration = Duration::from_secs(30);
/// A pod that is not gone after so long is on a machine that is. After twice that, we give up.
const DELETE_TIME: Duration = Duration::from_secs(30);

pub struct Fleet {
    kubectl: Kubectl,
    pub run: RunLabel,
    /// Those whose pods may exist.
    made: BTreeSet<Tenant>,
    /// Those that have been seen to run.
    pub pods: BTreeMap<Tenant, Rc<Pod>>,
    /// It is never cancelled, or a pod could come to be after the others have been deleted.
    making: Option<JoinHandle<Result<(), String>>>,
}

impl Fleet {
    pub fn new(record: &PodRecord) -> Self {
        let (kubectl, run) = (Kubectl(record.namespace.clone()), record.run);
        Self { kubectl, run, made: BTreeSet::new(), pods: BTreeMap::new(), making: None }
    }

    pub fn pod(&self, tenant: Tenant) -> Result<&Rc<Pod>, Failure> {
        let name = || pod_name(self.run, tenant);
        self.pods
            .get(&tenant)
            .ok_or_else(|| Failure::no_verdict(format!("there is no pod {}", name())))
    }

    async fn finish_making(&mut self) -> Result<(), Failure> {
        let Some(making) = &mut self.making else { return Ok(()) };
        let made = making.await.unwrap_or_else(|cause| Err(cause.to_string()));
        self.making = None;
        if made.is_err()
            && let Ok(listed) = self.kubectl.pods(self.run).await
        {
            let run = self.run;
            self.made.retain(|it| {
                listed.iter().any(|pod| pod["metadata"]["name"] == pod_name(run, *it))
            });
        }
        made.map_err(|cause| Failure::no_verdict(format!("cannot make the pods: {cause}")))
    }

    /// Makes a pod for each of `tenants` that has none, and waits until all run.
    pub async fn provide(
        &mut self,
        tenants: &[Tenant],
        placement: &Placement,
    ) -> Result<(), Failure> {
        self.finish_making().await?;
        let new = tenants.iter().filter(|tenant| self.made.insert(**tenant));
        let new: Vec<Value> =
            new.map(|tenant| manifest::pod(self.run, *tenant, placement)).collect();
        if !new.is_empty() {
            let kubectl = self.kubectl.clone();
            self.making = Some(tokio::task::spawn_local(async move { kubectl.create(new).await }));
            self.finish_making().await?;
        }
        self.await_running(tenants, placement.pods.schedule_timeout).await
    }

    async fn await_running(
        &mut self,
        tenants: &[Tenant],
        schedule_timeout: Duration,
    ) -> Result<(), Failure> {
        let (began, mut next_news) = (running_clock::now(), NEWS_INTERVAL);
        while tenants.iter().any(|tenant| !self.pods.contains_key(tenant)) {
            running_clock::sleep(CHECK_INTERVAL).await;
            let (waiting, waited) = (self.connect(tenants).await?, running_clock::now() - began);
            for (tenant, condition) in waiting {
                let (cause, patience) = match condition {
                    Condition::Unschedulable(cause) => (cause, schedule_timeout),
                    Condition::Starting(cause) => (cause, schedule_timeout + START_TIME),
                    Condition::Over(cause) => (cause, Duration::ZERO),
                    Condition::Running(_) => continue,
                };
                let news = format!("the pod {} {cause}", pod_name(self.run, tenant));
                if waited >= patience {
                    return Err(Failure::NoVerdict(news));
                } else if waited >= next_news {
                    console::progress(escape_line(news));
                    next_news = waited + NEWS_INTERVAL;
                }
            }
        }
        Ok(())
    }

    /// Opens a stream to each of these pods that runs and has none. Returns the others' conditions.
    pub async fn connect(
        &mut self,
        tenants: &[Tenant],
    ) -> Result<Vec<(Tenant, Condition)>, Failure> {
        let (listed, mut others) = (self.list().await?, Vec::<(Tenant, Condition)>::new());
        for &tenant in tenants {
            let name = pod_name(self.run, tenant);
            let found = listed.iter().find(|pod| pod["metadata"]["name"] == name);
            match condition(found.unwrap_or(&Value::Null)) {
                _ if self.pods.contains_key(&tenant) => {}
                Condition::Running(ip) => {
                    self.pods.insert(tenant, Rc::new(Pod::connect(&self.kubectl, name, ip)?));
                }
                other => others.push((tenant, other)),
            }
        }
        Ok(others)
    }

    async fn list(&self) -> Result<Vec<Value>, Failure> {
        let end = running_clock::now() + LIST_TIME;
        loop {
            match self.kubectl.pods(self.run).await {
                Ok(pods) => return Ok(pods),
                Err(cause) if running_clock::now() > end => {
                    return Err(Failure::no_verdict(format!("cannot list the pods: {cause}")));
                }
                Err(_) => running_clock::sleep(CHECK_INTERVAL).await,
            }
        }
    }

    /// Deletes every pod that has the run's label, and waits until they are gone.
    pub async fn delete(&mut self) -> Result<(), Failure> {
        let _ = self.finish_making().await;
        self.pods.clear();
        let mut complaint: Option<String> = None;
        for is_forced in [false, true] {
            let (end, mut is_ordered) = (running_clock::now() + DELETE_TIME, false);
            while running_clock::now() < end {
                if !is_ordered {
                    complaint = self.kubectl.delete(self.run, is_forced).await.err();
                }
                let left = self.list().await?;
                if left.is_empty() {
                    return Ok(());
                }
                is_ordered = left.iter().all(|pod| !pod["metadata"]["deletionTimestamp"].is_null());
                running_clock::sleep(CHECK_INTERVAL).await;
            }
        }
        let cause = complaint.unwrap_or_else(|| "something holds them back".into());
        Err(Failure::no_verdict(format!("cannot delete the pods: {cause}")))
    }
}
