//! One transaction's way: accepted, in a payload, attested at h, finalized at h+1. One that is
//! sealed is ordered there, then opened, and then run.

use actix_web::{HttpResponse, web};
use amp::{
    crypto::{Hash, PayloadId},
    types::{Height, NodeName},
};
use amp_nodes::http::{
    ApiError,
    views::{BlockView, PayloadView, TxPlace, TxView},
};
use amp_nodes::node::ConsensusView;
use futures_util::future::join_all;
use maud::{Markup, html};

use super::{
    queries::{ask, ask_in_turn, attesters_of, validators},
    response::respond_html,
};
use crate::{
    audit::AuditInput,
    console::list,
    spec::powers::PowerTable,
    web::{
        history::Submission,
        html::{duration, height, plural},
        state::{ServerState, read_disk},
    },
};

struct TransactionView {
    hash: Hash,
    submission: Option<Submission>,
    payload: Option<PayloadId>,
    /// The validators that attest its payload, while no block has it.
    pending_at: Vec<NodeName>,
    /// The height that orders its payload.
    height: Option<Height>,
    /// What a validator is waiting for, while that height is not opened.
    waiting_for: Option<String>,
    block: Option<BlockView>,
}

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(web::resource("/view/tx/{hash}").get(transaction));
}

async fn transaction(
    state: web::Data<ServerState>,
    hash: web::Path<String>,
) -> Result<HttpResponse, ApiError> {
    let hash: Hash = hash
        .parse()
        .map_err(|cause| ApiError::bad_request(format!("this is no transaction hash: {cause}")))?;
    let guard = state.transaction_search.clone().lock_owned().await;
    let (submissions, began_ms) = read_disk(&state, move |state| {
        let (_guard, input) = (guard, AuditInput::open(&state.dir, &state.apps)?);
        let proposers = input.disks.iter().filter(|(name, _)| !name.is_validator());
        // A proposer that has yet to start has no log.
        let found: Vec<Submission> = proposers
            .filter_map(|(name, disk)| Submission::find(*name, disk, &hash).ok()?)
            .collect();
        Ok((found, state.step_history()?.began_ms))
    })
    .await?;
    let nodes = validators(&state).unwrap_or_default();
    let place = ask_in_turn::<TxPlace>(&state.client, &nodes, &format!("/tx/{hash}"))
        .await
        .map(|(_, it)| it);
    let cut = |submission: &Submission| submission.cut.map(|(id, _)| id);
    // Of several proposers that were given it, the one whose copy ran counts.
    let payload =
        place.as_ref().and_then(|it| it.tx.payload).or_else(|| submissions.iter().find_map(cut));
    let submission = submissions.iter().copied().find(|it| cut(it) == payload);
    if place.is_none() && submission.is_none() {
        return Err(ApiError::not_found("no proposer has accepted that transaction"));
    }
    let mut tx = TransactionView {
        hash,
        submission,
        payload,
        pending_at: Vec::new(),
        height: None,
        waiting_for: None,
        block: None,
    };
    let mut height = place.map(|it| it.height);
    if let (None, Some(id)) = (height, payload) {
        let path = format!("/payloads/{id}");
        let views =
            join_all(nodes.iter().map(|node| ask::<PayloadView>(&state.client, node, &path))).await;
        for (node, view) in nodes.iter().zip(views).filter_map(|(node, view)| Some((node, view?))) {
            height = height.or(view.height);
            tx.pending_at.extend((view.status == "pending").then_some(node.name));
        }
        tx.pending_at.sort();
    }
    if let Some(height) = height {
        tx.block = ask_in_turn(&state.client, &nodes, &format!("/blocks/{height}"))
            .await
            .map(|(_, it)| it);
    }
    tx.height = height;
    if tx.block.is_none() && height.is_some() && tx.is_sealed() {
        let view = ask_in_turn::<ConsensusView>(&state.client, &nodes, "/consensus").await;
        tx.waiting_for = view.map(|(_, it)| it.waiting_for);
    }
    let attesters = match &tx.block {
        Some(block) => Some(attesters_of(block.height, &state, &nodes).await?),
        None => None,
    };
    Ok(respond_html(tx.render(attesters.as_ref(), began_ms)))
}

