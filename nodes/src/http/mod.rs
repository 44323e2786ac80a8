//! A node's HTTP API, and the server on which the orchestrator's runs too.

mod admission;
mod api;
mod body;
mod client_stream;
mod connection;
mod control;
pub mod description;
mod error;
pub mod guard;
mod methods;
mod metrics;
mod page;
mod proposer;
mod seal_key;
pub mod server;
mod validator;
pub mod views;

use actix_web::{HttpResponse, web};
pub(crate) use api::{Api, RoleApi};
pub use body::{parse_json, read_json};
pub use error::{ApiError, ErrorBody};
pub(crate) use proposer::ProposerApi;
use utoipa::OpenApi;
pub(crate) use validator::ValidatorApi;

use self::{
    description::{ApiDescription, Health},
    guard::Policy,
};
use crate::{actors::driver::GetStatus, home::Config, node::Status};

pub(crate) fn serve<A: RoleApi>(
    listeners: Vec<std::net::TcpListener>,
    config: &Config,
    api: Api,
    role_api: A,
) -> std::io::Result<impl Future<Output = ()> + use<A>> {
    let policy = Policy {
        host: config.http.ip(),
        exposure: config.exposure.clone(),
        token: api.token.clone(),
    };
    server::start(listeners, policy, |routes| {
        routes
            .app_data(web::Data::new(api))
            .app_data(web::Data::new(role_api))
            .app_data(web::Data::new(ApiDescription::new(describe::<A>)))
            .service(web::resource("/").get(page::page))
            .service(web::resource("/status").get(status))
            .service(web::resource("/health").get(health))
            .service(web::resource("/seal-key").get(seal_key::seal_key))
            .service(web::resource("/metrics").get(metrics::metrics))
            .service(web::resource("/openapi.json").get(openapi))
            .configure(control::routes)
            .configure(A::routes);
    })
}

/// Where the node stands, the faults in force, and its counters.
#[utoipa::path(get, path = "/status", responses((status = 200, body = Status)))]
async fn status(api: web::Data<Api>) -> Result<web::Json<Status>, ApiError> {
    api.status().await.map(web::Json)
}

/// Answers once the node has recovered its logs and is taking part.
#[utoipa::path(get, path = "/health", responses((status = 200, body = Health)))]
async fn health(api: web::Data<Api>) -> Result<HttpResponse, ApiError> {
    api.status.send(GetStatus).await?;
    Ok(HttpResponse::Ok().json(Health { ready: true }))
}

#[derive(OpenApi)]
#[openapi(
    info(title = "amp-testnet node", description = "The routes of one validator or proposer."),
    paths(page::page, status, health, openapi, metrics::metrics, seal_key::seal_key)
)]
struct Description;

fn describe<A: RoleApi>() -> utoipa::openapi::OpenApi {
    Description::openapi().merge_from(control::Description::openapi()).merge_from(A::description())
}

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, body = Object)))]
async fn openapi(description: web::Data<ApiDescription>) -> HttpResponse {
    description.response()
}
