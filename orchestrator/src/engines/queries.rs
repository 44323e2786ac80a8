//! What the orchestrator asks one node over HTTP, besides its status.

use std::time::{Duration, SystemTime};

use amp::{
    app::{Application, Json},
    codec,
    crypto::{Hash, Signed},
    types::{Change, EpochNumber, Genesis, Height},
};
use amp_nodes::{
    http::views::{Accepted, BlockView, TxPlace},
    intake::IntakeError,
    node::{ConsensusView, Status, ValidatorsView},
};
use futures_util::future::join_all;
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{
    client::{CallError, Client, call_process},
    running_clock,
    sealing::{compose_sealed, fresh_randomness},
};
use crate::{
    failure::Failure,
    rundir::NodeEntry,
    scripts::engine::{Accusation, FinalizedBlock, Submission},
};

/// A validator is asked about consensus, or given a change, just after it has given its status.
const CONSENSUS_TIME: Duration = Duration::from_secs(2);

async fn get<T: DeserializeOwned>(
    client: &Client,
    node: &NodeEntry,
    path: &str,
) -> Result<T, CallError> {
    call_process(client.request(Method::GET, &node.http, path), node.pid).await
}

/// What a validator's evidence says; nothing if it does not answer.
pub async fn accusations(client: &Client, node: &NodeEntry) -> Vec<Accusation> {
    get(client, node, "/evidence").await.unwrap_or_default()
}

/// The views of those of `validators` that answer.
pub async fn consensus(
    client: &Client,
    validators: impl Iterator<Item = &NodeEntry>,
) -> Vec<ConsensusView> {
    let ask = |node: &NodeEntry| {
        let request = client.request(Method::GET, &node.http, "/consensus");
        call_process(request.timeout(CONSENSUS_TIME), node.pid)
    };
    join_all(validators.map(ask)).await.into_iter().flatten().collect()
}

pub async fn validators(
    client: &Client,
    node: &NodeEntry,
    epoch: EpochNumber,
) -> Option<ValidatorsView> {
    let request = client.request(Method::GET, &node.http, &format!("/validators?epoch={epoch}"));
    call_process(request.timeout(CONSENSUS_TIME), node.pid).await.ok()
}

/// Why the validator finds the change invalid, if it answers and does.
pub async fn open_change(
    client: &Client,
    node: &NodeEntry,
    change: &Signed<Change>,
) -> Option<String> {
    let request = client.authorized(Method::POST, &node.http, "/validators", change);
    match call_process::<Json>(request.timeout(CONSENSUS_TIME), node.pid).await {
        Err(CallError::Refused { status: StatusCode::BAD_REQUEST, cause }) => Some(cause),
        _ => None,
    }
}

pub async fn submit(client: &Client, node: &NodeEntry, body: &Json) -> Result<Submission, Failure> {
    let request = client.request(Method::POST, &node.http, "/tx").json(body);
    match call_process(request, node.pid).await {
        Ok(Accepted { hashes }) => hashes
            .first()
            .map(|hash| Submission::Accepted { hash: *hash, content: None })
            .ok_or_else(|| Failure::no_verdict(format!("{} gave no hash", node.name))),
        Err(CallError::Refused {
            status: StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE,
            cause,
        }) => Ok(Submission::Busy(cause)),
        // It may have been taken, so it must not be sent again.
        Err(other) => Err(other.into()),
    }
}

/// The proposer is asked only for its height, from which the expiry counts.
pub async fn submit_sealed(
    client: &Client,
    node: &NodeEntry,
    chain: (&dyn Application, &Genesis),
    body: &Json,
) -> Result<Submission, Failure> {
    let status: Status = get(client, node, "/status").await?;
    let decided = status.proposer.and_then(|it| it.followed_height);
    let randomness = fresh_randomness().map_err(Failure::no_verdict)?;
    let (sealed, content) = match compose_sealed(chain, body, decided, randomness) {
        Err(cause @ IntakeError::NoHeight) => return Ok(Submission::Busy(cause.to_string())),
        composed => composed.map_err(Failure::input)?,
    };
    let raw = json!({"raw": hex::encode(codec::encode(&sealed))});
    Ok(match submit(client, node, &raw).await? {
        Submission::Accepted { hash, .. } => Submission::Accepted { hash, content: Some(content) },
        busy => busy,
    })
}

pub async fn height_of(client: &Client, node: &NodeEntry, transaction: Hash) -> Option<Height> {
    get(client, node, &format!("/tx/{transaction}")).await.ok().map(|it: TxPlace| it.height)
}

pub async fn block(client: &Client, node: &NodeEntry, height: Height) -> Option<FinalizedBlock> {
    let block: BlockView = get(client, node, &format!("/blocks/{height}")).await.ok()?;
    let wall_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let age = wall_time.saturating_sub(Duration::from_millis(block.finalized_ms));
    let proposers = block.payloads.into_iter().zip(block.proposers).collect();
    Some(FinalizedBlock {
        time: running_clock::now().saturating_sub(age),
        txs: block.txs,
        proposers,
    })
}

pub async fn account(
    client: &Client,
    node: &NodeEntry,
    name: &str,
) -> Result<Option<Json>, Failure> {
    let escaped: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
    match get(client, node, &format!("/accounts/{escaped}")).await {
        Ok(account) => Ok(Some(account)),
        Err(CallError::Refused { status: StatusCode::NOT_FOUND, .. }) => Ok(None),
        Err(other) => Err(Failure::no_verdict(other)),
    }
}
