//! A node's own `/`: where it stands, and the routes that it has. The page holds no script.

use actix_web::{HttpResponse, http::header, web};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use utoipa::openapi::OpenApi;

use super::{api::Api, description::ApiDescription, error::ApiError};
use crate::node::Status;

const STYLE: &str = "\
:root{color-scheme:light dark}\
body{font:15px/1.5 system-ui,sans-serif;max-width:64rem;margin:2rem auto;padding:0 1rem}\
h1 small,th{font-weight:400;opacity:.7}h2{font-size:1.1rem;margin-top:2rem}\
th,td{text-align:left;vertical-align:top;padding:.15rem 1.2rem .15rem 0}\
th,code{white-space:nowrap}code{font-size:.9em}td{overflow-wrap:anywhere}\
@media(max-width:40rem){tr{display:flex;flex-wrap:wrap;margin-bottom:.4rem}\
td:last-child{width:100%;padding:0}code{white-space:normal}}";

fn facts(status: &Status) -> Vec<(&'static str, String)> {
    let mut facts: Vec<(&str, String)> = Vec::new();
    if let Some(it) = &status.validator {
        let syncing = if it.syncing { ", catching up" } else { "" };
        facts.extend([
            (
                "Consensus",
                format!("height {}, round {}, {}{syncing}", it.height, it.round, it.step),
            ),
            ("Finalized", format!("height {}, block {}", it.finalized_height, it.finalized_hash)),
            ("Transactions", format!("{} in {} payloads", it.finalized_txs, it.finalized_payloads)),
            ("Pending payloads", it.pending.to_string()),
        ]);
    }
    if let Some(it) = &status.proposer {
        let height = it.followed_height.map_or_else(|| "none yet".into(), |it| it.to_string());
        facts.extend([
            ("Followed height", height),
            ("Transactions", format!("{} accepted, {} ordered", it.accepted, it.ordered)),
            ("Open payloads", it.open_payloads.to_string()),
        ]);
    }
    let list = |items: Vec<String>| if items.is_empty() { "none".into() } else { items.join(", ") };
    let faults =
        status.faults.iter().map(|it| format!("{} ({}, {} hits)", it.id, it.kind, it.hits));
    facts.extend([
        ("Peers", list(status.peers.iter().map(ToString::to_string).collect())),
        ("Faults", list(faults.collect())),
        ("Chain", status.chain_id.to_string()),
        ("Process", status.pid.to_string()),
    ]);
    facts
}

/// The list comes from the API's description, so it cannot fall behind the routes.
fn routes(description: &OpenApi) -> Markup {
    html! {
        @for (path, item) in description.paths.paths.iter().filter(|(path, _)| *path != "/") {
            @for (method, operation) in [("GET", &item.get), ("POST", &item.post), ("PUT", &item.put)] {
                @if let Some(operation) = operation {
                    @let link = path.replace("{height}", "latest");
                    @let is_linked = method == "GET" && !link.contains('{') && operation.security.is_none();
                    tr {
                        th { (method) }
                        td { code { @if is_linked { a href=(link) { (path) } } @else { (path) } } }
                        td {
                            @for (place, part) in operation.summary.iter().flat_map(|it| it.split('`')).enumerate() {
                                @if place % 2 == 1 { code { (part) } } @else { (part) }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// A page for people: the node's status, and links to its routes.
#[utoipa::path(get, path = "/", responses((status = 200, body = String, content_type = "text/html")))]
pub async fn page(
    api: web::Data<Api>,
    description: web::Data<ApiDescription>,
) -> Result<HttpResponse, ApiError> {
    let status = api.status().await?;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            title { (status.name) " · amp-testnet" }
            style { (PreEscaped(STYLE)) }
            h1 { (status.name) " " small { "AMP " (status.role) } }
            table { @for (name, value) in facts(&status) { tr { th { (name) } td { (value) } } } }
            h2 { "Routes" }
            table { (routes(&description.routes)) }
        }
    };
    Ok(HttpResponse::Ok()
        .content_type("text/html; charset=utf-8")
        .insert_header((
            header::CONTENT_SECURITY_POLICY,
            "default-src 'none'; style-src 'unsafe-inline'",
        ))
        .body(crate::text::escape_lines(page.into_string())))
}
