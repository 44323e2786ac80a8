//! Asks the running validators for what a page shows.

use std::time::Duration;

use amp::types::NodeName;
use amp_nodes::{http::ApiError, node::ValidatorsView};
use serde::de::DeserializeOwned;

use crate::{
    engines::client::{Client, call},
    rundir::NodeEntry,
    spec::powers::PowerTable,
    web::state::ServerState,
};

const NODE_TIME: Duration = Duration::from_secs(3);

/// The validators that answer, the correct ones first and of those the furthest.
pub fn validators(state: &ServerState) -> Result<Vec<NodeEntry>, ApiError> {
    let mut nodes = state.dir.cluster().map_err(ApiError::internal)?.nodes;
    let snapshot = state.snapshots.borrow();
    let reached =
        |name: NodeName| Some(snapshot.statuses.get(&name)?.validator.as_ref()?.finalized_height);
    nodes.retain(|node| reached(node.name).is_some());
    nodes.sort_by_key(|node| {
        (snapshot.faulty.contains(&node.name.original()), std::cmp::Reverse(reached(node.name)))
    });
    if nodes.is_empty() { Err(ApiError::unavailable("no validator is running")) } else { Ok(nodes) }
}

pub async fn ask<T: DeserializeOwned>(client: &Client, node: &NodeEntry, path: &str) -> Option<T> {
    call(client.request(reqwest::Method::GET, &node.http, path).timeout(NODE_TIME)).await.ok()
}

/// The answer of the first of `nodes` that has one.
pub async fn ask_in_turn<T: DeserializeOwned>(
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

/// The set whose certificate is decided at `height`: that of the height before.
pub async fn attesters_of(
    height: u64,
    state: &ServerState,
    nodes: &[NodeEntry],
) -> Result<PowerTable, ApiError> {
    let path = format!("/validators?height={}", height.saturating_sub(1).max(1));
    let found = ask_in_turn::<ValidatorsView>(&state.client, nodes, &path).await;
    let (_, view) = found.ok_or_else(|| ApiError::unavailable("no validator gives its set"))?;
    Ok(PowerTable::from(&view))
}
