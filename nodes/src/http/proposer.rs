//! A proposer's one route of its own: it takes transactions.

use actix::Addr;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, http::StatusCode, web};
use amp::{app::Json, types::Transaction};

use super::{
    api::{Api, RoleApi},
    body::{read_body, read_json},
    error::{ApiError, ErrorBody},
    views::Accepted,
};
use crate::{
    actors::{Driver, driver::Inspect, proposer::Submit},
    intake::{Intake, IntakeError},
    node::{ProposerNode, ProposerRole},
};

pub struct ProposerApi {
    pub driver: Addr<Driver<ProposerRole>>,
}

#[derive(utoipa::OpenApi)]
#[openapi(paths(submit))]
struct Description;

impl RoleApi for ProposerApi {
    fn routes(config: &mut web::ServiceConfig) {
        config.service(web::resource("/tx").post(submit));
    }

    fn description() -> utoipa::openapi::OpenApi {
        <Description as utoipa::OpenApi>::openapi()
    }
}

/// One transaction, or a list of them. The application says which fields each has.
#[derive(utoipa::ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only its schema is used")]
enum Submission {
    #[schema(value_type = Object)]
    One(Json),
    #[schema(value_type = Vec<Object>)]
    List(Vec<Json>),
}

/// Takes one transaction or a list: all of it, or none. A 202 means that it is on disk.
///
/// JSON is the application's form, or `{"raw": "<hex of one encoded transaction>"}`.
/// `application/octet-stream` is encoded transactions laid end to end.
#[utoipa::path(post, path = "/tx",
    request_body(content((Submission = "application/json"), ("application/octet-stream"))),
    responses((status = 202, body = Accepted), (status = 400, body = ErrorBody),
        (status = 413, body = ErrorBody), (status = 429, body = ErrorBody), (status = 503, body = ErrorBody)))]
async fn submit(
    api: web::Data<Api>,
    proposer: web::Data<ProposerApi>,
    request: HttpRequest,
    body: web::Payload,
) -> Result<HttpResponse, ApiError> {
    let decided = proposer.driver.send(Inspect(Box::new(ProposerNode::decided))).await?;
    let intake = Intake::at(&api.identity, decided);
    let transactions: Vec<Transaction> = if request.content_type() == "application/octet-stream" {
        let transactions = Transaction::split_all(read_body(body).await?);
        transactions.ok_or_else(|| {
            ApiError::bad_request("the body is not encoded transactions laid end to end")
        })?
    } else {
        let requests: Vec<Json> = match read_json(body).await? {
            Json::Array(requests) => requests,
            request => vec![request],
        };
        let compose = |(place, request)| -> Result<Transaction, ApiError> {
            let nonce = getrandom::u64().map_err(ApiError::internal)?;
            Ok(intake.compose(request, nonce).map_err(|it| it.in_list(place, requests.len()))?)
        };
        requests.iter().enumerate().map(compose).collect::<Result<_, _>>()?
    };
    intake.check(&transactions)?;
    let hashes = transactions.iter().map(Transaction::hash).collect();
    match proposer.driver.send(Submit(transactions)).await? {
        Some(Ok(())) => Ok(HttpResponse::Accepted().json(Accepted { hashes })),
        Some(Err(full)) => Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, full)),
        None => Err(ApiError::unavailable("the proposer's disk has failed")),
    }
}

impl From<IntakeError> for ApiError {
    fn from(error: IntakeError) -> Self {
        match error {
            IntakeError::Invalid(_) => Self::bad_request(error),
            IntakeError::NoHeight => Self::unavailable(error),
        }
    }
}
