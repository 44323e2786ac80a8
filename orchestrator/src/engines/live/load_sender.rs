//! Posts generated load to the proposers. It is open-loop: a slow proposer slows no other.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, VecDeque},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use amp::{
    app::Application,
    crypto::Hash,
    types::{Genesis, NodeName, Transaction},
};
use amp_nodes::process::Clock;
use reqwest::{Method, StatusCode};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinHandle,
    time::MissedTickBehavior,
};

use crate::{
    engines::{client::Client, running_clock},
    spec::load::{self, Generator, Samples, Target},
};

/// Requests that one proposer may leave unanswered before its share of the load is skipped.
const IN_FLIGHT: usize = 8;

/// The last transaction of each of the latest batches that each proposer has acknowledged.
type Acknowledgements = Rc<RefCell<HashMap<NodeName, VecDeque<Hash>>>>;

/// The URL of each proposer that is to get load.
pub type Urls = BTreeMap<NodeName, String>;

pub struct LoadSender {
    target: watch::Sender<(Target, Urls)>,
    acknowledgements: Acknowledgements,
    generator: Rc<RefCell<Generator>>,
    task: JoinHandle<()>,
}

impl LoadSender {
    /// The generator's clock is the running clock.
    pub fn start(
        app: Arc<dyn Application>,
        genesis: &Genesis,
        block_time: Duration,
        client: Client,
    ) -> Self {
        let nonce = Clock::start().now().as_nanos() as u64;
        let generator = Generator::new(app, genesis, block_time, nonce, running_clock::now());
        let (target, targets) = watch::channel((Target::IDLE, Urls::new()));
        let acknowledgements = Acknowledgements::default();
        let generator = Rc::new(RefCell::new(generator));
        let (shared, source) = (acknowledgements.clone(), generator.clone());
        let task = tokio::task::spawn_local(async move {
            let mut ticks = tokio::time::interval(load::TICK);
            let mut limits: HashMap<NodeName, Arc<Semaphore>> = HashMap::new();
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let (target, urls) = &*targets.borrow();
                let due = source.borrow_mut().due(target, running_clock::now());
                for (proposer, batch) in due {
                    let limit = limits
                        .entry(proposer)
                        .or_insert_with(|| Arc::new(Semaphore::new(IN_FLIGHT)));
                    let (Ok(permit), Some(url)) =
                        (limit.clone().try_acquire_owned(), urls.get(&proposer))
                    else {
                        source.borrow_mut().refused(&batch);
                        continue;
                    };
                    let request = client
                        .request(Method::POST, url, "/tx")
                        .header("content-type", "application/octet-stream");
                    let request = request.body(Transaction::join_all(&batch));
                    let (acknowledgements, source) = (shared.clone(), source.clone());
                    tokio::task::spawn_local(async move {
                        let response = request.send().await;
                        if response.as_ref().is_ok_and(|it| it.status() == StatusCode::ACCEPTED) {
                            let mut acknowledgements = acknowledgements.borrow_mut();
                            let latest = acknowledgements.entry(proposer).or_default();
                            latest.extend(batch.last().map(Transaction::hash));
                            latest.drain(..latest.len().saturating_sub(IN_FLIGHT));
                        } else {
                            source.borrow_mut().refused(&batch);
                        }
                        if let Ok(response) = response {
                            let _ = response.bytes().await;
                        }
                        drop(permit);
                    });
                }
            }
        });
        Self { target, acknowledgements, generator, task }
    }

    pub fn aim(&self, target: Target, urls: Urls) {
        self.target.send_replace((target, urls));
    }

    pub fn take_samples(&self) -> Samples {
        std::mem::take(&mut self.generator.borrow_mut().samples)
    }

    /// What each proposer has last acknowledged.
    pub fn acknowledged(&self) -> BTreeMap<NodeName, Vec<Hash>> {
        let all = self.acknowledgements.borrow();
        all.iter().map(|(proposer, latest)| (*proposer, latest.clone().into())).collect()
    }

    pub fn take_acknowledged(&self, proposer: NodeName) -> Vec<Hash> {
        self.acknowledgements.borrow_mut().remove(&proposer).unwrap_or_default().into()
    }
}

impl Drop for LoadSender {
    fn drop(&mut self) {
        self.task.abort();
    }
}
