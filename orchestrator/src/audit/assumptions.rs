//! The costly checks, which nearly always pass: signatures, and the contents of payloads.
//!
//! A pass may assume that they do, and leave them to be proved in batches and on the other cores. If
//! all are, it has come to just what it would have come to by checking each in turn. If not, its
//! result is thrown away.

use std::{
    cell::RefCell,
    collections::VecDeque,
    sync::atomic::{AtomicBool, Ordering},
};

use amp::types::Payload;
use parking_lot::{Condvar, Mutex};

use super::{
    contents,
    input::AuditInput,
    signatures::{self, Claim},
};

/// A larger batch would be no faster for each of its signatures.
const BATCH_CLAIMS: usize = 1024;
/// What may wait for the other threads. Past this, the pass stops to help them.
const BACKLOG_BYTES: usize = 8 * 1024 * 1024;

enum Assumption {
    Signed(Vec<Claim>),
    ValidContents(Payload),
}

impl Assumption {
    fn weight(&self) -> usize {
        match self {
            Self::Signed(claims) => size_of_val(&**claims),
            Self::ValidContents(payload) => size_of::<Self>() + payload.body.len(),
        }
    }
}

#[derive(Default)]
struct Backlog {
    unproved: VecDeque<Assumption>,
    bytes: usize,
    is_closed: bool,
}

impl Backlog {
    fn pop(&mut self) -> Option<Assumption> {
        self.unproved.pop_front().inspect(|it| self.bytes -= it.weight())
    }
}

/// What the threads share.
struct Prover<'a> {
    input: &'a AuditInput,
    backlog: Mutex<Backlog>,
    changed: Condvar,
    is_refuted: AtomicBool,
}

impl Prover<'_> {
    fn prove(&self, assumption: Assumption) {
        let holds = || match &assumption {
            Assumption::Signed(claims) => signatures::all_hold(claims, self.input.genesis.format),
            Assumption::ValidContents(payload) => contents::check(payload, self.input).is_ok(),
        };
        if !self.is_refuted.load(Ordering::Relaxed) && !holds() {
            self.is_refuted.store(true, Ordering::Relaxed);
        }
    }

    /// Proves assumptions until no more will come.
    fn work(&self) {
        loop {
            let mut backlog = self.backlog.lock();
            self.changed.wait_while(&mut backlog, |it| it.unproved.is_empty() && !it.is_closed);
            let Some(assumption) = backlog.pop() else { return };
            drop(backlog);
            self.prove(assumption);
        }
    }
}

/// Where a pass notes what it has assumed.
pub struct Assumptions<'a> {
    prover: &'a Prover<'a>,
    claims: RefCell<Vec<Claim>>,
}

impl Assumptions<'_> {
    /// What `pass` gives, unless something that it has assumed is false.
    pub fn prove<T>(input: &AuditInput, pass: impl FnOnce(&Assumptions) -> T) -> Option<T> {
        let (backlog, changed, is_refuted) = Default::default();
        let prover = Prover { input, backlog, changed, is_refuted };
        // Logs in memory are a simulation's, and the search gives each core one of those.
        let is_on_disk = input.disks.iter().any(|(_, disk)| disk.directory().is_some());
        let cores = is_on_disk.then(std::thread::available_parallelism);
        let cores = cores.and_then(Result::ok).map_or(1, usize::from);
        let outcome = std::thread::scope(|scope| {
            let assumptions = Assumptions { prover: &prover, claims: RefCell::default() };
            for _ in 1..cores {
                // Without the thread, this one does its share.
                let _ = std::thread::Builder::new().spawn_scoped(scope, || prover.work());
            }
            let outcome = pass(&assumptions);
            assumptions.push(Assumption::Signed(assumptions.claims.take()));
            drop(assumptions);
            prover.work();
            outcome
        });
        (!prover.is_refuted.into_inner()).then_some(outcome)
    }

    pub fn signed(&self, claim: Claim) {
        self.claims.borrow_mut().push(claim);
        if self.claims.borrow().len() == BATCH_CLAIMS {
            self.push(Assumption::Signed(self.claims.take()));
        }
    }

    pub fn valid_contents(&self, payload: &Payload) {
        self.push(Assumption::ValidContents(payload.clone()));
    }

    fn push(&self, assumption: Assumption) {
        let mut backlog = self.prover.backlog.lock();
        backlog.bytes += assumption.weight();
        backlog.unproved.push_back(assumption);
        self.prover.changed.notify_one();
        while backlog.bytes > BACKLOG_BYTES
            && let Some(oldest) = backlog.pop()
        {
            parking_lot::MutexGuard::unlocked(&mut backlog, || self.prover.prove(oldest));
        }
    }
}

/// It lets the threads end even if the pass panics.
impl Drop for Assumptions<'_> {
    fn drop(&mut self) {
        self.prover.backlog.lock().is_closed = true;
        self.prover.changed.notify_all();
    }
}
