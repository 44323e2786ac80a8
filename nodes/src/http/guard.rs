//! Who may call: the bearer token, and the checks that keep other web pages out.

use std::net::IpAddr;

use actix_web::{
    HttpRequest,
    body::{BoxBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    http::{StatusCode, header},
    middleware::Next,
};
use amp::crypto::Hash;
use utoipa::openapi::{
    OpenApi,
    security::{Http, HttpAuthScheme, SecurityScheme},
};

use super::error::ApiError;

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

/// Refuses what a page from elsewhere makes a browser send: a foreign `Origin`, or, on loopback,
/// a `Host` that some DNS record has pointed here. It also gives a 405 its JSON body.
pub async fn same_site(
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse<BoxBody>, actix_web::Error> {
    let text = |name| {
        request.headers().get(name).map(|it: &header::HeaderValue| it.to_str().unwrap_or("?"))
    };
    let (host, origin) = (text(header::HOST), text(header::ORIGIN));
    let is_local = |host: &str| {
        let name =
            host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name);
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    };
    let is_loopback = request.app_config().local_addr().ip().is_loopback();
    let foreign = if is_loopback && !host.is_none_or(is_local) {
        Some("Host")
    } else {
        origin.filter(|origin| origin.strip_prefix("http://") != host).map(|_| "Origin")
    };
    if let Some(header) = foreign {
        let error =
            ApiError::new(StatusCode::FORBIDDEN, format!("the request has a foreign {header}"));
        return Ok(request.error_response(error));
    }
    let response = next.call(request).await?;
    if response.status() == StatusCode::METHOD_NOT_ALLOWED {
        let cause =
            format!("{} does not take {}", response.request().path(), response.request().method());
        return Ok(response.error_response(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, cause)));
    }
    Ok(response.map_into_boxed_body())
}

/// Adds the token's scheme to an OpenAPI description.
pub struct BearerToken;

impl utoipa::Modify for BearerToken {
    fn modify(&self, description: &mut OpenApi) {
        let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        description.components.get_or_insert_default().add_security_scheme("token", scheme);
    }
}
