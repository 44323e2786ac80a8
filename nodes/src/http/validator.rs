//! A validator's routes for reading its chain.

mod epochs;
mod rpc;

use std::{collections::BTreeSet, str::FromStr, sync::Arc};

use actix::Addr;
use actix_web::{
    HttpRequest, HttpResponse,
    http::{StatusCode, header},
    web,
};
use amp::{
    app::Json,
    crypto::{Hash, PayloadId},
    types::{BatchId, NodeName, Transaction},
};
use serde_json::json;
use tokio::sync::broadcast;

use super::{
    api::{Api, RoleApi},
    error::{ApiError, ErrorBody},
    views::{BlockView, PayloadView, TxPlace},
};
use crate::{
    actors::{
        Driver, Finalizer, driver::Inspect, service::ServiceQueue, validator::GetConsensus,
        workers::Account,
    },
    limits,
    node::{ConsensusView, Finalized, ValidatorNode, ValidatorRole},
    store::Store,
};

pub struct ValidatorApi {
    pub store: Arc<Store>,
    pub driver: Addr<Driver<ValidatorRole>>,
    pub finalizer: Addr<Finalizer>,
    pub finalized: broadcast::Sender<Finalized>,
    pub service: Option<ServiceQueue>,
}

#[derive(utoipa::OpenApi)]
#[openapi(paths(
    consensus,
    block,
    payload,
    transaction,
    account,
    evidence,
    events,
    epochs::validators,
    epochs::change,
    rpc::rpc
))]
struct Description;

impl RoleApi for ValidatorApi {
    fn routes(config: &mut web::ServiceConfig) {
        config
            .service(web::resource("/consensus").get(consensus))
            .service(web::resource("/validators").get(epochs::validators).post(epochs::change))
            .service(web::resource("/blocks/{height}").get(block))
            .service(web::resource("/payloads/{id}").get(payload))
            .service(web::resource("/tx/{hash}").get(transaction))
            .service(web::resource("/accounts/{name}").get(account))
            .service(web::resource("/rpc").post(rpc::rpc))
            .service(web::resource("/evidence").get(evidence))
            .service(web::resource("/events").get(events));
    }

    fn description() -> utoipa::openapi::OpenApi {
        <Description as utoipa::OpenApi>::openapi()
    }
}

fn parse<T: FromStr<Err: std::fmt::Display>>(what: &str, text: &str) -> Result<T, ApiError> {
    text.parse().map_err(|cause| ApiError::bad_request(format!("this is no {what}: {cause}")))
}

/// The round that the validator is in, whose votes it lacks, and what it is waiting for.
#[utoipa::path(get, path = "/consensus", responses((status = 200, body = ConsensusView)))]
async fn consensus(
    validator: web::Data<ValidatorApi>,
) -> Result<web::Json<ConsensusView>, ApiError> {
    Ok(web::Json(validator.driver.send(GetConsensus).await?))
}

/// A finalized block.
#[utoipa::path(get, path = "/blocks/{height}", params(("height" = String, Path, description = "A height, or `latest`")),
    responses((status = 200, body = BlockView), (status = 400, body = ErrorBody),
        (status = 404, body = ErrorBody), (status = 410, body = ErrorBody, description = "It is pruned")))]
async fn block(
    api: web::Data<Api>,
    validator: web::Data<ValidatorApi>,
    height: web::Path<String>,
) -> Result<web::Json<BlockView>, ApiError> {
    let store = &validator.store;
    let height: u64 = match height.as_str() {
        "latest" => api.status().await?.validator.map_or(0, |it| it.finalized_height),
        number => parse("height", number)?,
    };
    let found = store.read_block(height)?.zip(store.read_decision(height)?);
    if (1..store.oldest_height()).contains(&height) {
        return Err(ApiError::pruned(format!("height {height} is pruned"), store.oldest_height()));
    }
    let (entry, decision) = found
        .ok_or_else(|| ApiError::not_found(format!("height {height} is not finalized here")))?;
    let mut proposers: Vec<NodeName> = Vec::new();
    for id in &entry.record.payloads {
        proposers
            .extend(store.read_payload(id)?.map(|payload| NodeName::from(payload.header.proposer)));
    }
    let (mut opened_by, mut part) = (BTreeSet::<NodeName>::new(), 0);
    while let Some(opening) = store.read_opening(BatchId { height, part })? {
        opened_by.extend(opening.shares.iter().map(|it| NodeName::from(it.validator)));
        part += 1;
    }
    let inspect = Inspect(Box::new(move |node: &ValidatorNode| node.epoch_at(height)));
    let epoch = validator.driver.send(inspect).await?;
    Ok(web::Json(BlockView {
        opened_by,
        ..BlockView::new(&entry, &decision.record, &epoch, proposers)
    }))
}

/// How far a payload has come at this validator.
#[utoipa::path(get, path = "/payloads/{id}", params(("id" = String, Path)),
    responses((status = 200, body = PayloadView), (status = 400, body = ErrorBody), (status = 404, body = ErrorBody)))]
