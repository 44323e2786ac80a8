//! The dashboard: a fixed page, and the parts of it that its script fetches again and again.

use std::time::{Duration, Instant};

use actix_web::{HttpRequest, HttpResponse, web};
use amp_nodes::{
    adversary::BEHAVIORS,
    http::ApiError,
    text::{escape_line, escape_lines},
};
use maud::{DOCTYPE, Markup, html};
use serde::{Deserialize, Serialize};

use super::response::{respond, respond_html};
use crate::{
    audit::AuditInput,
    rundir::disk_use::in_units,
    scripts::model::NodeState,
    spec::testnet::Testnet,
    web::{
        history::{ChainHistory, HeightSample, StepHistory},
        html::{STYLE, count, duration, epochs, graph, testnet_summary, tile, timeline},
        overview::Overview,
        state::{ServerState, now_ms, read_disk},
    },
};

const SCRIPT: &str = include_str!("dashboard.js");

/// Heights read for one request. A long chain fills in over several.
const HEIGHTS_AT_ONCE: usize = 5000;
/// The least time between two readings of a damaged log from its start.
const REREAD_TIME: Duration = Duration::from_secs(10);
/// The figures at the top are over at least this much time.
const RECENT_MS: u64 = 5000;

/// Markup, by the id of the element that holds it.
#[derive(Serialize)]
struct LiveParts {
    /// Why the chain stands still; empty while it moves.
    stall: String,
    tiles: String,
    graph: String,
    faults: String,
    timeline: String,
    /// Empty until the validator set changes.
    epochs: String,
}

pub fn routes(config: &mut web::ServiceConfig) {
    let asset = |kind: &'static str, text: &'static str| move || async move { respond(kind, text) };
    config
        .service(web::resource("/").get(page))
        .service(web::resource("/view/style.css").get(asset("text/css", STYLE)))
        .service(web::resource("/view/dashboard.js").get(asset("text/javascript", SCRIPT)))
        .service(web::resource("/view/live").get(live));
}

/// The dashboard.
#[utoipa::path(get, path = "/", responses((status = 200, content_type = "text/html")))]
pub async fn page(state: web::Data<ServerState>) -> Result<HttpResponse, ApiError> {
    Ok(respond_html(render_page(&state.dir.testnet().map_err(ApiError::internal)?)))
}

#[derive(Deserialize)]
struct Window {
    /// 0 for the whole run.
    #[serde(default)]
    seconds: u32,
}

async fn live(
    state: web::Data<ServerState>,
    request: HttpRequest,
) -> Result<HttpResponse, ApiError> {
    let window =
        web::Query::<Window>::from_query(request.query_string()).map_err(ApiError::bad_request)?;
    let window_ms = (window.seconds > 0).then_some(u64::from(window.seconds) * 1000);
    let mut guard = state.chain.clone().lock_owned().await;
    let parts = read_disk(&state, move |state| {
        let (chain, reread) = &mut *guard;
        // A power loss can cut a log back past our place in it, which then looks like damage.
        if !chain.unread.is_empty() && reread.is_none_or(|it| it.elapsed() > REREAD_TIME) {
            (*chain, *reread) = (ChainHistory::default(), Some(Instant::now()));
        }
        let (asked_ms, before) = (now_ms(), chain.height());
        chain.advance(&AuditInput::open(&state.dir, &state.apps)?, HEIGHTS_AT_ONCE, |_, _, _| {});
        // What is not read yet must not look like a stall.
        let is_behind = chain.height() - before >= HEIGHTS_AT_ONCE as u64;
        let last_ms = chain.samples.last().map_or(0, |sample| sample.ms);
        let now_ms = if is_behind { last_ms } else { asked_ms.max(last_ms) };
        let overview =
            Overview { cluster: state.dir.cluster()?, snapshot: state.snapshots.borrow().clone() };
        Ok(render_live(chain, &state.step_history()?, &overview, now_ms, window_ms))
    });
    Ok(HttpResponse::Ok().json(parts.await?))
}

