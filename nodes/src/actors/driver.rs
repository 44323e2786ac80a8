//! Owns the [`Node`]: gives it events and the time, and hands out the actions that come back.

use std::time::Duration;

use actix::prelude::*;
use tokio::sync::mpsc;

use super::{
    clock::{Clock, Timer},
    network::{Close, Network, Transmit},
    shutdown::ShutdownReason,
};
use crate::{
    faults::{Crash, FaultStatus, Faults},
    node::{Action, Event, Node, NodeRole, Status},
    store::{Audited, StoreError},
};

/// How long a node that has reached its crash point lingers, so that its last frames get out.
const CRASH_DELAY: Duration = Duration::from_millis(5);

/// A role as it runs in a process.
pub trait DrivenRole: NodeRole + Unpin + 'static {
    /// The actors that do its jobs.
    type Workers: Unpin;

    fn delegate(workers: &Self::Workers, job: Self::Job);
}

pub struct Driver<R: DrivenRole> {
    pub(super) node: Node<R>,
    pub(super) workers: R::Workers,
    pub(super) clock: Clock,
    timer: Timer,
    is_tick_queued: bool,
    network: Addr<Network>,
    shutdown: mpsc::Sender<ShutdownReason>,
}

impl<R: DrivenRole> Actor for Driver<R> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(Event::Tick, context);
    }
}

impl<R: DrivenRole> Driver<R> {
    pub fn new(
        node: Node<R>,
        workers: R::Workers,
        clock: Clock,
        network: Addr<Network>,
        shutdown: mpsc::Sender<ShutdownReason>,
    ) -> Self {
        Self {
            node,
            workers,
            clock,
            timer: Timer::default(),
            is_tick_queued: false,
            network,
            shutdown,
        }
    }

    fn step(&mut self, event: Event, context: &mut Context<Self>) {
        let outcome = self.node.handle(event, self.clock.now());
        self.act(outcome, context);
    }

    pub(super) fn act(
        &mut self,
        outcome: Result<Vec<Action<R::Job>>, StoreError>,
        context: &mut Context<Self>,
    ) {
        let actions = match outcome {
            Ok(actions) => actions,
            Err(error) => return ShutdownReason::Failed(error).announce(&self.shutdown),
        };
        let mut frames = Transmit::default();
        for action in actions {
            match action {
                Action::Send { to, frame, at } => frames.0.push((to, frame, at)),
                Action::Close(peer) => self.network.do_send(Close(peer)),
                Action::Delegate(job) => R::delegate(&self.workers, job),
                Action::Crash(crash) => self.crash(crash, context),
                Action::Fail(cause) => ShutdownReason::Broken(cause).announce(&self.shutdown),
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

impl<R: DrivenRole> Handler<Event> for Driver<R> {
    type Result = ();

    fn handle(&mut self, event: Event, context: &mut Context<Self>) {
        self.step(event, context);
    }
}

/// Reads something off the node.
pub struct Inspect<R, T>(pub Box<Read<R, T>>);

type Read<R, T> = dyn FnOnce(&Node<R>) -> T + Send;

impl<R, T: 'static> Message for Inspect<R, T> {
    type Result = T;
}

impl<R: DrivenRole, T: 'static> Handler<Inspect<R, T>> for Driver<R> {
    type Result = MessageResult<Inspect<R, T>>;

    fn handle(&mut self, Inspect(read): Inspect<R, T>, _: &mut Context<Self>) -> Self::Result {
        MessageResult(read(&self.node))
    }
}

/// Asks for the status. Unlike [`Inspect`], it is the same message for both roles.
pub struct GetStatus;

impl Message for GetStatus {
    type Result = Status;
}

impl<R: DrivenRole> Handler<GetStatus> for Driver<R> {
    type Result = MessageResult<GetStatus>;

    fn handle(&mut self, _: GetStatus, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.node.status())
    }
}

/// Replaces the faults. The answer is the final count for those that were in force.
pub struct SetFaults(pub Faults);

impl Message for SetFaults {
    type Result = Vec<FaultStatus>;
}

impl<R: DrivenRole> Handler<SetFaults> for Driver<R> {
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

impl Message for Audited {
    type Result = ();
}

impl<R: DrivenRole> Handler<Audited> for Driver<R> {
    type Result = ();

    fn handle(&mut self, audited: Audited, _: &mut Context<Self>) {
        self.node.set_audited(audited);
    }
}

impl Message for Crash {
    type Result = ();
}

impl<R: DrivenRole> Handler<Crash> for Driver<R> {
    type Result = ();

    fn handle(&mut self, crash: Crash, context: &mut Context<Self>) {
        match crash.after {
            Some(_) => self.node.arm(crash),
            None => self.crash(crash, context),
        }
    }
}
