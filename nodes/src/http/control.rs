//! The routes that change a node. One guard covers everything under `/control`.

use actix_web::{
    HttpResponse,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    middleware::{self, Next},
    web,
};
use amp::app::Json;
use serde::Deserialize;
use serde_json::json;

use super::{
    api::Api,
    body::{from_json, read_json},
    error::{ApiError, ErrorBody},
    guard,
};
use crate::{
    actors::{ShutdownReason, driver::SetFaults},
    faults::{Crash, CrashPoint, FaultStatus, Faults, LinkRule},
    scope::Scope,
    store::{Audited, DiskFault},
};

#[derive(utoipa::OpenApi)]
#[openapi(paths(get_faults, put_faults, crash, disk, audited, stop))]
pub struct Description;

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(
        web::scope("/control")
            .wrap(middleware::from_fn(authorize))
            .service(web::resource("/faults").get(get_faults).put(put_faults))
            .service(web::resource("/crash").post(crash))
            .service(web::resource("/disk").post(disk))
            .service(web::resource("/audited").post(audited))
            .service(web::resource("/stop").post(stop)),
    );
}

async fn authorize(
    api: web::Data<Api>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    match guard::require_token(request.request(), &api.token) {
        Ok(()) => next.call(request).await,
        // As a response, and not an error, it gets the headers that every answer gets.
        Err(refusal) => Ok(request.error_response(refusal)),
    }
}

/// `serde` would take a list for an object's fields in order, and `[]` for all their defaults.
async fn read_object(body: web::Payload) -> Result<Json, ApiError> {
    let json = Some(read_json(body).await?).filter(Json::is_object);
    json.ok_or_else(|| ApiError::bad_request("the body must be a JSON object"))
}

/// `serde` loses its place inside an enum that is tagged by a key, as a rule is by `do`. So each of
/// a rule's fields is tried alone, and the error is that of the first to fail.
fn check_rule_fields(place: usize, rule: &Json) -> Result<(), ApiError> {
    let flaw = |rule: Json| {
        let cause = LinkRule::deserialize(rule).err().map(|cause| cause.to_string());
        cause.filter(|cause| !cause.starts_with("missing field"))
    };
    let Some(kind) = rule.get("do") else { return Ok(()) };
    let fields = rule.as_object().into_iter().flatten();
    for (key, value) in [(&"do".to_owned(), kind)].into_iter().chain(fields) {
        if let Some(cause) = flaw(json!({"do": kind, key: value})) {
            let within = (key == "scope").then(|| from_json::<Scope>(value).err()).flatten();
            let cause = within.map_or(cause, |error| error.to_string());
            let cause = format!("`links[{place}].rule.{key:.60}`: {cause:.400}");
            return Err(ApiError::bad_request(cause));
        }
    }
    Ok(())
}

/// The faults in force.
#[utoipa::path(get, path = "/control/faults", security(("token" = [])), responses((status = 200, body = Faults)))]
async fn get_faults(api: web::Data<Api>) -> Result<web::Json<Faults>, ApiError> {
    api.home.faults().map(web::Json).map_err(ApiError::internal)
}

/// Replaces the faults, now and after restarts. Answers with the counts of the old ones.
#[utoipa::path(put, path = "/control/faults", security(("token" = [])), request_body = Faults,
    responses((status = 200, body = Vec<FaultStatus>), (status = 400, body = ErrorBody)))]
async fn put_faults(
    api: web::Data<Api>,
    body: web::Payload,
) -> Result<web::Json<Vec<FaultStatus>>, ApiError> {
    let json = read_object(body).await?;
    for (place, link) in json["links"].as_array().into_iter().flatten().enumerate() {
        check_rule_fields(place, &link["rule"])?;
    }
    let faults: Faults = from_json(&json)?;
    faults
        .check(api.identity.name, api.identity.verifier.genesis())
        .map_err(ApiError::bad_request)?;
    api.home
        .write_faults(&Faults { awake: false, ..faults.clone() })
        .map_err(ApiError::internal)?;
    Ok(web::Json(api.set_faults.send(SetFaults(faults)).await?))
}

/// Makes the node kill itself, at once or at a named point.
#[utoipa::path(post, path = "/control/crash", security(("token" = [])), request_body = Crash,
    responses((status = 202, body = Crash), (status = 400, body = ErrorBody)))]
async fn crash(api: web::Data<Api>, body: web::Payload) -> Result<HttpResponse, ApiError> {
    let crash: Crash = from_json(&read_object(body).await?)?;
    if !api.identity.name.is_validator()
        && crash.after.is_some_and(|point| point != CrashPoint::Payload)
    {
        return Err(ApiError::bad_request("`after`: a proposer's only crash point is `payload`"));
    }
    api.crash.send(crash).await?;
    Ok(HttpResponse::Accepted().json(crash))
}

/// Makes every later write fail, until the node is started again.
#[utoipa::path(post, path = "/control/disk", security(("token" = [])), request_body = DiskFault,
    responses((status = 202, body = DiskFault), (status = 400, body = ErrorBody)))]
async fn disk(api: web::Data<Api>, body: web::Payload) -> Result<HttpResponse, ApiError> {
    let fault: DiskFault = from_json(&read_json(body).await?)?;
    api.disk.set_fault(Some(fault));
    Ok(HttpResponse::Accepted().json(fault))
}

/// Says how far the logs have been audited. The node prunes nothing else.
#[utoipa::path(post, path = "/control/audited", security(("token" = [])), request_body = Audited,
    responses((status = 202, body = Audited), (status = 400, body = ErrorBody)))]
async fn audited(api: web::Data<Api>, body: web::Payload) -> Result<HttpResponse, ApiError> {
    let audited: Audited = from_json(&read_object(body).await?)?;
    api.audited.send(audited).await?;
    Ok(HttpResponse::Accepted().json(audited))
}

/// Stops the node cleanly. It may be gone before it has answered.
#[utoipa::path(post, path = "/control/stop", security(("token" = [])), responses((status = 202, body = Object)))]
async fn stop(api: web::Data<Api>) -> HttpResponse {
    ShutdownReason::Stopped.announce(&api.shutdown);
    HttpResponse::Accepted().json(json!({}))
}
