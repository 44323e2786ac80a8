//! The orchestrator's JSON routes. Steps go to the controller, one at a time.

use actix_web::{HttpRequest, HttpResponse, http::StatusCode, web};
use amp_nodes::http::{
    ApiError, ErrorBody,
    guard::{self, BearerToken},
    read_json,
};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use utoipa::OpenApi;

use super::{
    overview::Overview,
    pages::{dashboard, script},
    state::{Done, ServerState},
};
use crate::{failure::Failure, scripts::steps, spec::input::Document};

pub fn routes(config: &mut web::ServiceConfig) {
    config
        .service(web::resource("/status").get(status))
        .service(web::resource("/steps").post(step))
        .service(web::resource("/down").post(down))
        .service(web::resource("/openapi.json").get(openapi));
}

/// The contents of `cluster.json`, with each node's state and status merged in.
#[utoipa::path(get, path = "/status", responses((status = 200, body = Object)))]
async fn status(state: web::Data<ServerState>) -> Result<web::Json<Value>, ApiError> {
    let snapshot = state.snapshots.borrow().clone();
    let overview =
        Overview::gather(&state.dir, &state.client, snapshot).await.map_err(ApiError::internal)?;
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
    state: web::Data<ServerState>,
    request: HttpRequest,
    body: web::Payload,
) -> Result<web::Json<Done>, ApiError> {
    guard::require_token(&request, &state.token)?;
    let step = steps::read(&Document::from_json(read_json(body).await?).root())
        .map_err(ApiError::bad_request)?;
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
#[utoipa::path(post, path = "/down", security(("token" = [])), responses((status = 202)))]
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
#[openapi(info(title = "amp-testnet orchestrator", description = "The routes of a whole cluster."), paths(dashboard::page, script::script, status, step, down, openapi), modifiers(&BearerToken))]
struct Description;

/// This description.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200)))]
async fn openapi() -> HttpResponse {
    HttpResponse::Ok().json(Description::openapi())
}
