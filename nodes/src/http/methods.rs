//! What every route does with the methods that it was not written for.

use actix_web::{
    body::{self, BodySize, BoxBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    http::{
        Method, StatusCode,
        header::{self, HeaderValue},
    },
    middleware::Next,
};

use super::error::ApiError;

/// Answers `HEAD` as `GET`, and gives a 405 its JSON body and an `Allow` that includes `HEAD`.
pub async fn head_and_allow(
    mut request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    let method = request.method().clone();
    if method == Method::HEAD {
        // The connection remembers the real method, and leaves out the body.
        request.head_mut().method = Method::GET;
    }
    let response = next.call(request).await?;
    if response.status() == StatusCode::METHOD_NOT_ALLOWED {
        let routed = response.headers().get(header::ALLOW).and_then(|it| it.to_str().ok());
        let allowed = routed.unwrap_or_default().replace("GET", "GET, HEAD");
        let path = response.request().path();
        // Other Ethereum nodes serve it at the root.
        let is_for_rpc = path == "/" && method == Method::POST;
        let hint = if is_for_rpc { "; a validator serves JSON-RPC at /rpc" } else { "" };
        let cause = format!("{path} does not take {method}, only {allowed}{hint}");
        let mut response =
            response.error_response(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, cause));
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_str(&allowed)?);
        return Ok(response);
    }
    // A stream would hold the connection for ever, though none of it is sent.
    if method == Method::HEAD && response.response().body().size() == BodySize::Stream {
        return Ok(response.map_body(|_, _| body::None::new().boxed()));
    }
    Ok(response)
}
