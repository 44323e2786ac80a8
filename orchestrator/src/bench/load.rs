//! Open-loop load, and what came of it.
//!
//! Requests fall due on a fixed schedule, and latency counts from when one was due, so a cluster
//! that is slow to take its load is charged for the wait. A transaction counts once, and only
//! if it succeeds.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    time::Duration,
};

use amp::{
    app::{self, Bytes, Draft, Hash, SealKey, Transaction},
    effect::Time,
    limits,
    types::{NodeName, Status},
};
use reqwest::{Method, StatusCode, header::CONTENT_TYPE};
use serde::Serialize;
use serde_json::json;

use super::trial::Trial;
use crate::{
    failure::Failure,
    scripts::measure::{Meter, percentile},
    spec::mix::workload_of,
};

/// The encoded size of a transaction of the `bytes` application.
pub const TRANSACTION_BYTES: usize = 512;

#[derive(Clone, Copy)]
pub struct OpenLoopLoad {
    pub txs_per_s: f64,
    /// Transactions in one request.
    pub batch: usize,
    pub warm_up: Duration,
    pub duration: Duration,
    /// Whether all transactions are made before the cluster starts, because they cost a signature.
    pub is_made_ahead: bool,
    pub is_sealed: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Measured {
    pub offered_txs_per_s: f64,
    pub txs_per_s: f64,
    pub bytes_per_s: f64,
    pub heights_per_s: f64,
    /// Null if nothing that fell due in the window was accepted.
    pub latency_mean_ms: Option<f64>,
    pub latency_p50_ms: Option<f64>,
    pub latency_p99_ms: Option<f64>,
    /// Transactions of the window that a proposer had no room for, or no time to be sent.
    pub unaccepted_txs: usize,
    /// The cores that all nodes together kept busy.
    pub busy_cores: f64,
    pub validator_resident_bytes: u64,
    /// What the average validator received in a second, by kind of message.
    pub ingress_bytes_per_s: BTreeMap<String, f64>,
    pub audit_seconds: f64,
    /// How far a running audit was behind the chain at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unaudited_heights: Option<u64>,
}

/// A request's body, and the hash of its last transaction, which stands for the rest in latency.
type Request = (Bytes, Hash);

/// Makes one proposer's transactions, all of the application's first kind, from their nonces.
fn sampler(
    trial: &Trial,
    proposer: u16,
    is_sealed: bool,
) -> impl FnMut(u64) -> Transaction + use<> {
    let mut workload = workload_of(trial.app.clone());
    let kind: String = workload.kinds().first().map_or("", |(kind, _)| kind).into();
    let key: Option<SealKey> = trial.seal_key.filter(|_| is_sealed);
    let mut draft = Draft::new(trial.chain, limits::TRANSACTION_LIFETIME_HEIGHTS, 0);
    draft.size = TRANSACTION_BYTES - Transaction::new(0, 0, 0, Bytes::new()).size();
    (draft.proposer, draft.proposers) = (proposer.into(), trial.testnet.proposers.into());
    move |nonce| {
        draft.nonce = nonce;
        let transaction = workload.next(&kind, &draft);
        key.and_then(|key| app::seal(&transaction, &key, [0; 32]).ok()).unwrap_or(transaction)
    }
}

impl OpenLoopLoad {
    fn due(&self, number: usize) -> Duration {
        Duration::from_secs_f64((number * self.batch) as f64 / self.txs_per_s)
    }

    /// The numbers of the requests that go to one proposer.
    fn numbers(self, proposer: u16, of: u16) -> impl Iterator<Item = usize> {
        let numbers = (usize::from(proposer)..).step_by(of.into());
        numbers.take_while(move |number| self.due(*number) < self.warm_up + self.duration)
    }

    fn requests(self, proposer: u16, trial: &Trial) -> Box<dyn Iterator<Item = (usize, Request)>> {
        let mut sample = sampler(trial, proposer, self.is_sealed);
        let requests = self.numbers(proposer, trial.testnet.proposers).map(move |number| {
            let nonces = number * self.batch..(number + 1) * self.batch;
            let batch: Vec<Transaction> = nonces.map(|it| sample(it as u64)).collect();
            let last = batch.last().map_or(Hash::ZERO, Transaction::hash);
            (number, (Transaction::join_all(&batch), last))
        });
        if self.is_made_ahead {
            Box::new(requests.collect::<Vec<_>>().into_iter())
        } else {
            Box::new(requests)
        }
    }

