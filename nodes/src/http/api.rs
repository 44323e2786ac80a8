//! What the routes of both roles share.

use actix::{Addr, Recipient};
use actix_web::web;
use tokio::sync::mpsc;
use utoipa::openapi::OpenApi;

use super::error::ApiError;
use crate::{
    actors::{
        Network, ShutdownReason,
        driver::{GetStatus, SetFaults},
        network::GetTotals,
    },
    faults::Crash,
    home::Home,
    identity::Identity,
    node::Status,
    store::{Audited, Disk},
};

pub struct Api {
    pub identity: Identity,
    pub home: Home,
    pub disk: Disk,
    pub token: String,
    /// The driver's address, as one `Recipient` for each message that both roles handle.
    pub status: Recipient<GetStatus>,
    pub set_faults: Recipient<SetFaults>,
    pub crash: Recipient<Crash>,
    pub audited: Recipient<Audited>,
    pub network: Addr<Network>,
    pub shutdown: mpsc::Sender<ShutdownReason>,
}

impl Api {
    pub async fn status(&self) -> Result<Status, ApiError> {
        let mut status = self.status.send(GetStatus).await?;
        let totals = self.network.send(GetTotals).await?;
        status.counters.events.extend([
            ("dropped_frames".into(), totals.dropped_frames),
            ("malformed_frames".into(), totals.malformed_frames),
            ("failed_handshakes".into(), totals.failed_handshakes),
        ]);
        Ok(status)
    }
}

/// The routes that one role has besides. They get it as `web::Data<Self>`.
pub trait RoleApi: Send + Sync + 'static {
    fn routes(config: &mut web::ServiceConfig);

    fn description() -> OpenApi;
}
