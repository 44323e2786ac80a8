//! One height, as a running validator has finalized it.

use std::collections::BTreeSet;

use actix_web::{HttpResponse, web};
use amp_nodes::http::{
    ApiError,
    views::{BlockView, PayloadView},
};

use super::{
    queries::{ask, ask_in_turn, attesters_of, validators},
    response::respond_html,
};
use crate::{
    spec::input::quote,
    web::{
        html::height::{HeightView, MOST_PAYLOADS},
        state::ServerState,
    },
};

/// How far back `latest` looks for a block with a payload in it.
const LOOK_BACK: usize = 100;

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(web::resource("/view/height/{height}").get(height));
}

async fn height(
    state: web::Data<ServerState>,
    height: web::Path<String>,
) -> Result<HttpResponse, ApiError> {
    let height: u64 = if *height == "latest" {
        let chain = &state.chain.lock().await.0;
        let busy = chain.samples.iter().rev().take(LOOK_BACK).find(|sample| sample.txs > 0);
        busy.map_or(chain.height().max(1), |sample| sample.height)
    } else {
        height
            .parse()
            .map_err(|_| ApiError::bad_request(format!("{} is no height", quote(&height))))?
    };
    let nodes = validators(&state)?;
    let found = ask_in_turn::<BlockView>(&state.client, &nodes, &format!("/blocks/{height}")).await;
    let (node, block) = found.ok_or_else(|| {
        let statuses = &state.snapshots.borrow().statuses;
        match statuses.values().filter_map(|it| Some(it.validator.as_ref()?.oldest_height)).min() {
            Some(oldest) if (1..oldest).contains(&height) => {
                ApiError::pruned(format!("height {height} is pruned"), oldest)
            }
            _ => ApiError::not_found(format!("no running validator has finalized height {height}")),
        }
    })?;
    let mut height_view = HeightView {
        nodes: vec![node],
        attesters: attesters_of(height, &state, &nodes).await?,
        origins: block.payloads.iter().copied().zip(block.proposers.clone()).collect(),
        block,
    };
    // The block names the proposers only of the payloads that it orders.
    let attested =
        height_view.block.certificate.iter().flat_map(|it| &it.votes).flat_map(|it| &it.extension);
    let unnamed: BTreeSet<_> =
        attested.copied().filter(|id| !height_view.origins.contains_key(id)).collect();
    for id in unnamed.into_iter().take(MOST_PAYLOADS) {
        let payload =
            ask::<PayloadView>(&state.client, &nodes[0], &format!("/payloads/{id}")).await;
        let Some(payload) = payload else { continue };
        height_view.origins.extend(payload.proposer.map(|proposer| (id, proposer)));
    }
    Ok(respond_html(height_view.render()))
}
