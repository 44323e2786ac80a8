//! Who may call: the bearer token, the checks that keep other web pages out, and the CORS headers
//! that let allowed ones in.

use std::net::IpAddr;

use actix_web::{
    HttpRequest, HttpResponse,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    http::{
        Method, StatusCode,
        header::{self, HeaderValue},
    },
    middleware::Next,
    web,
};
use amp::crypto::Hash;

use super::error::ApiError;
use crate::net::exposure::Exposure;

pub struct Policy {
    /// The testnet's `host`.
    pub host: IpAddr,
    pub exposure: Exposure,
    pub token: String,
}

pub fn require_token(request: &HttpRequest, token: &str) -> Result<(), ApiError> {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
    let given = given
        .and_then(|it| it.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    // Comparing digests takes a time that says nothing about the token.
    let digest = |text: &str| Hash::of("amp/token", text.trim());
    if given.is_some_and(|(_, given)| digest(given) == digest(token)) {
        return Ok(());
    }
    let cause =
        "this route needs the header `Authorization: Bearer <the contents of control.token>`";
    Err(ApiError::new(StatusCode::UNAUTHORIZED, cause))
}

/// Refuses what a page from elsewhere makes a browser send: a foreign `Origin`, or a `Host` that
/// some DNS record has pointed here. A page that is allowed may read every answer, errors too.
pub async fn check_caller(
    policy: web::Data<Policy>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    let text = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or("?"));
    let (host, origin) = (text(header::HOST), text(header::ORIGIN));
    let foreign = origin.filter(|origin| origin.strip_prefix("http://") != host);
    let allowed = foreign.filter(|origin| policy.exposure.allows_origin(origin));
    let allowed = allowed.map(HeaderValue::from_str).transpose()?;
    let refusal = match host.filter(|host| !policy.exposure.allows_host(policy.host, host)) {
        Some(host) => Some(forbidden("Host", host, "allow_hosts")),
        None if allowed.is_some() => None,
        None => foreign.map(|origin| forbidden("Origin", origin, "allow_origins")),
    };
    let is_preflight = request.method() == Method::OPTIONS
        && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    let mut response = match refusal {
        Some(refusal) => request.error_response(refusal),
        None if is_preflight && allowed.is_some() => answer_preflight(request),
        None => next.call(request).await?,
    };
    let headers = response.headers_mut();
    // Without this, a cache could give one page the answer that was meant for another.
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) = allowed {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        let exposed = HeaderValue::from_static("Allow, Retry-After, WWW-Authenticate");
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    }
    Ok(response)
}

fn forbidden(header: &str, value: &str, key: &str) -> ApiError {
    let cause = format!(
        "the request has a foreign {header}, {value:.300}; the testnet key `{key}` allows one"
    );
    ApiError::new(StatusCode::FORBIDDEN, cause)
}

/// A preflight carries no token, so it grants nothing: each route still judges the real request.
fn answer_preflight(request: ServiceRequest) -> ServiceResponse {
    let mut response = HttpResponse::NoContent();
    response
        .insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, PUT"))
        .insert_header((header::ACCESS_CONTROL_MAX_AGE, 600))
        .insert_header((header::VARY, "Access-Control-Request-Headers"));
    if let Some(asked) = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        response.insert_header((header::ACCESS_CONTROL_ALLOW_HEADERS, asked));
    }
    // Chromium asks this as well before a public page may call a local address.
    if request.headers().contains_key("access-control-request-private-network") {
        response.insert_header(("access-control-allow-private-network", "true"));
    }
    request.into_response(response)
}
