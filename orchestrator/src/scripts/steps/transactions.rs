//! Steps that send one transaction, and hold its receipt to an expectation.

use std::sync::Arc;

use amp::{
    app::{Application, Hash, Json},
    types::{Height, NodeName},
};
use amp_nodes::{http::views::TxView, intake::Intake};
use async_trait::async_trait;

use super::{heights::require_running, keys::proposers, kind::StepKind, within::Within};
use crate::{
    failure::Failure,
    rundir::journal::Event,
    scripts::{
        controller::{Action, Controller, SentTransaction},
        engine::Submission,
        model::{ClusterModel, PlanError},
    },
    spec::{
        input::{Field, Problem, application_table, quote},
        nonces::NonceSource,
    },
};

/// The transactions that a testnet remembers by id.
pub const MOST_TRANSACTIONS: usize = 10_000;
const STATUSES: &[&str] = &["ok", "failed", "duplicate", "expired", "premature", "invalid"];

pub const TX: StepKind = StepKind {
    name: "tx",
    keys: &["body", "via", "id", "seal"],
    read: |table| {
        let example = r#"{ from = "alice", to = "bob", amount = 5 }"#;
        let body = application_table(table, "body", example)?.into();
        Ok(Arc::new(SendTransaction {
            body,
            via: proposers(table, "via")?,
            seal: table.or("seal", false)?,
        }))
    },
};
pub const EXPECT_TX: StepKind = StepKind {
    name: "expect-tx",
    keys: &["id", "status", "within"],
    read: |table| {
        let status = table.optional_word("status", "status", STATUSES)?.unwrap_or("ok");
        Ok(Arc::new(ExpectReceipt {
            id: TransactionId::read(table)?,
            status,
            within: Within::read(table)?,
        }))
    },
};

struct SendTransaction {
    body: Json,
    /// The first of these that is a running proposer takes it. With none, any may.
    via: Vec<NodeName>,
    seal: bool,
}

impl SendTransaction {
    fn proposer(&self, model: &ClusterModel) -> Result<NodeName, PlanError> {
        let running = model.running_proposers();
        if self.via.is_empty() {
            let first = running.iter().find(|it| model.is_correct(**it)).or(running.first());
            return first
                .copied()
                .ok_or_else(|| PlanError::new("do", "no proposer is running at this point"));
        }
        model.require_known("via", &self.via)?;
        let proposer = self.via.iter().copied().find(|name| running.contains(name));
        proposer.ok_or_else(|| {
            let cause = match self.via.iter().find(|name| model.is_outsider(**name)) {
                Some(name) => format!("the chain does not admit {name}"),
                None => format!("{} is not running at this point", self.via[0]),
            };
            PlanError::new("via", cause)
        })
    }
}

#[async_trait(?Send)]
impl Action for SendTransaction {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        self.proposer(model)?;
        // An encoded transaction may be sealed already.
        if self.seal || self.body.get("raw").is_none() {
            let hint = if self.seal { "" } else { "; add seal = true" };
            let is_allowed = model.testnet.check_sealing(self.seal);
            is_allowed.map_err(|cause| PlanError::new("seal", format!("{cause}{hint}")))?;
        }
        if model.transactions.iter().any(|it| it == id) {
            return Err(PlanError::new(
                "id",
                format!("a transaction has the id {} already", quote(id)),
            ));
        }
        if model.transactions.len() >= MOST_TRANSACTIONS {
            let cause = format!("a testnet takes at most {MOST_TRANSACTIONS} `tx` steps");
            return Err(PlanError::new("do", cause));
        }
        model.transactions.push(id.into());
        Ok(())
    }

    fn check_for(&self, app: &dyn Application) -> Result<(), PlanError> {
        // Whether an encoded transaction is valid depends on the chain, which does not exist yet.
        if self.body.get("raw").is_some() {
            return Ok(());
        }
        let numbered = NonceSource::of(app, &self.body).map(|source| source.fill(0));
        let composed = Intake { app, chain: Hash::ZERO, seal_mode: None, decided: Some(0) }
            .compose(numbered.as_ref().unwrap_or(&self.body), 0);
        composed.map(drop).map_err(|cause| PlanError::new("body", format!("`body`: {cause}")))
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let via = self.proposer(&controller.model).map_err(|it| it.problem)?;
        let id = controller.model.transactions.last().cloned().unwrap_or_default();
        let (after, mut last_refusal) = (controller.height(), String::new());
        // A proposer that has just started, or is full, takes it a little later.
        let submit = async |it: &mut Controller| {
            let Some(body) = it.with_nonce(&self.body).await else {
                last_refusal = "no validator could give the sender's nonce".into();
                return Ok(None);
            };
            match it.engine.submit(via, &body, self.seal).await? {
                Submission::Accepted { hash, content } => {
                    it.note_sent(&body, hash);
                    Ok(Some((hash, content)))
                }
                Submission::Busy(cause) => {
                    last_refusal = cause;
                    Ok(None)
                }
            }
        };
        let accepted = Within(None).retry(controller, submit).await;
        let Ok(Some((hash, content))) = accepted else {
            // The id is free for another try.
            controller.model.transactions.pop();
            accepted?;
            let within = Within(None).describe(controller);
            return Err(Failure::no_verdict(format!(
                "{via} did not take it {within}: {last_refusal}"
            )));
        };
        let copies = controller.transactions.values().filter(|it| (it.hash, it.via) == (hash, via));
        let (copy, after) =
            copies.fold((0, after), |(count, first), it| (count + 1, it.after.min(first)));
        controller
            .transactions
            .insert(id.clone(), SentTransaction { hash, content, via, after, copy });
        // From here on the audit holds the proposer to it.
        controller.record(Event::Acknowledged { node: via, transactions: vec![hash] })?;
        Ok(format!("{via} accepted {id} as {hash}"))
    }
}

