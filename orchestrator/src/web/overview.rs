//! The whole cluster at a glance: the body of `status`, of `GET /status` and of the live view.

use std::collections::BTreeMap;

use amp::types::NodeName;
use amp_nodes::node::Status;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    console,
    engines::client::Client,
    failure::Failure,
    rundir::{Cluster, NodeEntry, RunDir},
    scripts::{controller::Snapshot, model::NodeState},
};

pub struct Overview {
    pub cluster: Cluster,
    pub snapshot: Snapshot,
}

impl Overview {
    /// Asks the nodes afresh. `snapshot` says what an orchestrator knows of their states.
    pub async fn gather(
        dir: &RunDir,
        client: &Client,
        mut snapshot: Snapshot,
    ) -> Result<Self, Failure> {
        let mut cluster = dir.cluster()?;
        let can_answer = |node: &&NodeEntry| {
            snapshot.states.get(&node.name) != Some(&NodeState::Paused)
                && dir.home(node.name).is_running()
        };
        let statuses = join_all(
            cluster
                .nodes
                .iter()
                .filter(can_answer)
                .map(|node| client.status(node, &cluster.chain_id)),
        )
        .await;
        snapshot.statuses =
            statuses.into_iter().flatten().map(|status| (status.name, status)).collect();
        // A node that holds its lock is not down, though it may be silent.
        for node in cluster.nodes.iter().filter(|node| dir.home(node.name).is_running()) {
            snapshot.states.entry(node.name).or_insert(NodeState::Running);
        }
        // An orchestrator that was killed has left pids behind that are no longer anyone's.
        if !dir.has_orchestrator() {
            cluster.orchestrator.pid = None;
            for node in &mut cluster.nodes {
                node.pid = snapshot.statuses.get(&node.name).map(|status| status.pid);
            }
        }
        Ok(Self { cluster, snapshot })
    }

    fn state(&self, node: NodeName) -> String {
        match (self.snapshot.statuses.contains_key(&node), self.snapshot.states.get(&node)) {
            (true, _) => NodeState::Running.to_string(),
            (false, Some(NodeState::Running)) => "silent".into(),
            (false, state) => state.unwrap_or(&NodeState::Down).to_string(),
        }
    }

    /// `cluster.json`, with each node's state and status merged into its entry.
    pub fn to_json(&self) -> Value {
        let mut all = json!(self.cluster);
        all["running"] = (!self.snapshot.statuses.is_empty()).into();
        all["finalized_height"] = self.height().into();
        for (place, node) in self.cluster.nodes.iter().enumerate() {
            let entry = &mut all["nodes"][place];
            entry["state"] = self.state(node.name).into();
            entry["byzantine"] = self.snapshot.faulty.contains(&node.name.original()).into();
            if let (Some(entry), Value::Object(status)) =
                (entry.as_object_mut(), json!(self.snapshot.statuses.get(&node.name)))
            {
                entry.extend(status);
            }
        }
        all
    }

    /// Reads back the states that [`Overview::to_json`] wrote.
    pub fn snapshot_from(all: &Value) -> Snapshot {
        let nodes = all["nodes"].as_array().into_iter().flatten();
        let nodes: Vec<(NodeName, &Value)> =
            nodes.filter_map(|it| Some((it["name"].as_str()?.parse().ok()?, it))).collect();
        let state = |node: &Value| {
            serde_json::from_value(node["state"].clone()).unwrap_or(NodeState::Running)
        };
        Snapshot {
            states: nodes.iter().map(|(name, node)| (*name, state(node))).collect(),
            faulty: nodes
                .iter()
                .filter(|(_, node)| node["byzantine"] == true)
                .map(|(name, _)| *name)
                .collect(),
            statuses: BTreeMap::new(),
        }
    }

    fn leader(&self) -> Option<&amp_nodes::node::ValidatorStatus> {
        self.snapshot
            .statuses
            .values()
            .filter_map(|it| it.validator.as_ref())
            .max_by_key(|it| it.finalized_height)
    }

    /// A stand-in, until the controller finds the cause.
    pub fn stalled(&self) -> Option<&String> {
        None
    }

    pub fn height(&self) -> u64 {
        self.leader().map_or(0, |it| it.finalized_height)
    }

    /// The state of the chain on one line.
    pub fn summary(&self) -> String {
        let (up, all) = (self.snapshot.statuses.len(), self.cluster.nodes.len());
        let Some(it) = self.leader() else { return format!("{up} of {all} nodes are running") };
        let proposers = self
            .snapshot
            .statuses
            .values()
            .filter(|it| it.proposer.as_ref().is_some_and(|it| it.ordered > 0));
        format!(
            "height {}: {} transactions in {} payloads from {} proposers; {up} of {all} nodes are running",
            it.finalized_height,
            it.finalized_txs,
            it.finalized_payloads,
            proposers.count()
        )
    }

    /// At most `most` nodes.
    pub fn table(&self, most: usize) -> String {
        let head = [
            "NODE", "PID", "STATE", "HEIGHT", "ROUND", "BLOCK", "PENDING", "TXS", "PEERS", "URL",
            "FAULTS",
        ];
        let mut rows: Vec<Vec<String>> = vec![head.map(String::from).into()];
        for node in self.cluster.nodes.iter().take(most) {
            let (status, dash) = (self.snapshot.statuses.get(&node.name), || "-".to_owned());
            let figures: [String; 5] = match status {
                Some(Status { validator: Some(it), .. }) => [
                    it.finalized_height.to_string(),
                    it.round.to_string(),
                    it.finalized_hash.short(),
                    it.pending.to_string(),
                    it.finalized_txs.to_string(),
                ],
                Some(Status { proposer: Some(it), .. }) => [
                    it.followed_height.map_or_else(dash, |it| it.to_string()),
                    dash(),
                    dash(),
                    it.open_payloads.to_string(),
                    it.ordered.to_string(),
                ],
                _ => std::array::from_fn(|_| dash()),
            };
            let is_syncing =
                status.and_then(|it| it.validator.as_ref()).is_some_and(|it| it.syncing);
            let state = if is_syncing { "syncing".into() } else { self.state(node.name) };
            let who =
                [node.name.to_string(), node.pid.map_or_else(dash, |pid| pid.to_string()), state];
            let peers = status.map_or_else(dash, |it| it.peers.len().to_string());
            let faults = console::list(
                status.into_iter().flat_map(|it| &it.faults).map(|fault| &fault.kind),
            );
            rows.push([&who[..], &figures, &[peers, node.http.clone(), faults]].concat());
        }
        match self.cluster.nodes.len().saturating_sub(most) {
            0 => console::table(&rows),
            rest => format!(
                "{}\n… and {rest} more; `amp-testnet status` lists them all",
                console::table(&rows)
            ),
        }
    }
}
