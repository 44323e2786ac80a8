//! Asks the nodes for their statuses. A silent node holds up one poll, and no later one.

use std::{collections::BTreeMap, time::Duration};

use amp::{crypto::Hash, types::NodeName};
use amp_nodes::{
    faults::{FaultStatus, Faults},
    node::Status,
};
use futures_util::future::join_all;
use tokio::task::JoinHandle;

use crate::{engines::client::Client, rundir::NodeEntry};

/// How long a poll waits for a node that answered the last one.
const ANSWER_TIME: Duration = Duration::from_secs(3);

/// Goes on asking a silent node in the background, and ends when the silence does.
struct Probe(JoinHandle<()>);

impl Drop for Probe {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub struct StatusPoller {
    client: Client,
    chain: Hash,
    silent: BTreeMap<NodeName, Probe>,
    /// What each node's faults had done when it last answered.
    fault_counts: BTreeMap<NodeName, Vec<FaultStatus>>,
}

impl StatusPoller {
    pub fn new(client: Client, chain: Hash) -> Self {
        Self { client, chain, silent: BTreeMap::new(), fault_counts: BTreeMap::new() }
    }

    /// The statuses of those that answer. Each was asked for during this call.
    pub async fn poll(&mut self, mut nodes: Vec<&NodeEntry>) -> Vec<Status> {
        self.silent.retain(|_, probe| !probe.0.is_finished());
        nodes.retain(|node| !self.silent.contains_key(&node.name));
        let ask = |node| self.client.status_within(node, &self.chain, ANSWER_TIME);
        let answers = join_all(nodes.iter().copied().map(ask)).await;
        let mut statuses: Vec<Status> = Vec::new();
        for (node, answer) in nodes.into_iter().zip(answers) {
            match answer {
                Ok(status) => {
                    self.fault_counts.insert(node.name, status.faults.clone());
                    statuses.push(status);
                }
                Err(cause) if cause.is_silence() => {
                    self.silent.insert(node.name, self.probe(node.clone()));
                }
                Err(_) => {}
            }
        }
        statuses
    }

    fn probe(&self, node: NodeEntry) -> Probe {
        let (client, chain) = (self.client.clone(), self.chain);
        Probe(tokio::task::spawn_local(async move {
            let ask = || client.status_within(&node, &chain, ANSWER_TIME);
            while ask().await.is_err_and(|cause| cause.is_silence()) {}
        }))
    }

    /// Makes the next poll wait for the node again, since something has been done to it.
    pub fn expect_answer(&mut self, name: NodeName) {
        self.silent.remove(&name);
    }

    /// Drops what is known of a process that has ended.
    pub fn forget(&mut self, name: NodeName) {
        self.silent.remove(&name);
        self.fault_counts.remove(&name);
    }

    /// What a stopped node would answer, were its faults replaced with `new`: the counts of the
    /// old ones. Those that `new` lifts are given only once.
    pub fn take_fault_counts(&mut self, name: NodeName, new: &Faults) -> Vec<FaultStatus> {
        let counts = self.fault_counts.entry(name).or_default();
        let old = counts.clone();
        counts.retain(|fault| new.ids().contains(&fault.id.as_str()));
        old
    }
}
