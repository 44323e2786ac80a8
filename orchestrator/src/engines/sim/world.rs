//! The clock, the queue and the hosts. Tasks run in order of time, and then of scheduling.

use std::{cell::RefCell, collections::BTreeMap, ops::Range, rc::Rc, sync::Arc, time::Duration};

use amp::{
    crypto::Signed,
    effect::{Job, Time},
    epochs::ChangeError,
    types::{Change, NodeName, Transaction, Tuning},
    verifier::Verifier,
};
use amp_nodes::{
    faults::{Crash, Faults},
    identity::Identity,
    limits,
    node::{Action, Event, JobResult, Setup, Status},
    process::NodeError,
    store::StoreError,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    host::{Host, IncarnationId, Task, catch_node_failure},
    node::{Actions, AnyNode},
    recording::{ORIGIN, Recording},
    shared_work::{Parcel, Verdicts},
};
use crate::{
    scripts::engine::{Exit, NodeCommand},
    spec::topology::Graph,
};

/// How late a timer fires. Never at once, so a node that is always due cannot stop the clock.
const TIMER_MICROS: Range<u64> = 50..1000;
/// How long a worker takes for a job.
const WORK_MICROS: Range<u64> = 50..2000;

pub struct World {
    pub now: Time,
    /// The nodes that are alive.
    pub hosts: BTreeMap<NodeName, Host>,
    /// Ends that have not been reported.
    pub exits: Vec<(NodeName, Exit)>,
    pub recording: Recording,
    pub graph: Graph,
    queue: BTreeMap<(Time, u64), (NodeName, IncarnationId, Task)>,
    /// Numbers tasks, incarnations and connections.
    serial: u64,
    rng: ChaCha8Rng,
    /// All nodes share its cache, so a valid signature is not checked once for each of them.
    verifier: Verifier,
    verdicts: Rc<RefCell<Verdicts>>,
}

impl World {
    pub fn new(recording: Recording) -> Self {
        Self {
            now: ORIGIN,
            hosts: BTreeMap::new(),
            exits: Vec::new(),
            graph: recording.testnet.graph(),
            queue: BTreeMap::new(),
            serial: 0,
            rng: ChaCha8Rng::from_seed(*recording.genesis.chain_id.as_bytes()),
            verifier: Verifier::new(Arc::clone(&recording.genesis)),
            verdicts: Rc::default(),
            recording,
        }
    }

    pub(super) fn random_time_within(&mut self, micros: Range<u64>) -> Time {
        self.now + Duration::from_micros(self.rng.random_range(micros))
    }

    /// Schedules a task for the current incarnation of `name`.
    pub(super) fn schedule(&mut self, at: Time, name: NodeName, task: Task) {
        if let Some(host) = self.hosts.get(&name) {
            self.schedule_for(at, name, host.incarnation, task);
        }
    }