fn stage(title: &str, detail: Option<Markup>, otherwise: &str) -> Markup {
    html! { li.done[detail.is_some()] { b { (title) } span { @match detail { Some(it) => (it), None => (otherwise) } } } }
}

impl TransactionView {
    fn receipt(&self) -> Option<(usize, &TxView)> {
        self.block.as_ref()?.txs.iter().enumerate().find(|(_, tx)| tx.hash == self.hash)
    }

    fn is_sealed(&self) -> bool {
        self.submission.is_some_and(|it| it.sealed_bytes.is_some())
            || self.receipt().is_some_and(|(_, it)| it.sealed)
    }

    /// The stages between a sealed transaction's attestation and its receipt.
    fn opening(&self) -> Markup {
        let ordered = self.height.map(|height| html! { "at height " (height) ", still sealed" });
        let openers = list(self.block.iter().flat_map(|it| &it.opened_by));
        let opened = self.receipt().and_then(|(_, tx)| match tx.status.as_str() {
            "expired" | "premature" => None,
            "invalid" => Some(html! { "with the shares of " (openers) ", to nothing valid" }),
            _ => Some(html! { "with the shares of " (openers) ": fee " (tx.priority_fee) ", gas " (tx.gas) }),
        });
        let unopened = match (self.receipt(), &self.waiting_for) {
            (Some(_), _) => "never, since it could not run".into(),
            (None, Some(wait)) => format!("not yet: {wait}"),
            (None, None) => "not yet".into(),
        };
        html! { (stage("Ordered", ordered, "not yet")) (stage("Opened", opened, &unopened)) }
    }

    /// Times are counted from `began_ms`, as on the timeline.
    fn render(&self, attesters: Option<&PowerTable>, began_ms: u64) -> Markup {
        let after = |ms: u64| match self.submission {
            Some(it) => {
                format!(", {} after it was accepted", duration(ms.saturating_sub(it.accepted_ms)))
            }
            None => String::new(),
        };
        let accepted = self.submission.map(|it| match it.accepted_ms.checked_sub(began_ms) {
            Some(ms) => html! { "by " (it.proposer) ", " (duration(ms)) " into the run" },
            None => html! { "by " (it.proposer) ", before this start" },
        });
        let cut = self.payload.map(|id| {
            html! { code title=(id) { (id.short()) } @if let Some((_, ms)) = self.submission.and_then(|it| it.cut) { (after(ms)) } }
        });
        let attested = self.block.as_ref().zip(self.payload).and_then(|(block, id)| {
            let (certificate, set) = (block.certificate.as_ref()?, attesters?);
            let names = height::attesters(certificate, &id);
            let who = if names.len() > 10 {
                plural(names.len() as u64, "validator")
            } else {
                list(&names)
            };
            Some(html! {
                "at height " (certificate.height) " by " (who) ": power "
                (set.power_of(&names)) ", and f\u{a0}=\u{a0}" (set.f)
            })
        });
        let finalized = self.block.as_ref().and_then(|block| {
            let (place, tx) = self.receipt()?;
            Some(html! {
                "at height " span data-height=(block.height) { (block.height) } ", in place " (place) (after(block.finalized_ms))
                ": " (tx.status) @if !tx.note.is_empty() { " (" (tx.note) ")" }
            })
        });
        let unattested = match (&self.block, self.pending_at.as_slice()) {
            (Some(_), _) => "its block decides no certificate".into(),
            (None, _) if self.height.is_some() => "its block is not finalized yet".into(),
            (None, []) => "not yet".into(),
            (None, names) => format!("in no decided certificate yet; pending at {}", list(names)),
        };
        let sealed = match self.submission.and_then(|it| it.sealed_bytes) {
            Some(bytes) => html! { "by its sender, into " (bytes) " bytes" },
            None => html! { "by its sender" },
        };
        html! {
            ol.journey {
                @if self.is_sealed() { (stage("Sealed", Some(sealed), "")) }
                (stage("Accepted", accepted, "no proposer's log has it"))
                (stage("In a payload", cut, "not yet"))
                (stage("Attested", attested, &unattested))
                @if self.is_sealed() { (self.opening()) }
                (stage(if self.is_sealed() { "Run" } else { "Finalized" }, finalized, "not yet"))
            }
        }
    }
}
