//! The end of a run's pods, by its orchestrator or, if that was killed, by `down`.

use std::rc::Rc;

use amp::types::NodeName;
use amp_nodes::process::Clock;
use futures_util::future::join_all;

use super::{
    condition::Condition,
    fleet::Fleet,
    kubectl::Kubectl,
    manifest::{Tenant, pod_name},
    mirror::Mirror,
    wire::Request,
};
use crate::{
    failure::Failure,
    rundir::{
        Claim, JOURNAL, RunDir,
        journal::{Entry, Event, Journal},
        pods::PodRecord,
    },
};

/// Kills the nodes that still run, and copies their homes for the last time.
pub async fn fetch_logs(fleet: &Fleet, mirror: &Mirror) -> Result<(), Failure> {
    let holders =
        fleet.pods.iter().filter(|(tenant, _)| tenant.is_some_and(|it| mirror.follows(it)));
    // A pod that fails this fails the copy too, unless it is lost.
    join_all(holders.map(|(_, pod)| pod.call::<()>(&Request::Halt))).await;
    mirror.complete().await
}

/// Deletes the pods, and then the record of them. They go even if the run directory has.
pub async fn delete(
    fleet: &mut Fleet,
    claim: &Claim,
    record: &mut PodRecord,
) -> Result<(), Failure> {
    record.holders.clear();
    let noted = claim.write(|dir| dir.write_pods(record));
    let again = format!("{} tries again", claim.canonical().command("down"));
    fleet.delete().await.map_err(|failure| failure.and(&again))?;
    noted.and_then(|()| claim.write(RunDir::forget_pods))
}

/// Fetches the logs of the pods that an orchestrator has left behind, and deletes the pods. Returns
/// whether there was a record of any.
pub async fn clear_left_behind(dir: &RunDir) -> Result<bool, Failure> {
    let Some(mut record) = dir.pods()? else { return Ok(false) };
    let (claim, kubectl) = (Rc::new(Claim::take(dir)?), Kubectl(record.namespace.clone()));
    // In another cluster, the pods would seem to be lost.
    if kubectl.resolve().await?.server != record.namespace.server {
        let server = record.namespace.server.unwrap_or_else(|| "the orchestrator's own".into());
        return Err(Failure::no_verdict(format!(
            "the pods are in the cluster at {server}, and kubectl's context leads elsewhere\n  \
             set KUBECONFIG as it was for the run"
        )));
    }
    kubectl.check_rights().await?;
    let (mut fleet, mirror) = (Fleet::new(&record), Mirror::new(claim.clone()));
    let holders: Vec<Tenant> = record.holders.iter().copied().map(Some).collect();
    let mut losses: Vec<(Tenant, String)> = Vec::new();
    for (tenant, condition) in fleet.connect(&holders).await? {
        let cause =
            if let Condition::Over(cause) = condition { cause } else { "does not run".into() };
        losses.push((tenant, format!("the pod {} {cause}", pod_name(fleet.run, tenant))));
    }
    let nodes = fleet.pods.iter().filter_map(|(tenant, pod)| Some(((*tenant)?, pod.clone())));
    nodes.for_each(|(node, pod): (NodeName, _)| mirror.follow(node, pod));
    fetch_logs(&fleet, &mirror).await?;
    losses
        .extend(fleet.pods.iter().filter_map(|(tenant, pod)| Some((*tenant, pod.loss()?.clone()))));

    let height = dir.journal()?.last().map_or(0, |entry| entry.height);
    let ms = Clock::start().now().as_millis() as u64;
    claim.write(|dir| {
        let mut journal = Journal::open(&dir.join(JOURNAL))?;
        let mut events = losses.into_iter().map(|(node, cause)| Event::Lost { node, cause });
        events.try_for_each(|event| journal.append(&Entry::new(ms, height, event)))
    })?;
    delete(&mut fleet, &claim, &mut record).await.map(|()| true)
}
