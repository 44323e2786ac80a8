//! Errors as clients see them: a fitting status, and `{"error": "…"}`.

use actix_web::{
    HttpRequest, HttpResponse, ResponseError,
    http::{StatusCode, header},
};
use serde::{Deserialize, Serialize};

use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct ApiError {
    status: StatusCode,
    cause: String,
    oldest_height: Option<u64>,
}

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct ErrorBody {
    pub error: String,
    /// With a 410, the oldest height that the validator keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest_height: Option<u64>,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string(), oldest_height: None }
    }

    pub fn pruned(cause: impl std::fmt::Display, oldest: u64) -> Self {
        let cause = format!("{cause}; the oldest height kept is {oldest}");
        Self { status: StatusCode::GONE, cause, oldest_height: Some(oldest) }
    }

    pub fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn not_found(cause: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    pub fn internal(cause: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
    }
}

impl ResponseError for ApiError {
    fn status_code(&self) -> StatusCode {
        self.status
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        if self.status == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
        }
        response.json(ErrorBody { error: self.cause.clone(), oldest_height: self.oldest_height })
    }
}

impl From<actix::MailboxError> for ApiError {
    fn from(_: actix::MailboxError) -> Self {
        Self::unavailable("the node is stopping")
    }
}

impl From<StoreError> for ApiError {
    fn from(cause: StoreError) -> Self {
        Self::internal(cause)
    }
}

pub async fn no_such_route(request: HttpRequest) -> Result<HttpResponse, ApiError> {
    let hint = match request.path() {
        "/tx" => "post transactions to a proposer",
        "/rpc" => "validators serve it, and this is no validator",
        _ => "/openapi.json lists them",
    };
    Err(ApiError::not_found(format!("no route is at {}; {hint}", request.path())))
}
