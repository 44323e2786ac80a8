//! One height, as the paper tells it: who attested what, the threshold, and the block that results.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, UNIX_EPOCH},
};

use amp::{crypto::PayloadId, types::NodeName};
use amp_nodes::http::views::{BlockView, CertificateView};
use maud::{Markup, html};

use super::{count, head, more, plural};
use crate::{console::list, spec::powers::PowerTable};

pub const MOST_PAYLOADS: usize = 64;
const MOST_TXS: usize = 100;

pub struct HeightView {
    /// The validators from which it was read.
    pub nodes: Vec<NodeName>,
    pub block: BlockView,
    /// The set of the height before, by which the certificate is judged.
    pub attesters: PowerTable,
    /// The proposer of each payload, as far as that is known.
    pub origins: BTreeMap<PayloadId, NodeName>,
}

/// The validators whose votes in the certificate attest `id`.
pub fn attesters(certificate: &CertificateView, id: &PayloadId) -> BTreeSet<NodeName> {
    let votes = certificate.votes.iter().filter(|vote| vote.extension.contains(id));
    votes.map(|vote| vote.validator).collect()
}

/// `None` past the year 9999, which only clocks beyond the fault budget can bring about.
fn date(time_ms: u64) -> Option<String> {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    let time = (time_ms < YEAR_10000_MS).then(|| UNIX_EPOCH + Duration::from_millis(time_ms))?;
    Some(humantime::format_rfc3339_millis(time).to_string())
}

impl HeightView {
    pub fn render(&self) -> Markup {
        let block = &self.block;
        html! {
            p.lead data-shown=(block.height) {
                b { "Height " (block.height) } " · block " code title=(block.hash) { (block.hash.short()) }
                @if block.epoch > 0 { " · epoch " (block.epoch) }
                @if let Some(time) = block.time_ms.and_then(date) { " · time " (time) }
                " · decided in round " (block.round) ", assembled by " (block.assembler)
                " · as finalized by " @if self.nodes.len() > 8 { (self.nodes.len()) " validators" } @else { (list(&self.nodes)) }
            }
            .height-view.wide[self.attesters.powers.len() > 12] {
                div {
                    h3 { "Attestations" }
                    @match &block.certificate {
                        Some(certificate) => (self.matrix(certificate)),
                        None => p.note { "This height decides no certificate." },
                    }
                }
                div { h3 { "Ordered block" } (self.transactions()) }
            }
        }
    }

    fn payload(&self, id: &PayloadId) -> Markup {
        html! { code title=(id) { (id.short()) } @if let Some(proposer) = self.origins.get(id) { " " (proposer) } }
    }

    fn matrix(&self, certificate: &CertificateView) -> Markup {
        let ids: BTreeSet<&PayloadId> =
            certificate.votes.iter().flat_map(|it| &it.extension).collect();
        let mut ids: Vec<&PayloadId> = ids.into_iter().collect();
        ids.sort_by_key(|id| !self.block.payloads.contains(id));
        let signers: BTreeSet<NodeName> = certificate.votes.iter().map(|it| it.validator).collect();
        let names: Vec<NodeName> = self.attesters.members();
        let (f, is_dense) = (self.attesters.f, names.len() > 12);
        html! {
            p.note {
                "The decided value is the commit of height " (certificate.height) ", round " (certificate.round)
                ", with " (signers.len()) " of " (plural(names.len() as u64, "vote")) ". "
                "Threshold: a payload is sound once power above f = " (f) " attests it."
            }
            .scroll { table.matrix.dense[is_dense] {
                thead { tr {
                    th { "Payload" }
                    @for name in &names { th.cell.absent[!signers.contains(name)] { @if is_dense { (name.index) } @else { (name) } } }
                    th.num { "Power" } th {}
                } }
                @for id in ids.iter().take(MOST_PAYLOADS) {
                    @let attesters = attesters(certificate, id);
                    @let (power, is_ordered) = (self.attesters.power_of(&attesters), self.block.payloads.contains(id));
                    tr {
                        td { (self.payload(id)) }
                        @for name in &names {
                            @if attesters.contains(name) { td.cell.yes { "●" } }
                            @else if signers.contains(name) { td.cell { "○" } }
                            @else { td.cell.absent { "–" } }
                        }
                        td.num { (power) @if power > f { " > " } @else { " ≤ " } (f) }
                        td { @if is_ordered { span.badge.pass { "ordered" } } @else { span.badge { "left out" } } }
                    }
                }
            } }
            (more(ids.len(), MOST_PAYLOADS, "payload"))
            p.note { @if ids.is_empty() { "No vote attests a payload." } @else { "● attests   ○ does not   – no vote in the certificate" } }
        }
    }

    fn transactions(&self) -> Markup {
        let BlockView { txs, payloads, .. } = &self.block;
        html! {
            p.note {
                (plural(txs.len() as u64, "transaction")) " from " (plural(payloads.len() as u64, "payload")) ", in the order in which they ran."
            }
            @if !txs.is_empty() { .scroll { table {
                (head(&["#", "Transaction", "Payload", "#Fee", "#Gas", "#Fee/gas", "Result"]))
                @for (place, tx) in txs.iter().take(MOST_TXS).enumerate() {
                    tr {
                        td.num { (place) }
                        td { code data-tx=(tx.hash) title=(tx.hash) { (tx.hash.short()) } }
                        td { @if let Some(id) = &tx.payload { (self.payload(id)) } }
                        td.num { (count(tx.priority_fee)) }
                        td.num { (count(tx.gas)) }
                        td.num { (format!("{:.2}", tx.priority_fee as f64 / tx.gas.max(1) as f64)) }
                        td title=(tx.note) { (tx.status) @if tx.sealed { ", sealed" } }
                    }
                }
            } } }
            (more(txs.len(), MOST_TXS, "transaction"))
        }
    }
}
