//! The orchestrator's HTTP API. It hands steps to the controller, one at a time.

mod history;
mod html;
pub mod overview;
mod pages;
pub mod report;
mod routes;

use actix_web::{
    App, HttpRequest, HttpResponse, HttpServer, dev::Server, http::StatusCode, middleware, web,
};
use amp_nodes::{
    http::{ApiError, ErrorBody, guard, guard::BearerToken, no_such_route, read_json},
    limits,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot, watch};
use utoipa::OpenApi;

use self::overview::Overview;
use crate::{
    engines::client::Client,
    failure::Failure,
    rundir,
    rundir::RunDir,
    scripts::{controller::Snapshot, steps::Step},
    spec::{Apps, input::Document, load::Load},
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

pub type Request = (Step, oneshot::Sender<Result<Done, Failure>>);

pub struct Api {
    pub dir: RunDir,
    pub apps: Apps,
    /// The load that the testnet was started with.
    pub load: Load,
    pub token: String,
    pub snapshots: watch::Receiver<Snapshot>,
    pub steps: mpsc::Sender<Request>,
    pub down: mpsc::Sender<()>,
}

pub fn serve(url: &str, api: Api) -> Result<Server, Failure> {
    let address = rundir::address(url)?;
    let fail =
        |cause: std::io::Error| Failure::no_verdict(format!("cannot listen on {address}: {cause}"));
    let listener = amp_nodes::net::listen(address).map_err(fail)?;
    let (client, api) = (web::Data::new(Client::new(api.token.clone())?), web::Data::new(api));
    let memory = web::Data::new(routes::Memory::default());
    let app = move || {
        App::new()
            .app_data(api.clone())
            .app_data(client.clone())
            .app_data(memory.clone())
            .wrap(middleware::from_fn(guard::same_site))
            .configure(routes::routes)
            .service(web::resource("/status").get(status))
            .service(web::resource("/steps").post(step))
            .service(web::resource("/down").post(down))
            .service(web::resource("/openapi.json").get(openapi))
            .default_service(web::to(no_such_route))
    };
    let server = HttpServer::new(app).workers(1).max_connections(limits::HTTP_CONNECTIONS);
    Ok(server.disable_signals().listen(listener).map_err(fail)?.run())
}

/// The contents of `cluster.json`, with each node's state and status merged in.
#[utoipa::path(get, path = "/status", responses((status = 200, body = Object)))]
async fn status(
    api: web::Data<Api>,
    client: web::Data<Client>,
) -> Result<web::Json<Value>, ApiError> {
    let snapshot = api.snapshots.borrow().clone();
    let overview =
        Overview::gather(&api.dir, &client, snapshot).await.map_err(ApiError::internal)?;
    Ok(web::Json(overview.to_json()))
}

/// Performs one script step, and answers once it is in force or its condition is met.
#[utoipa::path(post, path = "/steps", security(("token" = [])), request_body = Object, responses(
    (status = 200, body = Done),
    (status = 400, body = ErrorBody, description = "The step is malformed, or cannot be taken now"),
    (status = 409, body = ErrorBody, description = "An expectation was not met"),
    (status = 503, body = ErrorBody, description = "The step could not be carried out"),
))]
async fn step(
    api: web::Data<Api>,
    request: HttpRequest,
    body: web::Payload,
) -> Result<web::Json<Done>, ApiError> {
    guard::require_token(&request, &api.token)?;
    let step = Step::read(&Document::from_json(read_json(body).await?).root())
        .map_err(ApiError::bad_request)?;
    let (reply, outcome) = oneshot::channel();
    api.steps.try_send((step, reply)).map_err(|cause| match cause {
        mpsc::error::TrySendError::Full(_) => {
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, "too many steps are waiting")
        }
        mpsc::error::TrySendError::Closed(_) => ApiError::unavailable("the testnet is stopping"),
    })?;
    match outcome.await.map_err(|_| ApiError::unavailable("the testnet is stopping"))? {
        Ok(done) => Ok(web::Json(done)),
        Err(Failure::Input(cause)) => Err(ApiError::bad_request(cause)),
        Err(Failure::Unmet(cause)) => Err(ApiError::new(StatusCode::CONFLICT, cause)),
        Err(Failure::NoVerdict(cause)) => Err(ApiError::unavailable(cause)),
    }
}

/// Makes the orchestrator heal the cluster, let it settle, and stop it.
#[utoipa::path(post, path = "/down", security(("token" = [])), responses((status = 202)))]
async fn down(api: web::Data<Api>, request: HttpRequest) -> Result<HttpResponse, ApiError> {
    guard::require_token(&request, &api.token)?;
    // If this fails, it is stopping already.
    let _ = api.down.try_send(());
    Ok(HttpResponse::Accepted().json(json!({})))
}

#[derive(OpenApi)]
#[openapi(info(title = "amp-testnet orchestrator", description = "The routes of a whole cluster."), paths(routes::page, routes::script, status, step, down, openapi), modifiers(&BearerToken))]
struct Description;

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200)))]
async fn openapi() -> HttpResponse {
    HttpResponse::Ok().json(Description::openapi())
}
