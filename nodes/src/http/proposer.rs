//! A proposer's one route of its own: it takes transactions.

use actix::Addr;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, http::StatusCode, web};
use amp::{
    app::{self, Draft, Json},
    limits::TRANSACTION_LIFETIME_HEIGHTS,
    types::{Height, Transaction},
};

use super::{
    api::{Api, RoleApi},
    body::{read_body, read_json},
    error::{ApiError, ErrorBody},
    views::Accepted,
};
use crate::{
    actors::{Driver, driver::Inspect, proposer::Submit},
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
        let compose = |(place, request)| {
            compose(&api, request, decided).map_err(|it| at(place, requests.len(), it))
        };
        requests.iter().enumerate().map(compose).collect::<Result<_, _>>()?
    };
    check(&api, &transactions, decided)?;
    let hashes = transactions.iter().map(Transaction::hash).collect();
    match proposer.driver.send(Submit(transactions)).await? {
        Some(Ok(())) => Ok(HttpResponse::Accepted().json(Accepted { hashes })),
        Some(Err(full)) => Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, full)),
        None => Err(ApiError::unavailable("the proposer's disk has failed")),
    }
}

/// Says which member of a list is at fault.
fn at(place: usize, count: usize, error: ApiError) -> ApiError {
    let status = actix_web::ResponseError::status_code(&error);
    if count == 1 { error } else { ApiError::new(status, format!("transaction {place}: {error}")) }
}

fn compose(api: &Api, request: &Json, decided: Option<Height>) -> Result<Transaction, ApiError> {
    if let Some(raw) = request.get("raw") {
        let mut keys = request.as_object().into_iter().flat_map(|fields| fields.keys());
        if let Some(other) = keys.find(|key| *key != "raw") {
            let cause = format!("`raw` is a whole transaction, so `{other:.60}` cannot go with it");
            return Err(ApiError::bad_request(cause));
        }
        let bytes = raw.as_str().and_then(|raw| hex::decode(raw).ok());
        let transaction = bytes.and_then(|bytes| amp::codec::decode(&bytes).ok());
        return transaction.ok_or_else(|| {
            ApiError::bad_request("`raw` is not the hex of one encoded transaction")
        });
    }
    if !request.is_object() {
        return Err(ApiError::bad_request("a transaction is a JSON object"));
    }
    let unknown = || {
        ApiError::unavailable(
            "the proposer has seen no decision yet, so it cannot choose an expiry",
        )
    };
    let expiry = decided.ok_or_else(unknown)? + TRANSACTION_LIFETIME_HEIGHTS / 2;
    let nonce = getrandom::u64().map_err(ApiError::internal)?;
    let draft = Draft::new(api.identity.verifier.genesis().chain_id, expiry, nonce);
    api.identity.app.compose(request, &draft).map_err(ApiError::bad_request)
}

fn check(api: &Api, transactions: &[Transaction], decided: Option<Height>) -> Result<(), ApiError> {
    if transactions.is_empty() {
        return Err(ApiError::bad_request("there is no transaction in the request"));
    }
    let (app, chain) = (&*api.identity.app, &api.identity.verifier.genesis().chain_id);
    // One by one is slower, so it is done only to find the culprit.
    let are_valid = app::validate(app, chain, transactions).is_ok();
    for (place, transaction) in transactions.iter().enumerate() {
        let fail = |cause: String| at(place, transactions.len(), ApiError::bad_request(cause));
        if !are_valid {
            app::validate(app, chain, std::slice::from_ref(transaction))
                .map_err(|it| fail(it.to_string()))?;
        }
        let (expiry, most) = (transaction.expiry, TRANSACTION_LIFETIME_HEIGHTS);
        if let Some(height) = decided.filter(|height| expiry <= *height || expiry - height > most) {
            return Err(fail(format!(
                "expiry {expiry} is not within the {most} heights after {height}"
            )));
        }
    }
    if are_valid {
        Ok(())
    } else {
        Err(ApiError::bad_request("the transactions are not valid together"))
    }
}
