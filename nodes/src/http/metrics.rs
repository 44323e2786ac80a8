//! The status, in Prometheus' text format. No label holds text from a user or a peer.

use actix_web::{HttpResponse, web};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
    },
    registry::Registry,
};

use super::{api::Api, error::ApiError};
use crate::node::Status;

type Labels = Vec<(&'static str, String)>;

fn family(
    registry: &mut Registry,
    name: &str,
    help: &str,
    samples: impl Iterator<Item = (Labels, u64)>,
) {
    let family: Family<Labels, Counter> = Family::default();
    for (labels, count) in samples {
        family.get_or_create(&labels).inc_by(count);
    }
    registry.register(name, help, family);
}

fn registry(status: &Status) -> Registry {
    let mut registry = Registry::with_prefix("amp");
    let mut gauges: Vec<(&str, &str, u64)> =
        vec![("peers", "Connected peers", status.peers.len() as u64)];
    let mut totals: Vec<(&str, &str, u64)> = Vec::new();
    if let Some(it) = &status.validator {
        gauges.extend([
            ("height", "The height that consensus is on", it.height),
            ("round", "The round that consensus is in", it.round.into()),
            ("epoch", "The epoch of the height in progress", it.epoch.into()),
            ("voting_power", "The power of this validator in that epoch", it.power),
            ("finalized_height", "The last finalized height", it.finalized_height),
            ("pending_payloads", "Payloads that this validator attests", it.pending as u64),
            ("syncing", "1 while far behind its peers", it.syncing.into()),
        ]);
        totals.extend([
            ("finalized_payloads", "Payloads finalized since height 1", it.finalized_payloads),
            ("finalized_transactions", "Transactions run since height 1", it.finalized_txs),
            ("finalized_bytes", "Payload bytes finalized since height 1", it.finalized_bytes),
        ]);
    }
    if let Some(it) = &status.proposer {
        gauges.extend([
            ("queued_transactions", "Transactions in no payload yet", it.queued as u64),
            ("open_payloads", "Payloads not ordered yet", it.open_payloads as u64),
        ]);
        totals.push(("accepted_transactions", "Transactions accepted", it.accepted));
    }
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in totals {
        registry.register(name, help, ConstCounter::new(value));
    }

    let counters = &status.counters;
    let events =
        counters.events.iter().map(|(event, count)| (vec![("event", event.to_string())], *count));
    family(&mut registry, "events", "Things that happened", events);
    let refused = counters.refused.iter().flat_map(|(reason, peers)| {
        peers.iter().map(|(peer, count)| {
            (vec![("reason", reason.to_string()), ("peer", peer.to_string())], *count)
        })
    });
    family(&mut registry, "refused", "Messages turned down", refused);
    let hits = status.faults.iter().map(|fault| (vec![("kind", fault.kind.clone())], fault.hits));
    family(&mut registry, "fault_hits", "Messages that the faults in force have changed", hits);
    let traffic = [("sent", &counters.sent), ("received", &counters.received)]
        .into_iter()
        .flat_map(|(direction, kinds)| {
            kinds.iter().map(move |(kind, it)| {
                (vec![("direction", direction.into()), ("kind", kind.to_string())], *it)
            })
        });
    family(
        &mut registry,
        "messages",
        "Gossip messages",
        traffic.clone().map(|(labels, it)| (labels, it.messages)),
    );
    family(
        &mut registry,
        "message_bytes",
        "Gossip bytes",
        traffic.map(|(labels, it)| (labels, it.bytes)),
    );
    registry
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = String, content_type = "application/openmetrics-text")))]
pub async fn metrics(api: web::Data<Api>) -> Result<HttpResponse, ApiError> {
    let mut body = String::new();
    text::encode(&mut body, &registry(&api.status().await?)).map_err(ApiError::internal)?;
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(body))
}