fn render_page(testnet: &Testnet) -> Markup {
    let step = |kind: &str, label: &str, tip: &str| html! { button data-do=(kind) title=(tip) { (label) } };
    html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            title { "amp-testnet" }
            link rel="icon" href="data:,";
            link rel="stylesheet" href="/view/style.css";
            script type="module" src="/view/dashboard.js" {}
            header {
                h1 { "amp-testnet" } span.note { (testnet_summary(testnet)) }
                nav { a href="/status" { "status" } a href="/openapi.json" { "API" } }
            }
            p #offline .banner.fail hidden {}
            p #stall .stall.banner.fail role="status" {}
            #tiles .tiles {}
            .columns {
                section {
                    h2 { "Cluster" span #selection .note {} }
                    #graph {}
                    form #unlock .row hidden {
                        input #token type="password" autocomplete="off" aria-label="Token" placeholder="Paste control.token to use the controls";
                        button { "Unlock" }
                    }
                    fieldset #controls disabled {
                        .row {
                            (step("partition", "Partition", "Cut the selected nodes off from the rest"))
                            (step("heal", "Heal", "Lift every link fault"))
                            (step("crash", "Crash", "Kill the selected nodes"))
                            (step("restart", "Restart", "Start the selected nodes again"))
                            (step("pause", "Pause", "Freeze the selected nodes"))
                            (step("resume", "Resume", "Thaw the selected nodes"))
                        }
                        .row {
                            select #behavior aria-label="Behavior" {
                                @for spec in BEHAVIORS {
                                    option value=(spec.name) data-role=(spec.role) data-needs=(spec.needs.join(" ")) { (spec.name) }
                                }
                            }
                            input #needed hidden aria-label="The behavior's option";
                            (step("byzantine", "Turn Byzantine", "Give the selected nodes this behavior"))
                            (step("honest", "Honest", "End the selected nodes' behaviors"))
                        }
                        #faults .row {}
                    }
                    .row {
                        output #outcome {}
                        a.button href="/script" download="recorded.toml" title="What has been done, for `amp-testnet run`" { "Save script" }
                    }
                }
                section {
                    h2 {
                        "Timeline" span.note { "click a height to open it" }
                        select #window aria-label="Time shown" {
                            option value="30" { "last 30 s" } option value="120" { "last 2 min" }
                            option value="600" { "last 10 min" } option value="0" { "whole run" }
                        }
                    }
                    #timeline {}
                }
            }
            #epochs {}
            section {
                h2 {
                    "Inside a height"
                    form #pick-height .row {
                        button type="button" data-move="-1" aria-label="Previous height" { "‹" }
                        input #height-number type="number" min="1" required aria-label="Height";
                        button type="button" data-move="1" aria-label="Next height" { "›" }
                        button { "Show" }
                        button #latest type="button" { "Latest" }
                    }
                }
                #height {}
            }
            section {
                h2 {
                    "A transaction's way"
                    form #pick-tx .row {
                        input #tx-hash required placeholder="Click a transaction above, or paste its hash" aria-label="Transaction hash";
                        button { "Trace" }
                    }
                }
                #tx {}
            }
        }
    }
}

/// `window_ms` is the time that the timeline shows; `None` for all of it.
fn render_live(
    chain: &ChainHistory,
    step_history: &StepHistory,
    overview: &Overview,
    now_ms: u64,
    window_ms: Option<u64>,
) -> LiveParts {
    let (snapshot, stall) = (&overview.snapshot, overview.stalled());
    let mut model = step_history.model.clone();
    model.nodes.extend(&snapshot.states);
    let from_ms = window_ms.map_or(0, |it| now_ms.saturating_sub(it)).max(step_history.began_ms);
    let to_ms = now_ms.max(from_ms.saturating_add(window_ms.unwrap_or(0)));
    let running = model.in_state(NodeState::Running).len();
    let tuning = &model.testnet.tuning;
    let round_ms = (tuning.propose_timeout + tuning.longest_block_time()).as_millis() as u64;
    let (progress, class) = match chain.fork {
        Some(height) => (format!("forked at {height}"), "fail"),
        None if let Some(stall) = stall => (format!("stalled {} s", stall.for_ms / 1000), "fail"),
        None if chain.height() == 0 => ("starting".into(), ""),
        None => ("advancing".into(), "pass"),
    };
    let since_ms = now_ms.saturating_sub(RECENT_MS.max(5 * round_ms)).max(step_history.began_ms);
    let recent = chain
        .between(since_ms, now_ms)
        .iter()
        .copied()
        .fold(HeightSample::default(), HeightSample::plus);
    let (epoch, set) = model.sets.voting();
    let byzantine: u64 = set.power_of(&model.faulty);
    let tiles = html! {
        (tile("Finalized height", count(chain.height()), ""))
        (tile("Chain", progress, class))
        (tile("Throughput", format!("{} tx/s", count(recent.txs * 1000 / now_ms.saturating_sub(since_ms).max(1))), ""))
        (tile("Mean latency", recent.latency.mean_ms().map_or("–".into(), |it| duration(it as u64)), ""))
        (tile("Nodes running", format!("{running} of {}", model.nodes.len()), ""))
        (tile("Byzantine power", format!("{byzantine} (f = {})", set.f), if byzantine > set.f { "fail" } else { "" }))
        @if model.sets.due_epoch() > 0 {
            (tile("Epoch", format!("{epoch}{}", if model.sets.is_change_open() { ", changing" } else { "" }), ""))
        }
        @if let Some(disk) = snapshot.disk {
            (tile("Disk", format!("{}, +{}/s", in_units(disk.bytes), in_units(disk.bytes_per_s.unwrap_or(0))), ""))
        }
        @if let Some(audit) = &snapshot.audit {
            (tile("Audited to", count(audit.height), if audit.violation.is_some() { "fail" } else { "" }))
        }
        @if let Some(alarm) = overview.audit_alarm() { p #violation .banner.fail role="alert" { (alarm) } }
        @for cause in &chain.unread { p.banner.inconclusive { (cause) } }
    };
    let faults = html! {
        @for span in step_history.spans.iter().filter(|span| span.to_ms.is_none()) {
            @if let Some(id) = &span.id {
                // An attribute would not bring back the control characters of an id, and JSON does.
                button class={ "chip " (span.sort) } data-do="heal" data-id=(id) data-json-id=(serde_json::json!(id))
                    title="Lift this fault" { (escape_line(id)) ": " (span.label) " ×" }
            }
        }
    };
    let escape = |markup: Markup| escape_lines(markup.into_string());
    LiveParts {
        stall: escape(html! { @if let Some(stall) = stall { (stall.to_string()) } }),
        tiles: escape(tiles),
        graph: escape(graph::render(&model, &snapshot.statuses)),
        faults: escape(faults),
        timeline: escape(timeline::render(chain, step_history, from_ms, to_ms, now_ms)),
        epochs: escape(
            html! { @if let Some(all) = &chain.epochs { (epochs::render(all, chain.height())) } },
        ),
    }
}
