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
    pod::Pod,
    wire::Request,
};
use crate::{
    engines::live::Loss,
    failure::Failure,
    rundir::{
        Claim, JOURNAL, RunDir,
        journal::{Entry, Event, Journal},
        pods::PodRecord,
    },
};

/// Kills the nodes that still run, and copies their homes for the last time. Returns those whose pods
/// are gone. One that is out of reach counts as gone only if another can be reached: it is then its
/// machine that has failed, and not our way to the cluster.
pub async fn fetch_logs(
    fleet: &mut Fleet,
    mirror: &Mirror,
    record: &PodRecord,
) -> Result<Vec<Loss>, Failure> {
    fleet.pods.retain(|tenant, pod| tenant.is_none() || !pod.is_out_of_reach());
    let mut missing: Vec<Tenant> = record.holders.iter().copied().map(Some).collect();
    missing.retain(|tenant| !fleet.pods.contains_key(tenant));
    let absent = if missing.is_empty() { Vec::new() } else { fleet.connect(&missing).await? };
    let pods: Vec<(NodeName, &Rc<Pod>)> = record
        .holders
        .iter()
        .filter_map(|node| Some((*node, fleet.pods.get(&Some(*node))?)))
        .collect();
    pods.iter().for_each(|(node, pod)| mirror.follow(*node, Rc::clone(pod)));
    // A pod that fails this fails the copy too, unless it has ended.
    join_all(pods.iter().map(|(_, pod)| pod.call::<()>(&Request::Halt))).await;
    mirror.complete().await?;
    if pods.iter().all(|(_, pod)| pod.end().is_some())
        && let Some((_, pod)) = pods.iter().find(|(_, pod)| pod.is_out_of_reach())
    {
        return Err(pod.failure("it is out of reach"));
    }
    let ended = pods.iter().filter_map(|(node, pod)| Some((Some(*node), pod.end()?.cause.clone())));
    let absent = absent.into_iter().map(|(tenant, condition)| {
        let cause = if let Condition::Over(it) = condition { it } else { "does not run".into() };
        (tenant, format!("the pod {} {cause}", pod_name(fleet.run, tenant)))
    });
    Ok(ended.chain(absent).map(|(node, cause)| Loss { node, cause }).collect())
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
pub async fn clear_left_behind(dir: &RunDir, is_forced: bool) -> Result<bool, Failure> {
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
    let losses = match fetch_logs(&mut fleet, &mirror, &record).await {
        Ok(losses) => losses,
        Err(failure) if is_forced => {
            // First, since what has failed may be this machine's disk.
            fleet.delete().await?;
            let lost = |node: &NodeName| Loss {
                node: Some(*node),
                cause: format!("the logs of {node} were given up: {failure}"),
            };
            record.holders.iter().map(lost).collect()
        }
        Err(failure) => {
            return Err(failure.and("with --force, the pods are deleted without their logs"));
        }
    };
    let height = dir.journal()?.last().map_or(0, |entry| entry.height);
    let ms = Clock::start().now().as_millis() as u64;
    claim.write(|dir| {
        let mut journal = Journal::open(&dir.join(JOURNAL))?;
        let mut events = losses.into_iter().map(|Loss { node, cause }| Event::Lost { node, cause });
        events.try_for_each(|event| journal.append(&Entry::new(ms, height, event)))
    })?;
    delete(&mut fleet, &claim, &mut record).await.map(|()| true)
}