struct ExpectReceipt {
    id: TransactionId,
    status: &'static str,
    within: Within,
}

/// Finds the receipt of one copy of a transaction, reading each block at most once. Copies that went
/// to other proposers, or came before it was sent, have receipts of their own.
struct ReceiptSearch {
    sent: SentTransaction,
    read: Height,
    /// Receipts of earlier copies that are still to be passed over.
    earlier: usize,
}

impl ReceiptSearch {
    async fn look(&mut self, controller: &mut Controller) -> Option<(Height, TxView)> {
        let (validator, finalized) = controller.leader()?;
        if controller.model.testnet.index_transactions {
            // The index leads to the first copy, so the blocks before that need not be read.
            let first = controller.engine.height_of(validator, self.sent.hash).await?;
            self.read = self.read.max(first.saturating_sub(1));
        }
        self.read = self.read.max(controller.validator(validator)?.oldest_height - 1);
        while self.read < finalized {
            let block = controller.engine.block(validator, self.read + 1).await?;
            self.read += 1;
            let is_copy = |tx: &TxView| {
                let proposer = tx.payload.and_then(|id| block.proposers.get(&id));
                tx.hash == self.sent.hash && proposer == Some(&self.sent.via)
            };
            for tx in block.txs.into_iter().filter(is_copy) {
                match self.earlier.checked_sub(1) {
                    Some(rest) => self.earlier = rest,
                    None => return Some((self.read, tx)),
                }
            }
        }
        None
    }
}

/// The transaction that an expectation names, or else the last one.
pub struct TransactionId(Option<String>);

impl TransactionId {
    pub fn read(table: &Field) -> Result<Self, Problem> {
        table.optional("id").map(Self)
    }

    pub fn find(&self, controller: &Controller) -> Result<(String, SentTransaction), Failure> {
        let id = self.resolve(&controller.model).map_err(|it| it.problem)?;
        let sent = controller.transactions.get(id).copied();
        Ok((id.into(), sent.ok_or_else(|| Failure::no_verdict(format!("{id} was never sent")))?))
    }

    pub fn resolve<'a>(&'a self, model: &'a ClusterModel) -> Result<&'a str, PlanError> {
        let ids: Vec<&str> = model.transactions.iter().map(String::as_str).collect();
        match (self.0.as_deref(), ids.last()) {
            (_, None) => Err(PlanError::new("do", "no `tx` step comes before this one")),
            (None, Some(last)) => Ok(last),
            (Some(id), _) if ids.contains(&id) => Ok(id),
            (Some(id), _) => {
                let problem = Problem::new(format!("no transaction has the id {}", quote(id)));
                Err(PlanError { key: "id", problem: problem.nearest(id, &ids) })
            }
        }
    }
}

#[async_trait(?Send)]
impl Action for ExpectReceipt {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        self.id.resolve(model)?;
        require_running(model, &[])
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let (id, sent) = self.id.find(controller)?;
        // From here on each block is seen as it comes, so only earlier ones can be missed.
        let leader = controller.leader().and_then(|(name, _)| controller.validator(name));
        let has_missed = leader.is_some_and(|it| it.oldest_height > sent.after + 1);
        let mut search = ReceiptSearch { sent, read: sent.after, earlier: sent.copy };
        let found = self.within.retry(controller, async |it| Ok(search.look(it).await)).await?;
        let expected = format!("expected {id} to be {}", self.status);
        let Some((height, TxView { status, note, .. })) = found else {
            let oldest = controller
                .validator(controller.require_leader()?.0)
                .map_or(1, |it| it.oldest_height);
            if has_missed {
                return Err(Failure::no_verdict(format!(
                    "{expected}, and its receipt may be pruned: the oldest height kept is {oldest}"
                )));
            }
            let within = self.within.describe(controller);
            let key = controller.engine.public_key(sent.via).await.ok();
            let obstacle = controller.observe().await.obstacle_of(sent.via, key);
            let obstacle = obstacle.map(|it| format!(", and {it}")).unwrap_or_default();
            return Err(Failure::Unmet(format!(
                "{expected}, but it was not finalized {within}; {} accepted it{obstacle}",
                sent.via
            )));
        };
        controller.note_finalized(sent.hash);
        let note = if note.is_empty() { note } else { format!(" ({note})") };
        let seen = format!("finalized at height {height} as {status}{note}");
        match status == self.status {
            true => Ok(seen),
            false => Err(Failure::Unmet(format!("{expected}, but it was {seen}"))),
        }
    }
}
