//! A node's HTTP API.

mod api;
mod control;
mod error;
pub mod guard;
mod metrics;
mod page;
mod proposer;
mod validator;
pub mod views;

use actix_web::{App, HttpResponse, HttpServer, dev::Server, middleware, web};
pub(crate) use api::{Api, RoleApi};
pub use error::{ApiError, ErrorBody, no_such_route, read_body, read_json};
pub(crate) use proposer::ProposerApi;
use utoipa::OpenApi;
pub(crate) use validator::ValidatorApi;

use self::{api::Describe, guard::BearerToken};
use crate::{actors::driver::GetStatus, limits, node::Status};

pub(crate) fn serve<A: RoleApi>(
    listener: std::net::TcpListener,
    api: Api,
    role_api: A,
) -> std::io::Result<Server> {
    let (api, role_api) = (web::Data::new(api), web::Data::new(role_api));
    let app = move || {
        App::new()
            .app_data(api.clone())
            .app_data(role_api.clone())
            .app_data(web::Data::new(Describe(describe::<A>)))
            .wrap(middleware::from_fn(guard::same_site))
            .service(web::resource("/").get(page::page))
            .service(web::resource("/status").get(status))
            .service(web::resource("/health").get(health))
            .service(web::resource("/metrics").get(metrics::metrics))
            .service(web::resource("/openapi.json").get(openapi))
            .configure(control::routes)
            .configure(A::routes)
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
    api.status.send(GetStatus).await?;
    Ok(HttpResponse::Ok().json(serde_json::json!({"ready": true})))
}

#[derive(OpenApi)]
#[openapi(
    info(title = "amp-testnet node", description = "The routes of one validator or proposer."),
    paths(page::page, status, health, openapi, metrics::metrics),
    modifiers(&BearerToken)
)]
struct Description;

fn describe<A: RoleApi>() -> utoipa::openapi::OpenApi {
    Description::openapi().merge_from(control::Description::openapi()).merge_from(A::description())
}

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200)))]
async fn openapi(describe: web::Data<Describe>) -> HttpResponse {
    HttpResponse::Ok().json((describe.0)())
}
