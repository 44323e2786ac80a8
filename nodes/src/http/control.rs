//! The routes that change a node. One guard covers everything under `/control`.

use actix_web::{
    HttpResponse,
    body::MessageBody,
    dev::{ServiceRequest, ServiceResponse},
    middleware::{self, Next},
    web,
};

use super::{
    api::Api,
    error::{ApiError, ErrorBody, read_json},
    guard,
};
use crate::{
    actors::{ShutdownReason, driver::SetFaults},
    faults::{Crash, CrashPoint, FaultStatus, Faults},
    store::DiskFault,
};

#[derive(utoipa::OpenApi)]
#[openapi(paths(get_faults, put_faults, crash, disk, stop))]
pub struct Description;

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(
        web::scope("/control")
            .wrap(middleware::from_fn(authorize))
            .service(web::resource("/faults").get(get_faults).put(put_faults))
            .service(web::resource("/crash").post(crash))
            .service(web::resource("/disk").post(disk))
            .service(web::resource("/stop").post(stop)),
    );
}

async fn authorize(
    api: web::Data<Api>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>, actix_web::Error> {
    guard::require_token(request.request(), &api.token)?;
    next.call(request).await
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
    let faults: Faults = read_json(body).await?;
    faults.check(api.identity.name).map_err(ApiError::bad_request)?;
    api.home.write_faults(&faults).map_err(ApiError::internal)?;
    Ok(web::Json(api.set_faults.send(SetFaults(faults)).await?))
}

/// Makes the node kill itself, at once or at a named point.
#[utoipa::path(post, path = "/control/crash", security(("token" = [])), request_body = Crash,
    responses((status = 202), (status = 400, body = ErrorBody)))]
async fn crash(api: web::Data<Api>, body: web::Payload) -> Result<HttpResponse, ApiError> {
    let crash: Crash = read_json(body).await?;
    if !api.identity.name.is_validator()
        && crash.after.is_some_and(|point| point != CrashPoint::Payload)
    {
        return Err(ApiError::bad_request("a proposer's only crash point is `payload`"));
    }
    api.crash.send(crash).await?;
    Ok(HttpResponse::Accepted().json(crash))
}

/// Makes every later write fail, until the node is started again.
#[utoipa::path(post, path = "/control/disk", security(("token" = [])), request_body = DiskFault,
    responses((status = 202), (status = 400, body = ErrorBody)))]
async fn disk(api: web::Data<Api>, body: web::Payload) -> Result<HttpResponse, ApiError> {
    let fault: DiskFault = read_json(body).await?;
    api.disk.set_fault(Some(fault));
    Ok(HttpResponse::Accepted().json(fault))
}

/// Stops the node cleanly. It may be gone before it has answered.
#[utoipa::path(post, path = "/control/stop", security(("token" = [])), responses((status = 202)))]
async fn stop(api: web::Data<Api>) -> HttpResponse {
    ShutdownReason::Stopped.announce(&api.shutdown);
    HttpResponse::Accepted().json(serde_json::json!({}))
}
