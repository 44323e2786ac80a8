//! What the routes share.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use actix_web::web;
use amp_nodes::http::ApiError;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc, oneshot, watch};

use super::history::{ChainHistory, StepHistory};
use crate::{
    engines::client::Client,
    failure::Failure,
    rundir::RunDir,
    scripts::controller::{Snapshot, Step},
    spec::{Apps, load::Load},
};

/// Steps that may wait their turn.
pub const QUEUED_STEPS: usize = 64;

/// What came of a step.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct Done {
    /// What `heal` calls it.
    pub id: String,
    pub result: String,
    /// The chain's height afterwards.
    pub height: u64,
}

pub type StepRequest = (Step, oneshot::Sender<Result<Done, Failure>>);

pub struct ServerState {
    pub dir: RunDir,
    pub apps: Apps,
    /// The load that the testnet was started with.
    pub load: Load,
    pub regions: crate::spec::input::Regions,
    pub token: String,
    pub client: Client,
    pub snapshots: watch::Receiver<Snapshot>,
    pub steps: mpsc::Sender<StepRequest>,
    pub down: mpsc::Sender<()>,
    /// The chain as far as it has been read, and when a damaged log last made that start over.
    pub chain: Arc<Mutex<(ChainHistory, Option<Instant>)>>,
    /// Keeps the search through proposers' logs to one thread at a time.
    pub transaction_search: Arc<Mutex<()>>,
}

impl ServerState {
    pub fn step_history(&self) -> Result<StepHistory, Failure> {
        Ok(StepHistory::new(&self.dir.testnet()?, &self.dir.journal()?))
    }
}

pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// Reads the disk on another thread, so that a step is never kept waiting.
pub async fn read_disk<T: Send + 'static>(
    state: &web::Data<ServerState>,
    work: impl FnOnce(&ServerState) -> Result<T, Failure> + Send + 'static,
) -> Result<T, ApiError> {
    let state = state.clone();
    web::block(move || work(&state)).await.map_err(ApiError::internal)?.map_err(ApiError::internal)
}
