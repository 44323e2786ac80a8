//! The orchestrator's JSON routes. Steps go to the controller, one at a time.

use std::{collections::HashSet, time::Instant};

use actix_web::{HttpRequest, HttpResponse, http::StatusCode, web};
use amp_nodes::http::{
    ApiError, ErrorBody,
    description::{ApiDescription, Health},
    guard, read_json,
};
use serde_json::{Value, json};
use tokio::sync::{Mutex, mpsc, oneshot};
use utoipa::OpenApi;

use super::{
    overview::Overview,
    pages::{dashboard, script},
    schemas::ClusterStatus,
    state::{Done, ServerState},
};
use crate::{
    failure::Failure,
    scripts::{controller::Step, steps},
    spec::input::{Document, Regions, normal_key},
};

pub fn routes(config: &mut web::ServiceConfig) {
    config
        .app_data(web::Data::new(ApiDescription::new(Description::openapi)))
        .app_data(web::Data::new(LatestStatus::default()))
        .service(web::resource("/status").get(status))
        .service(web::resource("/health").get(health))
        .service(web::resource("/steps").post(step))
        .service(web::resource("/down").post(down))
        .service(web::resource("/openapi.json").get(openapi));
}

/// The last answer to `/status`, and when the nodes were asked for it.
type LatestStatus = Mutex<Option<(Instant, Value)>>;

/// The contents of `cluster.json`, with each node's state and status merged in.
#[utoipa::path(get, path = "/status", responses((status = 200, body = ClusterStatus)))]
async fn status(
    state: web::Data<ServerState>,
    latest: web::Data<LatestStatus>,
) -> Result<HttpResponse, ApiError> {
    // Clients that wait together share one round of questions, so a crowd here is none at the
    // nodes. Nobody gets an answer that is older than the request.
    let arrived = Instant::now();
    let mut latest = latest.lock().await;
    if let Some((_, answer)) = latest.as_ref().filter(|(asked, _)| *asked >= arrived) {
        return Ok(HttpResponse::Ok().json(answer));
    }
    let (asked, snapshot) = (Instant::now(), state.snapshots.borrow().clone());
    let overview =
        Overview::gather(&state.dir, &state.client, snapshot).await.map_err(ApiError::internal)?;
    let (_, answer) = latest.insert((asked, overview.to_json()));
    Ok(HttpResponse::Ok().json(answer))
}

/// Answers while the orchestrator runs, whatever the state of the nodes.
#[utoipa::path(get, path = "/health", responses((status = 200, body = Health)))]
async fn health() -> web::Json<Health> {
    web::Json(Health { ready: true })
}

fn read_step(json: Value, regions: &Regions) -> Result<Step, ApiError> {
    // A step's keys may be spelt in several ways, so two that differ as text can still be one.
    let mut seen: HashSet<String> = HashSet::new();
    for key in json.as_object().into_iter().flat_map(|fields| fields.keys()) {
        if let Some(key) = seen.replace(normal_key(key)) {
            return Err(ApiError::bad_request(format!("`{key:.60}` is given twice")));
        }
    }
    steps::read(&Document::from_json(json).root(), regions).map_err(|problem| {
        let cause = problem.to_string();
        match problem.key.filter(|key| !cause.contains(&format!("`{key}`"))) {
            Some(key) => ApiError::bad_request(format!("`{key:.60}`: {cause}")),
            None => ApiError::bad_request(cause),
        }
    })
}

/// Performs one script step, and answers once it is in force or its condition is met.
#[utoipa::path(post, path = "/steps", security(("token" = [])), request_body = Object, responses(
    (status = 200, body = Done),
    (status = 400, body = ErrorBody, description = "The step is malformed, or cannot be taken now"),
    (status = 409, body = ErrorBody, description = "An expectation was not met"),
    (status = 429, body = ErrorBody, description = "Too many steps are waiting"),
    (status = 503, body = ErrorBody, description = "The step could not be carried out"),
))]
async fn step(
    state: web::Data<ServerState>,
    request: HttpRequest,
    body: web::Payload,
) -> Result<web::Json<Done>, ApiError> {
    guard::require_token(&request, &state.token)?;
    let step = read_step(read_json(body).await?, &state.regions)?;
    let (reply, outcome) = oneshot::channel();
    state.steps.try_send((step, reply)).map_err(|cause| match cause {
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
#[utoipa::path(post, path = "/down", security(("token" = [])), responses((status = 202, body = Object)))]
async fn down(
    state: web::Data<ServerState>,
    request: HttpRequest,
) -> Result<HttpResponse, ApiError> {
    guard::require_token(&request, &state.token)?;
    // If this fails, it is stopping already.
    let _ = state.down.try_send(());
    Ok(HttpResponse::Accepted().json(json!({})))
}

#[derive(OpenApi)]
#[openapi(
    info(title = "amp-testnet orchestrator", description = "The routes of a whole cluster."),
    paths(dashboard::page, script::script, status, health, step, down, openapi)
)]
struct Description;

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, body = Object)))]
async fn openapi(description: web::Data<ApiDescription>) -> HttpResponse {
    description.response()
}
