//! Posts generated load to the proposers. It is open-loop: a slow proposer slows no other.

use std::{collections::HashMap, sync::Arc, time::Instant};

use amp::types::{NodeName, Transaction};
use reqwest::Method;
use tokio::{
    sync::{Semaphore, watch},
    task::JoinHandle,
    time::MissedTickBehavior,
};

use crate::{
    client::Client,
    load::{self, Generator, Target},
};

/// Requests that one proposer may leave unanswered before its share of the load is skipped.
const IN_FLIGHT: usize = 8;

pub struct Pump {
    /// The target, and the URL of each of its proposers.
    pub aim: watch::Sender<(Target, HashMap<NodeName, String>)>,
    task: JoinHandle<()>,
}

impl Pump {
    /// The generator's clock must read zero now.
    pub fn start(mut generator: Generator, client: Client) -> Self {
        let (aim, aimed) = watch::channel((Target::IDLE, HashMap::<NodeName, String>::new()));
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
                    tokio::spawn(async move {
                        // What a proposer accepts is in its own log, which is what the audit reads.
                        if let Ok(response) = request.send().await {
                            let _ = response.bytes().await;
                        }
                        drop(permit);
                    });
                }
            }
        });
        Self { aim, task }
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.task.abort();
    }
}
