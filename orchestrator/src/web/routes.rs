//! The dashboard's routes. They only read: its controls go through `POST /steps`, with the token.
//!
//! What is under `/view` serves the page and is no API, so the description leaves it out.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use actix_web::{HttpRequest, HttpResponse, http::header, web};
use amp::{crypto::Hash, types::NodeName};
use amp_nodes::http::{
    ApiError,
    views::{BlockView, PayloadView, TxPlace},
};
use futures_util::future::join_all;
use maud::Markup;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::sync::Mutex;

use super::{
    Api,
    history::{ChainHistory, StepHistory, Submission},
    html::height::HeightView,
    pages,
    pages::transaction::TransactionView,
};
use crate::{
    audit::AuditInput,
    engines::client::{Client, call},
    failure::Failure,
    rundir::{NodeEntry, RunDir},
    spec::input::quote,
};

/// No other page may frame ours and steal a click, and ours runs only its own script.
const POLICY: &str =
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";
/// Heights read for one request. A long chain fills in over several.
const HEIGHTS_AT_ONCE: usize = 5000;
/// How far back `latest` looks for a block with a payload in it.
const LOOK_BACK: usize = 100;
/// The least time between two readings of a damaged log from its start.
const REREAD_TIME: Duration = Duration::from_secs(10);
const NODE_TIME: Duration = Duration::from_secs(3);

/// What the routes remember. Each lock also keeps its sort of work to one thread at a time.
#[derive(Default)]
pub struct Memory {
    chain: Arc<Mutex<(ChainHistory, Option<Instant>)>>,
    search: Arc<Mutex<()>>,
}

pub fn routes(config: &mut web::ServiceConfig) {
    let asset = |kind: &'static str, text: &'static str| move || async move { respond(kind, text) };
    config
        .service(web::resource("/").get(page))
        .service(web::resource("/script").get(script))
        .service(web::resource("/view/style.css").get(asset("text/css", super::html::STYLE)))
        .service(
            web::resource("/view/dashboard.js")
                .get(asset("text/javascript", pages::dashboard::SCRIPT)),
        )
        .service(web::resource("/view/live").get(live))
        .service(web::resource("/view/height/{height}").get(height))
        .service(web::resource("/view/tx/{hash}").get(transaction));
}

fn respond(kind: &str, body: impl Into<String>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type(format!("{kind}; charset=utf-8"))
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .body(body.into())
}

fn html(markup: Markup) -> HttpResponse {
    respond("text/html", markup)
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

fn step_history(dir: &RunDir) -> Result<StepHistory, Failure> {
    Ok(StepHistory::new(&dir.testnet()?, &dir.journal()?))
}

/// Reads the disk on another thread, so that a step is never kept waiting.
async fn read<T: Send + 'static>(
    api: &web::Data<Api>,
    work: impl FnOnce(&Api) -> Result<T, Failure> + Send + 'static,
) -> Result<T, ApiError> {
    let api = api.clone();
    web::block(move || work(&api)).await.map_err(ApiError::internal)?.map_err(ApiError::internal)
}

/// The dashboard.
#[utoipa::path(get, path = "/", responses((status = 200, content_type = "text/html")))]
async fn page(api: web::Data<Api>) -> Result<HttpResponse, ApiError> {
    Ok(html(pages::dashboard::page(&api.dir.testnet().map_err(ApiError::internal)?)))
}

/// The steps taken since `up`, as a fault script.
#[utoipa::path(get, path = "/script", responses((status = 200, content_type = "application/toml")))]
async fn script(api: web::Data<Api>) -> Result<HttpResponse, ApiError> {
    let text = read(&api, |api| {
        pages::script::script(&step_history(&api.dir)?, api.load, now_ms(), &api.apps)
    });
    Ok(respond("application/toml", text.await?))
}

#[derive(Deserialize)]
struct Window {
    /// 0 for the whole run.
    #[serde(default)]
    seconds: u32,
}

async fn live(
    api: web::Data<Api>,
    memory: web::Data<Memory>,
    request: HttpRequest,
) -> Result<HttpResponse, ApiError> {
    let window =
        web::Query::<Window>::from_query(request.query_string()).map_err(ApiError::bad_request)?;
    let window_ms = (window.seconds > 0).then_some(u64::from(window.seconds) * 1000);
    let mut guard = memory.chain.clone().lock_owned().await;
    let parts = read(&api, move |api| {
        let (chain, reread) = &mut *guard;
        // A power loss can cut a log back past our place in it, which then looks like damage.
        if !chain.unread.is_empty() && reread.is_none_or(|it| it.elapsed() > REREAD_TIME) {
            (*chain, *reread) = (ChainHistory::default(), Some(Instant::now()));
        }
        let (asked_ms, before) = (now_ms(), chain.height());
        chain.advance(&AuditInput::open(&api.dir, &api.apps)?, HEIGHTS_AT_ONCE, |_, _| {});
        // What is not read yet must not look like a stall.
        let is_behind = chain.height() - before == HEIGHTS_AT_ONCE as u64;
        let last_ms = chain.samples.last().map_or(0, |sample| sample.ms);
        let now_ms = if is_behind { last_ms } else { asked_ms.max(last_ms) };
        let snapshot = api.snapshots.borrow().clone();
        Ok(pages::dashboard::live(chain, &step_history(&api.dir)?, &snapshot, now_ms, window_ms))
    });
    Ok(HttpResponse::Ok().json(parts.await?))
}

