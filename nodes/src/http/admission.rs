//! Which requests a busy server takes. No route sees a request until all of it has arrived.

use std::{
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use actix_web::{
    body::{BodySize, BoxBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    http::{ConnectionType, header},
    middleware::Next,
    web,
};

use super::{
    body::read_body,
    connection::{BUSY, Connection, Phase},
    error::ApiError,
    guard::{self, Policy},
};

/// The routes by which the orchestrator, or a supervisor, tells whether a server is alive.
const ALWAYS_ANSWERED: &[&str] = &["/health", "/status", "/consensus"];

fn connection_of(request: &ServiceRequest) -> Result<Rc<Connection>, ApiError> {
    let connection = request.conn_data::<Rc<Connection>>().cloned();
    connection.ok_or_else(|| ApiError::internal("the request came over no connection"))
}

/// Keeps the connection's phase in step with each request, whoever answers that.
pub async fn track(
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse<TrackedBody>, actix_web::Error> {
    let connection = connection_of(&request)?;
    connection.enter(Phase::Handling);
    let mut exchange = Exchange { connection, afterwards: Phase::Closing };
    let wants_keep_alive = request.head().connection_type() == ConnectionType::KeepAlive;
    let mut response = next.call(request).await?;
    let head = response.response_mut().head_mut();
    if wants_keep_alive && head.keep_alive() && exchange.connection.may_keep_alive() {
        exchange.afterwards = Phase::KeptAlive;
    } else {
        head.set_connection_type(ConnectionType::Close);
    }
    let is_stream = response.response().body().size() == BodySize::Stream;
    exchange.connection.enter(if is_stream { Phase::Streaming } else { Phase::Sending });
    Ok(response.map_body(|_, body| TrackedBody { body, _exchange: exchange }))
}

/// Turns an ordinary request away if the server is full, and otherwise waits for its body.
pub async fn admit(
    policy: web::Data<Policy>,
    mut request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    let (connection, headers) = (connection_of(&request)?, request.headers());
    let length = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let length: usize = length.unwrap_or(0);
    let has_body = length > 0 || headers.contains_key(header::TRANSFER_ENCODING);
    let is_ordinary = (has_body || !ALWAYS_ANSWERED.contains(&request.path()))
        && guard::require_token(request.request(), &policy.token).is_err();
    if is_ordinary && !connection.try_begin_request() {
        let mut response = refuse(request, ApiError::unavailable(BUSY));
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        return Ok(response);
    }
    if has_body {
        connection.enter(Phase::AwaitingBody(length));
        match read_body(request.extract::<web::Payload>().await?).await {
            Ok(body) => request.set_payload(body.into()),
            Err(error) => return Ok(refuse(request, error)),
        }
        connection.enter(Phase::Handling);
    }
    next.call(request).await
}

/// The rest of the request may still be on its way, so the connection can carry no other.
fn refuse(request: ServiceRequest, error: ApiError) -> ServiceResponse {
    let mut response = request.error_response(error);
    response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    response
}

/// Lives from a request's head until the last of its answer has been taken for sending.
struct Exchange {
    connection: Rc<Connection>,
    afterwards: Phase,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.connection.enter(self.afterwards);
    }
}

pub struct TrackedBody {
    body: BoxBody,
    _exchange: Exchange,
}

impl MessageBody for TrackedBody {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<web::Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}
