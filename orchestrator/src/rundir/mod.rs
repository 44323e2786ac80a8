//! The run directory: everything that one testnet writes.
//!
//! It refers to nothing outside itself, so it can be archived and audited elsewhere.

mod claim;
pub mod disk_use;
pub mod journal;
mod operator;
pub mod pods;
mod removal;
mod scrape;

use std::{fs, net::SocketAddr, path::PathBuf};

use amp::{
    crypto::Hash,
    types::{Format, Genesis, NodeName, Role},
};
use amp_nodes::home::{self, Access, FileError, Home};
pub use claim::{Claim, NO_LONGER_OURS, lost};
use serde::{Deserialize, Serialize};

use crate::{
    console::shell_word,
    failure::Failure,
    spec::{powers::PowerTable, release::Release, testnet::Testnet},
};

pub const DEFAULT: &str = ".amp-testnet";
pub const CLUSTER: &str = "cluster.json";
pub const CLUSTER_FORMAT: u32 = 1;
pub const TESTNET: &str = "testnet.json";
pub const JOURNAL: &str = "journal.jsonl";
/// What the running audit has made of the heights that may be pruned.
pub const CHECKPOINT: &str = "audit.checkpoint";
pub const REPORT: &str = "report.html";
/// What a detached orchestrator says.
pub const ORCHESTRATOR_LOG: &str = "orchestrator.log";
/// All that happened in a simulated run.
pub const TRACE: &str = "trace.log";
/// In a node's home: what the node says, and the older half of that.
pub const NODE_LOG: &str = "node.log";
pub const OLD_NODE_LOG: &str = "node.log.1";
const NODES: &str = "nodes";
const LOCK: &str = "orchestrator.lock";

/// `cluster.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    pub format: u32,
    /// These, and each node's `power`, are of the set that was last seen to vote.
    pub n: u16,
    pub f: u64,
    pub chain_id: Hash,
    pub orchestrator: Orchestrator,
    pub nodes: Vec<NodeEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Orchestrator {
    /// Null while it does not run.
    pub pid: Option<u32>,
    pub http: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeEntry {
    pub name: NodeName,
    pub role: Role,
    pub power: u64,
    /// The one that it runs, or last ran.
    #[serde(default)]
    pub release: Release,
    /// Null unless it runs on this machine.
    pub pid: Option<u32>,
    /// Where it runs otherwise. `http` then leads to it through the orchestrator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    pub http: String,
    pub p2p: SocketAddr,
    /// For readers. We derive it from the name, so that this file cannot point outside the run.
    pub home: String,
}

impl NodeEntry {
    pub fn new(name: NodeName, testnet: &Testnet, [http, p2p]: [SocketAddr; 2]) -> Self {
        let (role, power, home) = (name.role, testnet.power(name), format!("{NODES}/{name}"));
        let release = testnet.release.clone().unwrap_or_default();
        Self { name, role, power, release, pid: None, pod: None, http: url(http), p2p, home }
    }
}

pub fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}

pub fn address(url: &str) -> Result<SocketAddr, Failure> {
    let address = url.strip_prefix("http://").and_then(|it| it.parse().ok());
    address.ok_or_else(|| Failure::no_verdict(format!("{CLUSTER}: {url:?} is no address of ours")))
}

impl Cluster {
    pub fn set_powers(&mut self, set: &PowerTable) {
        (self.n, self.f) = (set.powers.len() as u16, set.f);
        self.nodes.iter_mut().for_each(|node| node.power = set.power(node.name.original()));
    }

    /// Whether any node has a release other than this binary.
    pub fn has_other_releases(&self) -> bool {
        self.nodes.iter().any(|node| !node.release.is_this())
    }

    pub fn node(&self, name: NodeName) -> Result<&NodeEntry, Failure> {
        self.nodes.iter().find(|node| node.name == name).ok_or_else(|| {
            let names = crate::console::list(self.nodes.iter().map(|node| node.name));
            Failure::input(format!("no node is named \"{name}\"\n  this testnet has {names}"))
        })
    }
}

pub fn random_secret() -> Result<Hash, Failure> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(Failure::no_verdict)?;
    Ok(Hash::from_bytes(bytes))
}

#[derive(Clone, Debug)]
pub struct RunDir(pub PathBuf);

impl RunDir {
    pub fn join(&self, file: &str) -> PathBuf {
        self.0.join(file)
    }

    pub fn home(&self, name: NodeName) -> Home {
        Home(self.0.join(NODES).join(name.to_string()))
    }

    /// The command line, in backticks, that applies `command` to this directory and no other.
    pub fn command(&self, command: &str) -> String {
        if self.0.as_os_str() == DEFAULT {
            format!("`amp-testnet {command}`")
        } else {
            format!("`amp-testnet {command} --dir {}`", shell_word(&self.0))
        }
    }

    pub fn is_simulated(&self) -> bool {
        self.join(TRACE).exists()
    }

    /// Whether it holds a chain. `cluster.json` is the last thing that a new one gets.
    pub fn has_chain(&self) -> bool {
        self.join(CLUSTER).exists()
    }

    pub fn cluster(&self) -> Result<Cluster, Failure> {
        if !self.has_chain() {
            let message = format!(
                "{} holds no testnet\n  start one with {}, or give another --dir",
                self.0.display(),
                self.command("up")
            );
            return Err(Failure::Input(message));
        }
        Ok(home::read_json(&self.join(CLUSTER), CLUSTER_FORMAT)?)
    }

    pub fn write_cluster(&self, cluster: &Cluster) -> Result<(), FileError> {
        home::write_json(&self.join(CLUSTER), cluster)
    }

    pub fn testnet(&self) -> Result<Testnet, FileError> {
        let testnet: Testnet = home::read_json(&self.join(TESTNET), Format::LATEST.number())?;
        let checked = amp::types::ValidatorSet::check_powers(&testnet.powers, testnet.f);
        checked.map(|()| testnet).map_err(|cause| FileError::new(&self.join(TESTNET), cause))
    }

    pub fn journal(&self) -> Result<Vec<journal::Entry>, FileError> {
        let mut entries: Vec<journal::Entry> = Vec::new();
        journal::read(&self.join(JOURNAL), |entry| entries.push(entry)).map(|_| entries)
    }

    /// The directory keeps the genesis and the token under the same names as a node's home does.
    fn as_home(&self) -> Home {
        Home(self.0.clone())
    }

    pub fn genesis(&self) -> Result<Genesis, FileError> {
        self.as_home().genesis()
    }

    pub fn token(&self) -> Result<String, FileError> {
        self.as_home().token()
    }

    pub fn write_token(&self, token: &str) -> Result<(), FileError> {
        home::replace(&self.join(home::TOKEN), token.as_bytes(), Access::Owner)
    }

    pub fn has_orchestrator(&self) -> bool {
        home::is_locked(&self.join(LOCK))
    }

    /// The address of the orchestrator that runs here.
    pub fn orchestrator(&self) -> Result<String, Failure> {
        let cluster = self.cluster()?;
        if !self.has_orchestrator() {
            let message = format!(
                "no orchestrator runs in {}\n  start it with {}",
                self.0.display(),
                self.command("up")
            );
            return Err(Failure::NoVerdict(message));
        }
        Ok(cluster.orchestrator.http)
    }

    /// The homes that exist, whatever `cluster.json` says.
    pub fn homes(&self) -> Vec<NodeName> {
        let entries = fs::read_dir(self.join(NODES)).into_iter().flatten().flatten();
        let mut names: Vec<NodeName> =
            entries.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
        names.sort();
        names
    }
}
