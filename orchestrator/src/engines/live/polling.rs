//! Reading the nodes' statuses and setting their faults, though some may be stopped or cut off.

use amp::types::NodeName;
use amp_nodes::{
    faults::{FaultStatus, Faults},
    node::Status,
};
use futures_util::future::join_all;
use reqwest::Method;

use super::LiveEngine;
use crate::{
    engines::client::{CallError, call_process},
    failure::Failure,
};

/// How many times one poll is made before nodes that keep being cut off end the run.
const POLL_ATTEMPTS: usize = 20;

impl LiveEngine {
    pub(super) async fn read_statuses(
        &mut self,
        names: &[NodeName],
    ) -> Result<Vec<Status>, Failure> {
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

    /// A node's silence must be its own, or an expectation could fail for a fault on the way to it.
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

    pub(super) async fn replace_faults(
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

    async fn put_faults(
        &self,
        name: NodeName,
        faults: &Faults,
    ) -> Result<Result<Vec<FaultStatus>, CallError>, Failure> {
        let node = self.deployment.cluster.node(name)?;
        let request = self.client.authorized(Method::PUT, &node.http, "/control/faults", faults);
        Ok(call_process(request, node.pid).await)
    }
}
