//! The route at which a validator serves its application's own API.

use actix_web::{HttpResponse, http::header::ContentType, web};

use super::ValidatorApi;
use crate::http::{
    api::Api,
    body::read_body,
    error::{ApiError, ErrorBody},
};

/// The application's own API. Under `app = "evm"`, that is Ethereum's JSON-RPC.
#[utoipa::path(post, path = "/rpc", request_body(content = Value, content_type = "application/json"),
    responses((status = 200, body = Value), (status = 413, body = ErrorBody), (status = 503, body = ErrorBody),
        (status = 404, body = ErrorBody, description = "The application has no API")))]
pub async fn rpc(
    api: web::Data<Api>,
    validator: web::Data<ValidatorApi>,
    body: web::Payload,
) -> Result<HttpResponse, ApiError> {
    let queue = validator.service.as_ref().ok_or_else(|| {
        let name = api.identity.app.name();
        ApiError::not_found(format!("the app {name:?} serves nothing at /rpc, as \"evm\" does"))
    })?;
    let answer = queue.ask(read_body(body).await?);
    let answer = answer.ok_or_else(|| ApiError::unavailable("too many requests wait at /rpc"))?;
    let answer = answer.await.map_err(|_| ApiError::internal("the application panicked"))?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(answer))
}
