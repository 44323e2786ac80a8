//! One transaction's way: accepted, in a payload, attested at h, finalized at h+1.

use amp::{
    crypto::{Hash, PayloadId},
    types::{NodeName, ValidatorSet},
};
use amp_nodes::http::views::BlockView;
use maud::{Markup, html};

use crate::{
    console::list,
    web::{
        history::Submission,
        html::{duration, height, plural},
    },
};

pub struct TransactionView {
    pub hash: Hash,
    pub submission: Option<Submission>,
    pub payload: Option<PayloadId>,
    /// The validators that attest its payload, while no block has it.
    pub pending_at: Vec<NodeName>,
    pub block: Option<BlockView>,
}

fn stage(title: &str, detail: Option<Markup>, otherwise: &str) -> Markup {
    html! { li.done[detail.is_some()] { b { (title) } span { @match detail { Some(it) => (it), None => (otherwise) } } } }
}

impl TransactionView {
    /// Times are counted from `began_ms`, as on the timeline.
    pub fn render(&self, validators: &ValidatorSet, began_ms: u64) -> Markup {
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
            let certificate = block.certificate.as_ref()?;
            let names = height::attesters(certificate, &id);
            let who = if names.len() > 10 {
                plural(names.len() as u64, "validator")
            } else {
                list(&names)
            };
            Some(html! {
                "at height " (certificate.height) " by " (who) ": power "
                (height::power(validators, &names)) ", and f\u{a0}=\u{a0}" (validators.faulty_power)
            })
        });
        let finalized = self.block.as_ref().and_then(|block| {
            let (place, tx) = block.txs.iter().enumerate().find(|(_, tx)| tx.hash == self.hash)?;
            Some(html! {
                "at height " span data-height=(block.height) { (block.height) } ", in place " (place) (after(block.finalized_ms))
                ": " (tx.status) @if !tx.note.is_empty() { " (" (tx.note) ")" }
            })
        });
        let unattested = match (&self.block, self.pending_at.as_slice()) {
            (Some(_), _) => "its block decides no certificate".into(),
            (None, []) => "not yet".into(),
            (None, names) => format!("in no decided certificate yet; pending at {}", list(names)),
        };
        html! {
            ol.view {
                (stage("Accepted", accepted, "no proposer's log has it"))
                (stage("In a payload", cut, "not yet"))
                (stage("Attested", attested, &unattested))
                (stage("Finalized", finalized, "not yet"))
            }
        }
    }
}
