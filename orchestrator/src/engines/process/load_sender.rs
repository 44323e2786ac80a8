//! Posts generated load to the proposers. It is open-loop: a slow proposer slows no other.

use std::{
    cell::RefCell,
    collections::{HashMap, VecDeque},
    rc::Rc,
    sync::Arc,
    time::Instant,
};

use amp::{
    crypto::Hash,
    types::{NodeName, Transaction},
};
use reqwest::{Method, StatusCode};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinHandle,
    time::MissedTickBehavior,
};

use crate::{
    engines::client::Client,
    spec::load::{self, Generator, Target},
};

/// Requests that one proposer may leave unanswered before its share of the load is skipped.
const IN_FLIGHT: usize = 8;

/// The last transaction of each of the latest batches that each proposer has acknowledged.
type Acknowledgements = Rc<RefCell<HashMap<NodeName, VecDeque<Hash>>>>;

pub struct LoadSender {
    /// The target, and the URL of each of its proposers.
    pub target: watch::Sender<(Target, HashMap<NodeName, String>)>,
    acknowledgements: Acknowledgements,
    task: JoinHandle<()>,
}

impl LoadSender {
    /// The generator's clock must read zero now.
    pub fn start(mut generator: Generator, client: Client) -> Self {
        let (target, targets) = watch::channel((Target::IDLE, HashMap::<NodeName, String>::new()));
        let acknowledgements = Acknowledgements::default();
        let shared = acknowledgements.clone();
        let task = tokio::task::spawn_local(async move {
            let (began, mut ticks) = (Instant::now(), tokio::time::interval(load::TICK));
            let mut limits: HashMap<NodeName, Arc<Semaphore>> = HashMap::new();
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let (target, urls) = &*targets.borrow();
                for (proposer, batch) in generator.due(target, began.elapsed()) {
                    let limit = limits
                        .entry(proposer)
                        .or_insert_with(|| Arc::new(Semaphore::new(IN_FLIGHT)));
                    let (Ok(permit), Some(url)) =
                        (limit.clone().try_acquire_owned(), urls.get(&proposer))
                    else {
                        continue;
                    };
                    let request = client
                        .request(Method::POST, url, "/tx")
                        .header("content-type", "application/octet-stream");
                    let request = request.body(Transaction::join_all(&batch));
                    let (last, acknowledgements) =
                        (batch.last().map(Transaction::hash), shared.clone());
                    tokio::task::spawn_local(async move {
                        if let Ok(response) = request.send().await {
                            if response.status() == StatusCode::ACCEPTED {
                                let mut acknowledgements = acknowledgements.borrow_mut();
                                let latest = acknowledgements.entry(proposer).or_default();
                                latest.extend(last);
                                latest.drain(..latest.len().saturating_sub(IN_FLIGHT));
                            }
                            let _ = response.bytes().await;
                        }
                        drop(permit);
                    });
                }
            }
        });
        Self { target, acknowledgements, task }
    }

    /// Takes what `proposer` has last acknowledged. A crash can only take the end of its log, so
    /// if the log has these transactions, it has all that were acknowledged before them.
    pub fn take_acknowledged(&self, proposer: NodeName) -> Vec<Hash> {
        self.acknowledgements.borrow_mut().remove(&proposer).unwrap_or_default().into()
    }
}

impl Drop for LoadSender {
    fn drop(&mut self) {
        self.task.abort();
    }
}
