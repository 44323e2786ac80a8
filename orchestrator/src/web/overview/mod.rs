//! The whole cluster at a glance: the body of `status`, of `GET /status` and of the live view.

mod node_table;

use std::time::Duration;

use amp::types::NodeName;
use amp_nodes::text::escape_line;
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    audit::AuditProgress,
    console,
    engines::{client::Client, queries},
    failure::Failure,
    rundir::{Cluster, NodeEntry, RunDir, disk_use::DiskUse},
    scripts::{
        controller::Snapshot,
        model::NodeState,
        stall::{self, Observation, Stall},
    },
    spec::testnet::Testnet,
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
        snapshot.disk = snapshot.disk.or_else(|| dir.disk_use());
        Ok(Self { cluster, snapshot })
    }

    /// An orchestrator looks for stalls all the time. Without one, the validators are asked here.
    pub async fn find_stall(&mut self, testnet: &Testnet, client: &Client) {
        let Snapshot { states, statuses, .. } = &self.snapshot;
        let answers =
            |node: &&NodeEntry| node.name.is_validator() && statuses.contains_key(&node.name);
        let views = queries::consensus(client, self.cluster.nodes.iter().filter(answers)).await;
        let voters = self.cluster.nodes.iter().filter(|node| node.power > 0 && !node.name.twin);
        let validators: Vec<NodeName> = voters.map(|node| node.name).collect();
        let (faulty, seen_idle) = (Vec::new(), Duration::ZERO);
        let observation = Observation { validators, states, statuses, views, faulty, seen_idle };
        self.snapshot.stall = observation.chain_stall(stall::patience(testnet));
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
        all["stalled"] = json!(self.stalled());
        all["audit"] = json!(self.snapshot.audit);
        all["disk"] = json!(self.snapshot.disk);
        for (place, node) in self.cluster.nodes.iter().enumerate() {
            let entry = &mut all["nodes"][place];
            entry["state"] = self.state(node.name).into();
            entry["byzantine"] = self.snapshot.faulty.contains(&node.name.original()).into();
            if let (Some(entry), Value::Object(status)) =
                (entry.as_object_mut(), json!(self.snapshot.statuses.get(&node.name)))
            {
                entry.extend(status);
            }
            // A pid in a pod is a stranger's on this machine.
            if node.pod.is_some() {
                entry["pid"] = Value::Null;
            }
        }
        all
    }

    /// Takes what only the orchestrator knows from its answer, which [`Overview::to_json`] wrote.
    pub fn adopt(&mut self, all: &Value) {
        for node in all["nodes"].as_array().into_iter().flatten() {
            let Ok(name) = NodeName::deserialize(&node["name"]) else { continue };
            let state = NodeState::deserialize(&node["state"]).unwrap_or(NodeState::Running);
            self.snapshot.states.insert(name, state);
            self.snapshot.faulty.extend((node["byzantine"] == true).then_some(name));
        }
        self.snapshot.stall = Stall::deserialize(&all["stalled"]).ok();
        self.snapshot.audit = AuditProgress::deserialize(&all["audit"]).ok();
        self.snapshot.disk = DiskUse::deserialize(&all["disk"]).ok().or(self.snapshot.disk);
    }

    fn leader(&self) -> Option<&amp_nodes::node::ValidatorStatus> {
        self.snapshot
            .statuses
            .values()
            .filter_map(|it| it.validator.as_ref())
            .max_by_key(|it| it.finalized_height)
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
        let epoch = match (it.epoch, it.change_open) {
            (0, false) => String::new(),
            (epoch, false) => format!(", epoch {epoch}"),
            (epoch, true) => format!(", epoch {epoch} with a change open"),
        };
        format!(
            "height {}{epoch}: {} transactions in {} payloads from {} proposers; {up} of {all} nodes are running",
            it.finalized_height,
            it.finalized_txs,
            it.finalized_payloads,
            proposers.count()
        )
    }

    pub fn stalled(&self) -> Option<&Stall> {
        self.snapshot.stall.as_ref()
    }

    /// What the run takes of the disk, and which heights are kept.
    fn disk(&self) -> Option<String> {
        let oldest = self.leader().map(|it| it.oldest_height).filter(|it| *it > 1);
        let kept = oldest.map(|it| format!("; heights before {it} are pruned")).unwrap_or_default();
        self.snapshot.disk.map(|disk| format!("{disk}{kept}"))
    }

    /// What the running audit has found, or what holds it up.
    pub fn audit_alarm(&self) -> Option<String> {
        let AuditProgress { violation, obstacle, .. } = self.snapshot.audit.as_ref()?;
        let violation = violation.as_ref().map(|it| format!("FAIL {}", it.replace('\n', "; ")));
        violation.or(obstacle.as_ref().map(|it| format!("the running audit is held up: {it}")))
    }

    /// The table of nodes, the summary and any trouble. The table leaves room for the rest to wrap.
    pub fn text(&self, rows: usize, columns: usize) -> String {
        let sentences = [
            self.disk(),
            Some(self.summary()),
            self.stalled().map(escape_line),
            self.audit_alarm().map(escape_line),
        ];
        let sentences: Vec<String> = sentences.into_iter().flatten().collect();
        let below: usize = sentences.iter().map(|it| console::wrap(it, columns).len()).sum();
        // The heading and the count of nodes that are left out take a row each.
        let table = node_table::render(self, rows.saturating_sub(below + 2), columns);
        format!("{table}\n{}", sentences.join("\n"))
    }
}
