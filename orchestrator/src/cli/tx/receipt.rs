//! `tx --wait`. Each validator is asked on its own, so that a silent one holds up no other.

use std::{cell::RefCell, time::Duration};

use amp::{crypto::Hash, types::NodeName};
use amp_nodes::http::views::TxPlace;
use futures_util::future::try_join_all;
use reqwest::{Method, StatusCode};

use super::Session;
use crate::{
    engines::{
        client::{CallError, OVERVIEW_TIME, call_process},
        running_clock,
    },
    failure::Failure,
    rundir::NodeEntry,
};

const ASKING_INTERVAL: Duration = Duration::from_millis(20);
const STALL_ASKING_INTERVAL: Duration = Duration::from_millis(250);
/// Once one validator has finalized the transaction, how long the others get to follow.
const STRAGGLER_TIME: Duration = Duration::from_secs(5);
/// From then on, a validator that leaves a request unanswered for this long is not waited for.
const SILENCE_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Findings {
    receipt: Option<TxPlace>,
    holders: Vec<NodeName>,
    /// Whether any validator has said that it lacks the transaction.
    was_denied: bool,
    /// Why the chain is stalled, if the orchestrator last said that it is.
    stall: Option<String>,
}

struct Watch<'a> {
    session: &'a Session,
    hash: Hash,
    findings: RefCell<Findings>,
}

/// The receipt, and the validators that have it.
pub(super) async fn wait(
    session: &Session,
    hash: Hash,
) -> Result<(TxPlace, Vec<NodeName>), Failure> {
    let watch = Watch { session, hash, findings: RefCell::default() };
    let validators = session.cluster.nodes.iter().filter(|node| node.name.is_validator());
    let stragglers_are_late = async {
        watch.until_finalized().await;
        running_clock::sleep(STRAGGLER_TIME).await;
    };
    tokio::select! {
        followed = try_join_all(validators.map(|node| watch.follow(node))) => drop(followed?),
        () = stragglers_are_late => {}
        () = watch.follow_stall() => {}
        () = running_clock::sleep_until(session.deadline) => {}
    }
    let Findings { receipt, mut holders, was_denied, stall } = watch.findings.take();
    holders.sort();
    receipt.map(|receipt| (receipt, holders)).ok_or_else(|| {
        let outcome = match was_denied {
            true => format!("and is not finalized after {}", session.timeout),
            false => format!("but no validator answered within {}", session.timeout),
        };
        let stall = stall.map(|cause| format!("\n  {cause}")).unwrap_or_default();
        Failure::no_verdict(format!("{hash} was accepted, {outcome}{stall}"))
    })
}

impl Watch<'_> {
    fn is_finalized(&self) -> bool {
        self.findings.borrow().receipt.is_some()
    }

    async fn until_finalized(&self) {
        while !self.is_finalized() {
            tokio::time::sleep(ASKING_INTERVAL).await;
        }
    }

    /// The validator's answer, unless it is silent and another has finalized the transaction.
    async fn ask(&self, node: &NodeEntry) -> Option<Result<TxPlace, CallError>> {
        let path = format!("/tx/{}", self.hash);
        let request = self.session.client.request(Method::GET, &node.http, &path);
        let is_left_behind = async {
            running_clock::sleep(SILENCE_TIME).await;
            self.until_finalized().await;
        };
        tokio::select! {
            answer = call_process(request, node.pid) => Some(answer),
            () = is_left_behind => None,
        }
    }

    /// Asks one validator until it has the transaction, or until another has and this one is down
    /// or silent.
    async fn follow(&self, node: &NodeEntry) -> Result<(), Failure> {
        let hash = self.hash;
        loop {
            let answer = if self.session.is_running(node) { self.ask(node).await } else { None };
            match answer {
                Some(Ok(receipt)) => {
                    let mut findings = self.findings.borrow_mut();
                    findings.receipt = Some(receipt);
                    findings.holders.push(node.name);
                    return Ok(());
                }
                Some(Err(CallError::Refused { status: StatusCode::NOT_IMPLEMENTED, cause })) => {
                    return Err(Failure::no_verdict(format!("{hash} was accepted, but {cause}")));
                }
                Some(Err(CallError::Refused {
                    status: StatusCode::NOT_FOUND | StatusCode::GONE,
                    ..
                })) => {
                    self.findings.borrow_mut().was_denied = true;
                }
                _ if self.is_finalized() => return Ok(()),
                _ => {}
            }
            tokio::time::sleep(ASKING_INTERVAL).await;
        }
    }

    /// Keeps the cause of a stall at hand near the deadline, after which it is too late to ask.
    /// It never ends.
    async fn follow_stall(&self) {
        let Session { dir, client, deadline, .. } = self.session;
        running_clock::sleep_until(deadline.saturating_sub(OVERVIEW_TIME)).await;
        loop {
            tokio::time::sleep(STALL_ASKING_INTERVAL).await;
            if let Some(overview) = client.overview(dir).await {
                let cause = overview["stalled"]["cause"].as_str();
                self.findings.borrow_mut().stall = cause.map(String::from);
            }
        }
    }
}
