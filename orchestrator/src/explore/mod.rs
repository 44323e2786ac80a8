//! Looks for failures unattended: a seed gives a scenario, a trial says what came of it, and a
//! scenario that fails is shrunk to a short script.
//!
//! Every scenario keeps to the fault budget, so whatever is found is a bug, here or in the paper.

mod coverage;
mod generator;
mod held_testnet;
mod junit;
mod report;
mod scenario;
mod shrink;
mod trial;

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
};

use tokio::sync::mpsc;

pub use self::{
    held_testnet::HeldTestnet,
    junit::junit_suite,
    report::{FailureGroup, Report},
    scenario::{Bound, Scenario},
    shrink::shrink,
    trial::Trial,
};
use crate::{failure::Failure, spec::Apps};

/// Trials that may wait to be collected, before the threads that make them wait too.
const BACKLOG: usize = 256;

/// What a search draws its scenarios from.
#[derive(Clone)]
pub struct Space {
    pub bound: Bound,
    /// Without it, each seed draws a testnet too.
    pub held: Option<HeldTestnet>,
    pub apps: Apps,
}

type Tried = Result<(Scenario, Trial), Failure>;

impl Space {
    /// The scenario of `seed`, and what the simulator makes of it.
    ///
    /// Whether a node gets to a crash point depends on the faults around it. One that does not is
    /// made to crash at once instead, so that the steps after it are taken too.
    pub async fn try_seed(&self, seed: u64) -> Tried {
        let Self { bound, held, apps } = self;
        let mut scenario = match held {
            Some(held) => generator::scenario_on(held, seed, *bound, apps)?,
            None => generator::scenario(seed, *bound, apps)?,
        };
        loop {
            let trial = Trial::simulate(&scenario, apps).await?;
            if !trial.amend_missed_crash(&mut scenario, apps) {
                return Ok((scenario, trial));
            }
        }
    }
}

/// Simulates a range of seeds on several threads, and hands them out in order, so that what is
/// reported does not depend on the threads. They end when this is dropped.
pub struct Search {
    results: mpsc::Receiver<(u64, Tried)>,
    early: BTreeMap<u64, Tried>,
    next: u64,
    is_over: Arc<AtomicBool>,
}

impl Search {
    pub fn start(seeds: RangeInclusive<u64>, jobs: usize, space: &Space) -> Self {
        let (sender, results) = mpsc::channel(BACKLOG);
        let (next, is_over) = (*seeds.start(), Arc::new(AtomicBool::new(false)));
        let seeds = Arc::new(Mutex::new(seeds));
        for _ in 0..jobs {
            let (sender, seeds) = (sender.clone(), Arc::clone(&seeds));
            let (space, is_over) = (space.clone(), Arc::clone(&is_over));
            let work = async move || {
                let take = || seeds.lock().unwrap_or_else(PoisonError::into_inner).next();
                while let Some(seed) = take().filter(|_| !is_over.load(Ordering::Relaxed)) {
                    // Nobody is listening only if the search is over.
                    let _ = sender.send((seed, space.try_seed(seed).await)).await;
                }
            };
            std::thread::spawn(move || {
                let runtime = tokio::runtime::Builder::new_current_thread().build();
                runtime.expect("a runtime without drivers needs nothing").block_on(work());
            });
        }
        Self { results, early: BTreeMap::new(), next, is_over }
    }

    /// The next seed's trial. It must not be asked for past the end of the range.
    pub async fn next(&mut self) -> Tried {
        loop {
            if let Some(tried) = self.early.remove(&self.next) {
                self.next += 1;
                return tried;
            }
            // A thread that has panicked leaves a gap, and the others must not run on past it.
            match self.results.recv().await.filter(|_| self.early.len() < 1 << 16) {
                Some((seed, tried)) => drop(self.early.insert(seed, tried)),
                None => {
                    let seed = self.next;
                    return Err(Failure::no_verdict(format!("seed {seed} gave no result")));
                }
            }
        }
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}
