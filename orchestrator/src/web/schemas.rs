//! The shape of the orchestrator's `/status`, for OpenAPI. `Overview::to_json` builds the answer
//! by merging, so these types only describe it, and the OpenAPI test holds the two together.

#![expect(dead_code, reason = "only the schemas of these types are used")]

use utoipa::ToSchema;

use crate::{audit::AuditProgress, rundir::disk_use::DiskUse, scripts::stall::Stall};

#[derive(ToSchema)]
pub struct ClusterStatus {
    format: u32,
    n: u16,
    f: u64,
    chain_id: String,
    orchestrator: OrchestratorEntry,
    nodes: Vec<NodeOverview>,
    /// Whether any node answers.
    running: bool,
    finalized_height: u64,
    /// Null while the chain advances.
    stalled: Option<Stall>,
    /// Null without an orchestrator.
    audit: Option<AuditProgress>,
    disk: Option<DiskUse>,
}

#[derive(ToSchema)]
struct OrchestratorEntry {
    pid: Option<u32>,
    http: String,
}

/// A node that answers also has all the fields of its own `/status`.
#[derive(ToSchema)]
struct NodeOverview {
    name: String,
    role: String,
    power: u64,
    /// `this`, or a name that `--release` gave.
    release: String,
    pid: Option<u32>,
    /// On Kubernetes, where `pid` is null.
    pod: Option<String>,
    http: String,
    p2p: String,
    home: String,
    /// `running`, `silent`, `paused`, `down`, `dead` or `left`.
    state: String,
    byzantine: bool,
}
