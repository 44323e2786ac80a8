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
    spec::{
        load,
        load::{Generator, Target},
    },
};

/// Requests that one proposer may leave unanswered before its share of the load is skipped.
const IN_FLIGHT: usize = 8;

/// The last transaction of each of the latest batches that each proposer has acknowledged.
type Receipts = Rc<RefCell<HashMap<NodeName, VecDeque<Hash>>>>;

pub struct Pump {
    /// The target, and the URL of each of its proposers.
    pub aim: watch::Sender<(Target, HashMap<NodeName, String>)>,
    receipts: Receipts,
    task: JoinHandle<()>,
}

impl Pump {
    /// The generator's clock must read zero now.
    pub fn start(mut generator: Generator, client: Client) -> Self {
        let (aim, aimed) = watch::channel((Target::IDLE, HashMap::<NodeName, String>::new()));
        let receipts = Receipts::default();
        let shared = receipts.clone();
        let task = tokio::task::spawn_local(async move {
            let (began, mut ticks) = (Instant::now(), tokio::time::interval(load::TICK));
            let mut rooms: HashMap<NodeName, Arc<Semaphore>> = HashMap::new();
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let (target, urls) = &*aimed.borrow();
                for (proposer, batch) in generator.due(target, began.elapsed()) {
                    let room = rooms
                        .entry(proposer)
                        .or_insert_with(|| Arc::new(Semaphore::new(IN_FLIGHT)));
                    let (Ok(permit), Some(url)) =
                        (room.clone().try_acquire_owned(), urls.get(&proposer))
                    else {
                        continue;
                    };
                    let request = client
                        .request(Method::POST, url, "/tx")
                        .header("content-type", "application/octet-stream");
                    let request = request.body(Transaction::join_all(&batch));
                    let (last, receipts) = (batch.last().map(Transaction::hash), shared.clone());
                    tokio::task::spawn_local(async move {
                        if let Ok(response) = request.send().await {
                            if response.status() == StatusCode::ACCEPTED {
                                let mut receipts = receipts.borrow_mut();
                                let latest = receipts.entry(proposer).or_default();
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
        Self { aim, receipts, task }
    }

    /// Takes what `proposer` has last acknowledged. A crash can only take the end of its log, so
    /// if the log has these transactions, it has all that were acknowledged before them.
    pub fn take_receipts(&self, proposer: NodeName) -> Vec<Hash> {
        self.receipts.borrow_mut().remove(&proposer).unwrap_or_default().into()
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.task.abort();
    }
}
