//! A node's HTTP API.

mod control;
mod error;
pub mod guard;
mod metrics;
mod page;
mod proposer;
mod validator;
pub mod views;

use std::sync::Arc;

use actix::Addr;
use actix_web::{App, HttpResponse, HttpServer, dev::Server, middleware, web};
pub use error::{ApiError, ErrorBody, no_such_route, read_body, read_json};
use tokio::sync::{broadcast, mpsc};
use utoipa::OpenApi;

use self::guard::BearerToken;
use crate::{
    actors::{Driver, Finalizer, Network, ShutdownReason, driver::Inspect, network::GetTotals},
    home::Home,
    identity::Identity,
    limits,
    node::{Finalized, Node, Status},
    store::{Disk, Store},
};

pub(crate) struct Api {
    pub identity: Identity,
    pub home: Home,
    pub disk: Disk,
    pub token: String,
    pub driver: Addr<Driver>,
    pub network: Addr<Network>,
    pub validator: Option<(Arc<Store>, Addr<Finalizer>)>,
    pub finalized: broadcast::Sender<Finalized>,
    pub shutdown: mpsc::Sender<ShutdownReason>,
}

impl Api {
    async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        Ok(self.driver.send(Inspect(Box::new(read))).await?)
    }

    fn description(&self) -> utoipa::openapi::OpenApi {
        let role = if self.validator.is_some() {
            validator::Description::openapi()
        } else {
            proposer::Description::openapi()
        };
        Description::openapi().merge_from(control::Description::openapi()).merge_from(role)
    }

    async fn status(&self) -> Result<Status, ApiError> {
        let mut status = self.inspect(Node::status).await?;
        let totals = self.network.send(GetTotals).await?;
        status.counters.events.extend([
            ("dropped_frames".into(), totals.dropped_frames),
            ("malformed_frames".into(), totals.malformed_frames),
            ("failed_handshakes".into(), totals.failed_handshakes),
        ]);
        Ok(status)
    }
}

pub(crate) fn serve(listener: std::net::TcpListener, api: Api) -> std::io::Result<Server> {
    let api = web::Data::new(api);
    let app = move || {
        let role_routes =
            if api.validator.is_some() { validator::routes } else { proposer::routes };
        App::new()
            .app_data(api.clone())
            .wrap(middleware::from_fn(guard::same_site))
            .service(web::resource("/").get(page::page))
            .service(web::resource("/status").get(status))
            .service(web::resource("/health").get(health))
            .service(web::resource("/metrics").get(metrics::metrics))
            .service(web::resource("/openapi.json").get(openapi))
            .configure(control::routes)
            .configure(role_routes)
            .default_service(web::to(no_such_route))
    };
    let server = HttpServer::new(app).workers(1).max_connections(limits::HTTP_CONNECTIONS);
    Ok(server.disable_signals().listen(listener)?.run())
}

/// Where the node stands, the faults in force, and its counters.
#[utoipa::path(get, path = "/status", responses((status = 200, body = Status)))]
async fn status(api: web::Data<Api>) -> Result<web::Json<Status>, ApiError> {
    api.status().await.map(web::Json)
}

/// Answers once the node has recovered its logs and is taking part.
#[utoipa::path(get, path = "/health", responses((status = 200), (status = 503, body = ErrorBody)))]
async fn health(api: web::Data<Api>) -> Result<HttpResponse, ApiError> {
    api.inspect(|_| ()).await?;
    Ok(HttpResponse::Ok().json(serde_json::json!({"ready": true})))
}

#[derive(OpenApi)]
#[openapi(
    info(title = "amp-testnet node", description = "The routes of one validator or proposer."),
    paths(page::page, status, health, openapi, metrics::metrics),
    modifiers(&BearerToken)
)]
struct Description;

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200)))]
async fn openapi(api: web::Data<Api>) -> HttpResponse {
    HttpResponse::Ok().json(api.description())
}