async fn payload(
    validator: web::Data<ValidatorApi>,
    id: web::Path<String>,
) -> Result<web::Json<PayloadView>, ApiError> {
    let store = &validator.store;
    let id: PayloadId = parse("payload id", &id)?;
    let inspect = Inspect(Box::new(move |node: &ValidatorNode| node.is_pending(&id)));
    let is_pending = validator.driver.send(inspect).await?;
    let (payload, height) = (store.read_payload(&id)?, store.ordered_at(&id)?);
    let status = match height {
        Some(height) if store.read_block(height)?.is_some() => "finalized",
        Some(_) => "ordered",
        None if is_pending => "pending",
        None if payload.is_some() => "held",
        None => return Err(ApiError::not_found("this validator has not seen that payload")),
    };
    let payload = payload.as_ref();
    Ok(web::Json(PayloadView {
        id,
        status: status.into(),
        height,
        proposer: payload.map(|it| it.header.proposer.into()),
        sequence: payload.map(|it| it.header.sequence),
        bytes: payload.map(|it| it.body.len()),
        txs: payload
            .and_then(|it| it.transactions())
            .map(|all| all.iter().map(Transaction::hash).collect()),
    }))
}

#[derive(serde::Deserialize)]
struct Since {
    since: Option<u64>,
}

/// A finalized transaction's receipt.
///
/// A validator that has pruned cannot tell a receipt that it has dropped from one that is yet to
/// come, unless `since` rules out the first.
#[utoipa::path(get, path = "/tx/{hash}", params(("hash" = String, Path),
    ("since" = Option<u64>, Query, description = "A height before which it cannot have been finalized")),
    responses((status = 200, body = TxPlace), (status = 400, body = ErrorBody), (status = 404, body = ErrorBody),
        (status = 410, body = ErrorBody, description = "It may be in a height that is pruned"),
        (status = 501, body = ErrorBody, description = "The testnet has `index_transactions = false`")))]
async fn transaction(
    validator: web::Data<ValidatorApi>,
    hash: web::Path<String>,
    request: HttpRequest,
) -> Result<web::Json<TxPlace>, ApiError> {
    let since = web::Query::<Since>::from_query(request.query_string());
    let since: u64 =
        since.map_err(|_| ApiError::bad_request("`since` must be a height"))?.since.unwrap_or(1);
    let store = &validator.store;
    let hash: Hash = parse("transaction hash", &hash)?;
    if !store.indexes_transactions() {
        return Err(ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            "this testnet has index_transactions = false",
        ));
    }
    TxPlace::find(store, &hash)?.map(web::Json).ok_or_else(|| match store.oldest_height() {
        oldest if oldest > since.max(1) => ApiError::pruned(
            "that transaction's receipt is pruned, or it is not finalized yet",
            oldest,
        ),
        _ => ApiError::not_found("that transaction is not finalized here"),
    })
}

/// What the application holds for an account, as of `height`.
#[utoipa::path(get, path = "/accounts/{name}", params(("name" = String, Path, description = "A name, or a key in hex")),
    responses((status = 200, body = Object), (status = 404, body = ErrorBody)))]
async fn account(
    validator: web::Data<ValidatorApi>,
    name: web::Path<String>,
) -> Result<web::Json<Json>, ApiError> {
    let found = validator.finalizer.send(Account(name.clone())).await?;
    found
        .map(web::Json)
        .ok_or_else(|| ApiError::not_found(format!("no account is named {:?}", *name)))
}

/// Proof of equivocation or of false shares: for each, `accused`, `kind`, `height` and `signed`.
#[utoipa::path(get, path = "/evidence", responses((status = 200, body = Vec<Object>)))]
async fn evidence(validator: web::Data<ValidatorApi>) -> Result<web::Json<Vec<Json>>, ApiError> {
    let mut all: Vec<Json> = Vec::new();
    for entry in validator.store.evidence.reader() {
        let evidence = entry?.record;
        let mut view = json!(evidence);
        (view["accused"], view["height"]) = (json!(evidence.accused()), json!(evidence.height()));
        all.push(view);
    }
    Ok(web::Json(all))
}

/// Server-sent events: one `finalized` for each block. A client that falls behind is cut off.
#[utoipa::path(get, path = "/events",
    responses((status = 200, body = String, content_type = "text/event-stream"), (status = 429, body = ErrorBody)))]
async fn events(validator: web::Data<ValidatorApi>) -> Result<HttpResponse, ApiError> {
    if validator.finalized.receiver_count() >= limits::EVENT_STREAMS {
        return Err(ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too many clients follow this node's events",
        ));
    }
    let stream =
        futures_util::stream::unfold(validator.finalized.subscribe(), |mut blocks| async {
            // A comment now and then finds out whether a client of a stalled chain has gone, and
            // keeps the server from taking the client for one that does not read.
            let text = match tokio::time::timeout(limits::HTTP_STALL_TIME / 2, blocks.recv()).await
            {
                Ok(block) => format!("event: finalized\ndata: {}\n\n", json!(block.ok()?)),
                Err(_) => ": waiting\n\n".into(),
            };
            Some((Ok::<web::Bytes, ApiError>(text.into()), blocks))
        });
    Ok(HttpResponse::Ok()
        .content_type("text/event-stream")
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .streaming(stream))
}