/// The validators that answer, the correct ones first and of those the furthest.
fn validators(api: &Api) -> Result<Vec<NodeEntry>, ApiError> {
    let mut nodes = api.dir.cluster().map_err(ApiError::internal)?.nodes;
    let snapshot = api.snapshots.borrow();
    let reached =
        |name: NodeName| Some(snapshot.statuses.get(&name)?.validator.as_ref()?.finalized_height);
    nodes.retain(|node| reached(node.name).is_some());
    nodes.sort_by_key(|node| {
        (snapshot.faulty.contains(&node.name.original()), std::cmp::Reverse(reached(node.name)))
    });
    if nodes.is_empty() { Err(ApiError::unavailable("no validator is running")) } else { Ok(nodes) }
}

async fn ask<T: DeserializeOwned>(client: &Client, node: &NodeEntry, path: &str) -> Option<T> {
    call(client.request(reqwest::Method::GET, &node.http, path).timeout(NODE_TIME)).await.ok()
}

/// The answer of the first of `nodes` that has one.
async fn ask_in_turn<T: DeserializeOwned>(
    client: &Client,
    nodes: &[NodeEntry],
    path: &str,
) -> Option<(NodeName, T)> {
    for node in nodes {
        if let Some(answer) = ask(client, node, path).await {
            return Some((node.name, answer));
        }
    }
    None
}

async fn height(
    api: web::Data<Api>,
    client: web::Data<Client>,
    memory: web::Data<Memory>,
    height: web::Path<String>,
) -> Result<HttpResponse, ApiError> {
    let height: u64 = if *height == "latest" {
        let chain = &memory.chain.lock().await.0;
        let busy = chain.samples.iter().rev().take(LOOK_BACK).find(|sample| sample.txs > 0);
        busy.map_or(chain.height().max(1), |sample| sample.height)
    } else {
        height
            .parse()
            .map_err(|_| ApiError::bad_request(format!("{} is no height", quote(&height))))?
    };
    let nodes = validators(&api)?;
    let found = ask_in_turn::<BlockView>(&client, &nodes, &format!("/blocks/{height}")).await;
    let (node, block) = found.ok_or_else(|| {
        ApiError::not_found(format!("no running validator has finalized height {height}"))
    })?;
    let mut height_view = HeightView {
        nodes: vec![node],
        origins: block.payloads.iter().copied().zip(block.proposers.clone()).collect(),
        block,
    };
    // The block names the proposers only of the payloads that it orders.
    let attested =
        height_view.block.certificate.iter().flat_map(|it| &it.votes).flat_map(|it| &it.extension);
    let unnamed: BTreeSet<_> =
        attested.copied().filter(|id| !height_view.origins.contains_key(id)).collect();
    for id in unnamed.into_iter().take(super::html::height::MOST_PAYLOADS) {
        let payload = ask::<PayloadView>(&client, &nodes[0], &format!("/payloads/{id}")).await;
        let Some(payload) = payload else { continue };
        height_view.origins.extend(payload.proposer.map(|proposer| (id, proposer)));
    }
    Ok(html(height_view.render(&api.dir.genesis().map_err(ApiError::internal)?.validators)))
}

async fn transaction(
    api: web::Data<Api>,
    client: web::Data<Client>,
    memory: web::Data<Memory>,
    hash: web::Path<String>,
) -> Result<HttpResponse, ApiError> {
    let hash: Hash = hash
        .parse()
        .map_err(|cause| ApiError::bad_request(format!("this is no transaction hash: {cause}")))?;
    let guard = memory.search.clone().lock_owned().await;
    let (submissions, genesis, began_ms) = read(&api, move |api| {
        let (_guard, input) = (guard, AuditInput::open(&api.dir, &api.apps)?);
        let proposers = input.disks.iter().filter(|(name, _)| !name.is_validator());
        // A proposer that has yet to start has no log.
        let found: Vec<Submission> = proposers
            .filter_map(|(name, disk)| Submission::find(*name, disk, &hash).ok()?)
            .collect();
        Ok((found, input.genesis, step_history(&api.dir)?.began_ms))
    })
    .await?;
    let nodes = validators(&api).unwrap_or_default();
    let place =
        ask_in_turn::<TxPlace>(&client, &nodes, &format!("/tx/{hash}")).await.map(|(_, it)| it);
    let cut = |submission: &Submission| submission.cut.map(|(id, _)| id);
    // Of several proposers that were given it, the one whose copy ran counts.
    let payload =
        place.as_ref().and_then(|it| it.tx.payload).or_else(|| submissions.iter().find_map(cut));
    let submission = submissions.iter().copied().find(|it| cut(it) == payload);
    if place.is_none() && submission.is_none() {
        return Err(ApiError::not_found("no proposer has accepted that transaction"));
    }
    let mut tx = TransactionView { hash, submission, payload, pending_at: Vec::new(), block: None };
    let mut height = place.map(|it| it.height);
    if let (None, Some(id)) = (height, payload) {
        let path = format!("/payloads/{id}");
        let views =
            join_all(nodes.iter().map(|node| ask::<PayloadView>(&client, node, &path))).await;
        for (node, view) in nodes.iter().zip(views).filter_map(|(node, view)| Some((node, view?))) {
            height = height.or(view.height);
            tx.pending_at.extend((view.status == "pending").then_some(node.name));
        }
        tx.pending_at.sort();
    }
    if let Some(height) = height {
        tx.block =
            ask_in_turn(&client, &nodes, &format!("/blocks/{height}")).await.map(|(_, it)| it);
    }
    Ok(html(tx.render(&genesis.validators, began_ms)))
}