    pub(super) fn schedule_for(
        &mut self,
        at: Time,
        name: NodeName,
        incarnation: IncarnationId,
        task: Task,
    ) {
        let serial = self.next_serial();
        self.queue.insert((at, serial), (name, incarnation, task));
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn run_until(&mut self, end: Time) {
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), (name, incarnation, task)) = next.remove_entry();
            self.now = at;
            let Some(host) = self.hosts.get_mut(&name).filter(|it| it.incarnation == incarnation)
            else {
                continue;
            };
            let Some(backlog) = &mut host.backlog else {
                self.perform(name, task);
                continue;
            };
            // The sender's lanes fill while nobody reads, and then it drops what it would send.
            if let Task::Receive(from, _, parcel) = &task
                && let Some(link) = host.links.get_mut(from)
            {
                link.unread_bytes += parcel.frame.bytes.len();
                if link.unread_bytes > 2 * limits::LANE_BYTES {
                    continue;
                }
            }
            backlog.push(task);
        }
        self.now = end;
    }

    fn perform(&mut self, name: NodeName, task: Task) {
        let now = self.now;
        match task {
            Task::Dial(peer) => self.connect(name, peer),
            Task::Release(to, parcel) => self.transmit(name, to, parcel),
            Task::Receive(from, connection, parcel) => {
                self.receive(name, from, connection, &parcel)
            }
            Task::HangUp(peer, connection) => self.hang_up(name, peer, connection),
            Task::Check(payload) => {
                let verdicts = self.verdicts.clone();
                self.drive(name, |host| {
                    let is_valid = verdicts.borrow_mut().is_valid(&payload, &host.identity);
                    host.node.work(now, |_| Ok(JobResult::Checked { payload: *payload, is_valid }))
                });
            }
            Task::Open(job) => {
                let verdicts = self.verdicts.clone();
                self.drive(name, |host| {
                    let open = || verdicts.borrow_mut().open(*job, &host.identity);
                    host.node.work(now, |_| Ok(JobResult::Opening(open())))
                });
            }
            Task::Finalize(ordered) => {
                let (height, count) = (ordered.height, ordered.payloads.len());
                self.recording.trace(
                    now,
                    name,
                    format_args!("finalizes {height}: {count} payloads"),
                );
                self.drive(name, |host| {
                    host.node.work(now, |it| it.finalize(*ordered, now).map(JobResult::Finalized))
                });
                if let Some(snapshot) =
                    self.hosts.get_mut(&name).and_then(|it| it.node.take_snapshot())
                {
                    self.delegate(name, Task::WriteSnapshot(Box::new(snapshot)), |it| {
                        &mut it.writer_done
                    });
                }
            }
            Task::Install(fetched) => {
                let height = fetched.chain.height;
                self.recording.trace(now, name, format_args!("installs the snapshot of {height}"));
                self.drive(name, |host| {
                    host.node.work(now, |it| it.install(&fetched, now).map(JobResult::Installed))
                });
            }
            Task::WriteSnapshot(snapshot) => {
                self.recording.trace(now, name, format_args!("writes a snapshot"));
                self.drive(name, |host| host.node.write_snapshot(*snapshot, now));
            }
            Task::Tick(due) => {
                self.drive(name, |host| match host.tick_at.take_if(|it| *it == due) {
                    Some(_) => host.node.handle(Event::Tick, now),
                    None => Ok(Vec::new()),
                })
            }
            Task::Crash(crash) => self.crash(name, crash),
        }
    }

    pub(super) fn handle_event(&mut self, name: NodeName, event: Event) {
        let now = self.now;
        self.drive(name, |host| host.node.handle(event, now));
    }

    /// Lets a node act, does what it asks for, and sets its timer.
    fn drive(
        &mut self,
        name: NodeName,
        act: impl FnOnce(&mut Host) -> Result<Actions, StoreError>,
    ) {
        let Some(host) = self.hosts.get_mut(&name) else { return };
        let actions = match catch_node_failure(|| act(host)) {
            Ok(actions) => actions,
            Err(cause) => return self.end(name, Exit { cause, was_killed: false }),
        };
        let sooner = host.node.deadline().filter(|due| host.tick_at.is_none_or(|set| *due < set));
        if let Some(due) = sooner {
            host.tick_at = Some(due);
            let at = self.random_time_within(TIMER_MICROS) + due.saturating_sub(self.now);
            self.schedule(at, name, Task::Tick(due));
        }
        let mut last: Option<Rc<Parcel>> = None;
        for action in actions {
            match action {
                Action::Send { to, frame, at } => {
                    // The receivers of one message come in a row, and share its bytes.
                    last.take_if(|it| it.frame.bytes.as_ptr() != frame.bytes.as_ptr());
                    let parcel = last.get_or_insert_with(|| Parcel::new(frame).into()).clone();
                    match at <= self.now {
                        true => self.transmit(name, to, parcel),
                        false => self.schedule(at, name, Task::Release(to, parcel)),
                    }
                }
                Action::Close(peer) => self.reset(name, peer),
                Action::Delegate(Job::Check(it)) => {
                    self.delegate(name, Task::Check(it.into()), |it| &mut it.checker_done)
                }
                Action::Delegate(Job::Open(it)) => {
                    self.delegate(name, Task::Open(it.into()), |it| &mut it.opener_done);
                }
                Action::Delegate(Job::Finalize(it)) => {
                    self.delegate(name, Task::Finalize(it.into()), |it| &mut it.finalizer_done);
                }
                Action::Delegate(Job::Install(it)) => {
                    self.delegate(name, Task::Install(it), |it| &mut it.finalizer_done);
                }
                Action::Crash(crash) => self.schedule(self.now, name, Task::Crash(crash)),
                Action::Fail(cause) => {
                    let cause = format!("failed: {}", NodeError::Broken(cause));
                    self.end(name, Exit { cause, was_killed: false });
                }
            }
        }
    }

    /// Gives a task to one of a host's workers, each of which takes its tasks in order.
    fn delegate(&mut self, name: NodeName, task: Task, worker: fn(&mut Host) -> &mut Time) {
        let earliest = self.random_time_within(WORK_MICROS);
        let Some(done) = self.hosts.get_mut(&name).map(worker) else { return };
        *done = earliest.max(*done);
        let at = *done;
        self.schedule(at, name, task);
    }

    pub fn start(&mut self, name: NodeName, faults: &Faults, tuning: &Tuning) {
        self.recording.trace(self.now, name, format_args!("starts"));
        let disk = self.recording.disk(name);
        let (testnet, verifier) = (&self.recording.testnet, self.verifier.clone());
        let (key, app) = (self.recording.key(name), Arc::clone(&self.recording.app));
        let enrolment = self.recording.genesis.enrolment_of(name, key.public());
        let chain = &self.recording.genesis.chain_id;
        let enrolment = enrolment.map(|it| self.recording.operator_key().sign(chain, it).signature);
        let identity = Identity { name, key, enrolment, verifier, app };
        let setup = Setup {
            service: None,
            disk,
            tuning: Arc::new(tuning.clone()),
            seed: testnet.seed,
            cpu_time: || Duration::ZERO,
            index_transactions: testnet.index_transactions,
        };
        let node = match catch_node_failure(|| AnyNode::open(identity.clone(), &setup, self.now)) {
            Ok(opened) => opened,
            Err(cause) => return self.end(name, Exit { cause, was_killed: false }),
        };
        let host = Host {
            incarnation: self.next_serial(),
            identity,
            node,
            links: BTreeMap::new(),
            tick_at: None,
            checker_done: self.now,
            opener_done: self.now,
            finalizer_done: self.now,
            writer_done: self.now,
            failed_handshakes: 0,
            backlog: None,
        };
        self.hosts.insert(name, host);
        self.set_faults(name, faults);
        self.handle_event(name, Event::Tick);
        self.dial_neighbours(name);
    }

    pub fn set_faults(&mut self, name: NodeName, faults: &Faults) {
        let now = self.now;
        self.drive(name, |host| host.node.set_faults(faults, now));
    }

    /// Returns whether the batch was acknowledged. A proposer that is paused or full takes nothing,
    /// as with any client that gives up.
    pub fn submit(&mut self, name: NodeName, batch: Vec<Transaction>) -> bool {
        let (now, mut is_acknowledged) = (self.now, false);
        self.drive(name, |host| {
            let answer =
                host.backlog.is_none().then(|| host.node.submit(batch, now)).transpose()?;
            let actions = answer.and_then(Result::ok);
            is_acknowledged = actions.is_some();
            Ok(actions.unwrap_or_default())
        });
        is_acknowledged
    }

    /// Returns why the validator refuses the change, if it runs and does.
    pub fn open_change(&mut self, name: NodeName, change: Signed<Change>) -> Option<ChangeError> {
        let (now, mut refusal) = (self.now, None::<ChangeError>);
        self.drive(name, |host| match &mut host.node {
            AnyNode::Validator(node, _) if host.backlog.is_none() => {
                let answer = node.open_change(change, now)?;
                Ok(answer.map_err(|cause| refusal = Some(cause)).unwrap_or_default())
            }
            _ => Ok(Vec::new()),
        });
        refusal
    }

    pub fn command(&mut self, name: NodeName, command: NodeCommand) {
        let Some(host) = self.hosts.get_mut(&name) else { return };
        match command {
            NodeCommand::Crash(crash) if crash.after.is_some() => host.node.arm(crash),
            NodeCommand::Crash(crash) => self.crash(name, crash),
            NodeCommand::Stop => {
                self.end(name, Exit { cause: "was stopped".into(), was_killed: true })
            }
            NodeCommand::Disk(fault) => self.recording.disk(name).set_fault(Some(fault)),
            NodeCommand::Audited(audited) => host.node.set_audited(audited),
            NodeCommand::Pause => drop(host.backlog.get_or_insert_default()),
            NodeCommand::Resume => {
                host.links.values_mut().for_each(|link| link.unread_bytes = 0);
                for task in host.backlog.take().unwrap_or_default() {
                    self.perform(name, task);
                }
            }
        }
    }

    fn crash(&mut self, name: NodeName, crash: Crash) {
        let mut cause: String = "crashed".into();
        if crash.power_loss {
            let loss = self.recording.disk(name).lose_power(&mut self.rng);
            cause = format!("lost power, with {}", loss.expect("memory does not fail"));
        }
        self.end(name, Exit { cause, was_killed: true });
    }

    fn end(&mut self, name: NodeName, exit: Exit) {
        self.recording.trace(self.now, name, format_args!("{}", exit.cause));
        // A disk fault lasts as long as the process that it was ordered for.
        self.recording.disk(name).set_fault(None);
        self.exits.push((name, exit));
        if let Some(host) = self.hosts.remove(&name) {
            host.links.iter().for_each(|(peer, link)| self.close(name, *peer, link));
        }
    }

    /// `None` unless the node is running.
    pub fn status(&self, name: NodeName) -> Option<Status> {
        let host = self.hosts.get(&name).filter(|host| host.backlog.is_none())?;
        let mut status = host.node.status();
        status.counters.events.insert("failed_handshakes".into(), host.failed_handshakes);
        Some(status)
    }
}
