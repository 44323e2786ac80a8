//! Owns the [`Node`]: gives it events and the time, and hands out the actions that come back.

use std::time::Duration;

use actix::prelude::*;
use amp::{proposer::Full, types::Transaction};
use tokio::sync::{broadcast, mpsc};

use super::{
    clock::{Clock, Timer},
    network::{Network, Transmit},
    shutdown::ShutdownReason,
    workers::{Check, Checker, Finalize, Finalizer},
};
use crate::{
    faults::{Crash, FaultStatus, Faults},
    node::{Action, Event, Finalized, Node},
    store::StoreError,
};

/// How long a node that has reached its crash point lingers, so that its last frames get out.
const CRASH_DELAY: Duration = Duration::from_millis(5);

pub struct Driver {
    pub node: Node,
    pub clock: Clock,
    pub timer: Timer,
    pub is_tick_queued: bool,
    pub network: Addr<Network>,
    pub workers: Option<(Addr<Checker>, Addr<Finalizer>)>,
    pub finalized: broadcast::Sender<Finalized>,
    pub shutdown: mpsc::Sender<ShutdownReason>,
}

impl Actor for Driver {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(Event::Tick, context);
    }
}

impl Driver {
    fn step(&mut self, event: Event, context: &mut Context<Self>) {
        let outcome = self.node.handle(event, self.clock.now());
        self.act(outcome, context);
    }

    fn act(&mut self, outcome: Result<Vec<Action>, StoreError>, context: &mut Context<Self>) {
        let actions = match outcome {
            Ok(actions) => actions,
            Err(error) => return ShutdownReason::Failed(error).announce(&self.shutdown),
        };
        let mut frames = Transmit::default();
        for action in actions {
            match (action, &self.workers) {
                (Action::Send { to, frame, at }, _) => frames.0.push((to, frame, at)),
                (Action::Check(payload), Some((checker, _))) => checker.do_send(Check(payload)),
                (Action::Finalize(ordered), Some((_, finalizer))) => {
                    finalizer.do_send(Finalize(ordered))
                }
                (Action::Check(_) | Action::Finalize(_), None) => {
                    unreachable!("a proposer has no workers")
                }
                (Action::Crash(crash), _) => self.crash(crash, context),
                (Action::Fail(cause), _) => ShutdownReason::Broken(cause).announce(&self.shutdown),
            }
        }
        if !frames.0.is_empty() {
            self.network.do_send(frames);
        }
        match self.node.deadline() {
            // A timer counts whole milliseconds, which is long for heights that run back to back.
            Some(due) if due <= self.clock.now() => self.tick_soon(context),
            Some(due) => self.timer.set(due, &self.clock, context, |this, context| {
                this.timer.clear();
                this.step(Event::Tick, context);
            }),
            None => {}
        }
    }

    /// Ticks once the sockets have had a turn.
    fn tick_soon(&mut self, context: &mut Context<Self>) {
        if !std::mem::replace(&mut self.is_tick_queued, true) {
            context.spawn(tokio::task::yield_now().into_actor(self).map(|(), this, context| {
                this.is_tick_queued = false;
                this.step(Event::Tick, context);
            }));
        }
    }

    fn crash(&self, crash: Crash, context: &mut Context<Self>) {
        context.run_later(CRASH_DELAY, move |this, _| {
            ShutdownReason::Crashed(crash).announce(&this.shutdown)
        });
    }
}

impl Message for Event {
    type Result = ();
}

impl Handler<Event> for Driver {
    type Result = ();

    fn handle(&mut self, event: Event, context: &mut Context<Self>) {
        if let Event::Finalized(finalized) = event {
            // Nobody need be listening.
            let _ = self.finalized.send(finalized);
        }
        self.step(event, context);
    }
}

/// Reads something off the node.
pub struct Inspect<T>(pub Box<dyn FnOnce(&Node) -> T + Send>);

impl<T: 'static> Message for Inspect<T> {
    type Result = T;
}

impl<T: 'static> Handler<Inspect<T>> for Driver {
    type Result = MessageResult<Inspect<T>>;

    fn handle(&mut self, Inspect(read): Inspect<T>, _: &mut Context<Self>) -> Self::Result {
        MessageResult(read(&self.node))
    }
}

/// Valid transactions for a proposer. The answer is `None` if its disk has failed.
pub struct Submit(pub Vec<Transaction>);

impl Message for Submit {
    type Result = Option<Result<(), Full>>;
}

impl Handler<Submit> for Driver {
    type Result = Option<Result<(), Full>>;

    fn handle(
        &mut self,
        Submit(transactions): Submit,
        context: &mut Context<Self>,
    ) -> Self::Result {
        let outcome = match self.node.submit(transactions, self.clock.now()) {
            Ok(Err(full)) => return Some(Err(full)),
            Ok(Ok(actions)) => Ok(actions),
            Err(error) => Err(error),
        };
        let is_durable = outcome.is_ok();
        self.act(outcome, context);
        is_durable.then_some(Ok(()))
    }
}

/// Replaces the faults. The answer is the final count for those that were in force.
pub struct SetFaults(pub Faults);

impl Message for SetFaults {
    type Result = Vec<FaultStatus>;
}

impl Handler<SetFaults> for Driver {
    type Result = Vec<FaultStatus>;

    fn handle(
        &mut self,
        SetFaults(faults): SetFaults,
        context: &mut Context<Self>,
    ) -> Self::Result {
        let before = self.node.status().faults;
        let outcome = self.node.set_faults(&faults, self.clock.now());
        self.act(outcome, context);
        before
    }
}

impl Message for Crash {
    type Result = ();
}

impl Handler<Crash> for Driver {
    type Result = ();

    fn handle(&mut self, crash: Crash, context: &mut Context<Self>) {
        match crash.after {
            Some(_) => self.node.arm(crash),
            None => self.crash(crash, context),
        }
    }
}