    /// Starts the cluster, takes `steps`, loads it, and ends it.
    pub async fn run(
        self,
        mut trial: Trial<'_>,
        steps: &[serde_json::Value],
    ) -> Result<Measured, Failure> {
        let proposers = 0..trial.testnet.proposers;
        let requests: Vec<_> =
            proposers.clone().map(|it| (it, self.requests(it, &trial))).collect();
        let size = sampler(&trial, 0, self.is_sealed)(0).size();
        trial.begin().await?;
        for step in steps {
            trial.step(step.clone()).await?;
        }
        let start = trial.now();
        let window = start + self.warm_up..start + self.warm_up + self.duration;
        let posting = requests.into_iter().map(|(proposer, requests)| {
            self.post(NodeName::proposer(proposer), requests, start, &trial)
        });
        let (accepted, mut measured, ()) = futures_util::future::try_join3(
            futures_util::future::try_join_all(posting),
            self.watch(&window, &trial),
            trial.follow_audit(window.end),
        )
        .await?;
        let (height, audited) = trial.heights().await;
        measured.unaudited_heights =
            trial.testnet.tuning.retain.map(|_| height.saturating_sub(audited));
        // The block that spans the end of the window must be decided under the same faults.
        trial.step(json!({"do": "wait", "heights": 2})).await?;
        let passed = trial.finish().await?;

        let accepted: HashMap<Hash, Time> =
            accepted.into_iter().flatten().filter(|(_, due)| window.contains(due)).collect();
        let (mut txs, mut heights) = (Meter::new(window.clone()), Meter::new(window));
        let mut latencies: Vec<Duration> = Vec::new();
        passed.blocks.for_each(|block, time| {
            let ran = || block.receipts.iter().filter(|receipt| receipt.status == Status::Ok);
            txs.add(ran().count(), time);
            heights.add(1, time);
            latencies
                .extend(ran().filter_map(|it| Some(time.saturating_sub(*accepted.get(&it.hash)?))));
        })?;
        latencies.sort();
        let latency = |share: f64| percentile(&latencies, share).map(|it| it.as_secs_f64() * 1e3);
        let offered = self.numbers(0, 1).filter(|it| self.due(*it) >= self.warm_up).count();
        (measured.txs_per_s, measured.heights_per_s) = (txs.per_second(), heights.per_second());
        (measured.latency_p50_ms, measured.latency_p99_ms) = (latency(0.5), latency(0.99));
        let mean = latencies.iter().sum::<Duration>().checked_div(latencies.len() as u32);
        measured.latency_mean_ms = mean.map(|it| it.as_secs_f64() * 1e3);
        measured.bytes_per_s = measured.txs_per_s * size as f64;
        measured.unaccepted_txs = offered.saturating_sub(accepted.len()) * self.batch;
        measured.audit_seconds = passed.audit_seconds;
        Ok(measured)
    }

    /// Returns the requests that `proposer` accepted, each with the time at which it was due.
    async fn post(
        self,
        proposer: NodeName,
        requests: impl Iterator<Item = (usize, Request)>,
        start: Time,
        trial: &Trial<'_>,
    ) -> Result<Vec<(Hash, Time)>, Failure> {
        let mut accepted: Vec<(Hash, Time)> = Vec::new();
        for (number, (body, last)) in requests {
            if trial.now() > start + self.warm_up + self.duration {
                break;
            }
            let due = start + self.due(number);
            tokio::time::sleep(due.saturating_sub(trial.now())).await;
            let request = trial.client.request(Method::POST, trial.url(proposer)?, "/tx");
            let request = request.header(CONTENT_TYPE, "application/octet-stream").body(body);
            let response = request.send().await.map_err(Failure::no_verdict)?;
            let status = response.status();
            let answer = response.bytes().await.map_err(Failure::no_verdict)?;
            match status {
                StatusCode::ACCEPTED => accepted.push((last, due)),
                StatusCode::TOO_MANY_REQUESTS => {}
                _ => {
                    let cause = String::from_utf8_lossy(&answer);
                    return Err(Failure::no_verdict(format!(
                        "{proposer} refused the load: {cause}"
                    )));
                }
            }
        }
        Ok(accepted)
    }

    /// Fills in the figures that only running nodes can give.
    async fn watch(self, window: &Range<Time>, trial: &Trial<'_>) -> Result<Measured, Failure> {
        let poll = async |at: Time| {
            tokio::time::sleep(at.saturating_sub(trial.now())).await;
            Ok::<_, Failure>((trial.now(), trial.usage()?, trial.statuses().await?))
        };
        let (before, after) = (poll(window.start).await?, poll(window.end).await?);
        let seconds = (after.0 - before.0).as_secs_f64();
        let mut ingress = BTreeMap::<String, f64>::new();
        for (sign, statuses) in [(-1.0, &before.2), (1.0, &after.2)] {
            for (kind, traffic) in statuses.iter().flat_map(|it| &it.counters.received) {
                *ingress.entry(kind.to_string()).or_default() +=
                    sign * traffic.bytes as f64 / seconds / statuses.len() as f64;
            }
        }
        ingress.values_mut().for_each(|rate| *rate = rate.round().abs());
        Ok(Measured {
            offered_txs_per_s: self.txs_per_s,
            txs_per_s: 0.0,
            bytes_per_s: 0.0,
            heights_per_s: 0.0,
            latency_mean_ms: None,
            latency_p50_ms: None,
            latency_p99_ms: None,
            unaccepted_txs: 0,
            busy_cores: (after.1.cpu_seconds - before.1.cpu_seconds) / seconds,
            validator_resident_bytes: after.1.resident_bytes,
            ingress_bytes_per_s: ingress,
            audit_seconds: 0.0,
            unaudited_heights: None,
        })
    }
}

impl Measured {
    /// "p50 / p99", for a table.
    pub fn latencies(&self) -> String {
        let both = self.latency_p50_ms.zip(self.latency_p99_ms);
        both.map_or("-".into(), |(p50, p99)| format!("{p50:.0} / {p99:.0}"))
    }
}
