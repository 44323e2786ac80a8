//! Takes a cluster through steps, on any engine: plans each, journals it, and watches the outcome.

mod accounts;
mod effects;
mod explain;
mod operator;
mod polling;
mod settle;
mod step;
mod upkeep;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use amp::{
    crypto::Hash,
    effect::Time,
    types::{Height, NodeName},
};
use amp_nodes::{faults::Faults, node::Status};
use tokio::sync::watch;

use self::accounts::Accounts;
use self::upkeep::Upkeep;
use super::{
    engine::{Engine, Exit, Launch, NodeCommand},
    model::{ClusterModel, NodeState},
    stall::Stall,
};
use crate::{
    audit::AuditProgress,
    console::list,
    failure::{Failure, Verdict},
    rundir::{
        disk_use::DiskUse,
        journal::{Entry, Event},
    },
    spec::{load::Target, release::Release},
};

pub use effects::{EffectCriteria, FaultEffect, FaultEffects};
pub use step::{Action, Step};

/// What the controller last saw, for the live view and for HTTP.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub states: BTreeMap<NodeName, NodeState>,
    pub faulty: Vec<NodeName>,
    pub statuses: BTreeMap<NodeName, Status>,
    pub stall: Option<Stall>,
    pub audit: Option<AuditProgress>,
    pub disk: Option<DiskUse>,
}

/// A transaction that a step has sent.
#[derive(Clone, Copy)]
pub struct SentTransaction {
    pub hash: Hash,
    /// The hash of what is inside, if it was sealed.
    pub content: Option<Hash>,
    pub via: NodeName,
    /// The chain's height before its first copy was sent.
    pub after: Height,
    /// How many steps had sent the same transaction to the same proposer before.
    pub copy: usize,
}

pub struct Controller {
    pub engine: Box<dyn Engine>,
    pub model: ClusterModel,
    pub effects: FaultEffects,
    /// What each proposer that has left had accepted by then.
    pub retired: BTreeMap<NodeName, u64>,
    /// By the id of the step that sent each.
    pub transactions: BTreeMap<String, SentTransaction>,
    pub snapshots: Option<watch::Sender<Snapshot>>,
    /// Tells the user what happens unasked.
    log: fn(&str),
    /// The status of each node that answered at the last poll.
    statuses: BTreeMap<NodeName, Status>,
    /// The highest height seen finalized by a correct validator.
    height: Height,
    /// When that was first seen, and when the last poll began.
    moved_at: Time,
    polled_at: Time,
    /// Why the chain stood at the last poll. It is looked into only if there are `snapshots`.
    stall: Option<Stall>,
    /// One in so many of the load's transactions is timed, if any is.
    sample_every: Option<u64>,
    alive: BTreeMap<NodeName, Incarnation>,
    /// What each node was last started on.
    started_on: BTreeMap<NodeName, Release>,
    /// How nodes ended that were told to.
    expected_exits: BTreeMap<NodeName, Exit>,
    /// Nodes that died, and have not been seen since.
    dead: BTreeSet<NodeName>,
    /// Nodes that have reported reading a sealed transaction early.
    leakers: BTreeSet<NodeName>,
    /// A death, or a full disk, that no step has been told of yet.
    death: Option<String>,
    steps_taken: usize,
    is_settling: bool,
    /// When the validators are next given the change that is asked for, once they have been.
    next_offer: Option<Time>,
    upkeep: Upkeep,
    accounts: Accounts,
}

/// What is known of a node's present process.
#[derive(Default)]
struct Incarnation {
    /// The faults that it has been given, if it was we who gave them.
    faults: Option<Faults>,
    is_paused: bool,
    /// Whether its disk has been made to fail, so that it is right to give up.
    has_bad_disk: bool,
    /// When it last answered.
    heard: Option<Time>,
    /// The height of the last checkpoint that it was told of.
    audited: Height,
}

impl Controller {
    pub fn new(engine: Box<dyn Engine>, model: ClusterModel, log: fn(&str)) -> Self {
        Self {
            moved_at: engine.now(),
            polled_at: engine.now(),
            next_offer: model.sets.goal.is_some().then(|| engine.now()),
            accounts: Accounts::new(&*engine.app()),
            started_on: model.releases.clone(),
            engine,
            model,
            effects: FaultEffects::default(),
            retired: BTreeMap::new(),
            transactions: BTreeMap::new(),
            snapshots: None,
            log,
            statuses: BTreeMap::new(),
            height: 0,
            stall: None,
            sample_every: None,
            alive: BTreeMap::new(),
            expected_exits: BTreeMap::new(),
            dead: BTreeSet::new(),
            leakers: BTreeSet::new(),
            death: None,
            steps_taken: 0,
            is_settling: false,
            upkeep: Upkeep::default(),
        }
    }

    /// Starts the cluster. Returns once each validator has finalized a new block, and each
    /// proposer can take a transaction.
    pub async fn begin(&mut self) -> Result<(), Failure> {
        self.record(Event::Began { seed: self.model.testnet.seed })?;
        let nodes = self.model.in_state(NodeState::Running);
        self.start(&nodes).await?;
        // A new chain may be well on its way by the time that its last node answers.
        let target = if self.model.is_resumed { self.tip(|it| it.decided_height) + 1 } else { 1 };
        if self.wait_until_stuck(|this| this.nodes_below(&nodes, target)).await? {
            return Ok(());
        }
        let behind = list(self.nodes_below(&nodes, target).into_iter().map(|(name, _)| name));
        let cause = format!("the cluster started, but {behind} did not reach height {target}");
        Err(Failure::NoVerdict(cause).and(&self.explain(Duration::MAX).await))
    }

    /// The id that `step` gets if it is performed next.
    pub fn next_id(&self, step: &Step) -> String {
        step.id(self.steps_taken + 1)
    }

    /// Performs one step, and says what came of it.
    pub async fn perform(&mut self, step: &Step) -> Result<String, Failure> {
        // The counts of a node that this step silences must be in before it does.
        self.poll().await?;
        self.fail_if_any_died()?;
        let (id, mut model) = (self.next_id(step), self.model.clone());
        step.action.plan(&mut model, &id).map_err(|error| error.problem)?;
        self.steps_taken += 1;
        step.action.check_for(&*self.engine.app()).map_err(|error| error.problem)?;
        self.check_releases(&model).await?;
        // The journal comes first: if we crash now, the auditor must not trust these nodes.
        for node in model.faulty.difference(&self.model.faulty).copied().collect::<Vec<NodeName>>()
        {
            self.record(Event::Faulty { node })?;
        }
        for node in model.clocks.keys().copied() {
            if !self.model.clocks.contains_key(&node) {
                self.record(Event::Skewed { node })?;
            }
        }
        self.record(Event::Step { id: id.clone(), step: step.json.clone() })?;
        if let Some(criteria) = step.action.effect_criteria() {
            self.effects.watch(&id, criteria, &self.model.ids_in_force());
        }
        self.model = model;
        let (began, deaths) = (self.engine.now(), self.dead.len());
        let outcome = match self.apply_faults().await {
            Ok(()) => step.perform(self).await,
            Err(failure) => Err(failure),
        };
        self.reconcile();
        let outcome = match outcome {
            // A step that lost a node, or could not be taken, has said all that there is to say.
            Err(failure) if self.dead.len() <= deaths && !matches!(failure, Failure::Input(_)) => {
                Err(failure.and(&self.explain(self.engine.now() - began).await))
            }
            outcome => outcome,
        };
        self.publish();
        let verdict = outcome.as_ref().map_or_else(Failure::verdict, |_| Verdict::Pass);
        let result = outcome.clone().unwrap_or_else(|failure| failure.to_string());
        let recorded = self.record(Event::Performed { verdict, result });
        outcome.and_then(|result| recorded.map(|()| result))
    }

    /// Makes the cluster model tell the truth after a step that could not do what it planned.
    fn reconcile(&mut self) {
        self.model.releases.clone_from(&self.started_on);
        for (name, state) in &mut self.model.nodes {
            *state = match (*state, self.alive.get(name)) {
                (NodeState::Dead, _) => NodeState::Dead,
                (_, Some(incarnation)) if incarnation.is_paused => NodeState::Paused,
                (_, Some(_)) => NodeState::Running,
                (NodeState::Left, None) => NodeState::Left,
                (_, None) => NodeState::Down,
            };
        }
    }

    pub fn record(&mut self, event: Event) -> Result<(), Failure> {
        let entry = Entry::new(self.engine.log_time().as_millis() as u64, self.height, event);
        self.engine.record(entry)
    }

    async fn faults_for(&mut self, name: NodeName) -> Result<Faults, Failure> {
        let awake = self.is_settling && self.model.slowest.idle_block_time.is_some();
        Ok(Faults { awake, ..faults_under(&self.model, name, &mut *self.engine).await? })
    }

    /// Refuses faults that a running node's release does not know, before any node has them.
    async fn check_releases(&mut self, planned: &ClusterModel) -> Result<(), Failure> {
        let mut changes: Vec<Launch> = Vec::new();
        for (&name, release) in self.started_on.iter().filter(|(_, release)| !release.is_this()) {
            let faults = faults_under(planned, name, &mut *self.engine).await?;
            if self.alive.get(&name).is_some_and(|it| it.faults.as_ref() != Some(&faults)) {
                changes.push(Launch { name, faults, release: release.clone() });
            }
        }
        if changes.is_empty() { Ok(()) } else { self.engine.check_can_start(&changes).await }
    }

    /// Brings the load, and the faults of every node that can listen, into line with the cluster
    /// model.
    pub async fn apply_faults(&mut self) -> Result<(), Failure> {
        self.set_load();
        let mut changes: Vec<(NodeName, Faults)> = Vec::new();
        for name in self.model.in_state(NodeState::Running) {
            let faults = self.faults_for(name).await?;
            if self.alive.get(&name).is_some_and(|incarnation| {
                !incarnation.is_paused && incarnation.faults.as_ref() != Some(&faults)
            }) {
                // Until it answers, we cannot know which faults it has.
                self.alive.entry(name).or_default().faults = None;
                changes.push((name, faults));
            }
        }
        let mut outcome: Result<(), Failure> = Ok(());
        for (answer, (name, faults)) in
            self.engine.set_faults(&changes).await.into_iter().zip(changes)
        {
            match answer {
                Ok(finals) => {
                    self.effects.replace(name, finals, &faults.ids());
                    self.alive.entry(name).or_default().faults = Some(faults);
                }
                Err(failure) => outcome = outcome.and(Err(failure)),
            }
        }
        outcome
    }

    fn set_load(&mut self) {
        // A proposer that waits for its crash point needs load in order to reach it.
        let crashing = self.model.in_state(NodeState::Down).into_iter();
        let mut proposers = self.model.running_proposers();
        proposers.extend(crashing.filter(|name| !name.is_validator() && self.is_alive(*name)));
        let (load, height, sample_every) =
            (self.model.load.clone(), self.height, self.sample_every);
        let watched = self.accounts.watched();
        self.engine.set_load(Target { load, proposers, height, sample_every, watched });
    }

    /// Has the engine time one in `every` of the load's transactions, or none.
    pub fn sample_load(&mut self, every: Option<u64>) {
        self.sample_every = every;
        self.set_load();
    }

    async fn launches(&mut self, names: &[NodeName]) -> Result<Vec<Launch>, Failure> {
        let mut nodes: Vec<Launch> = Vec::new();
        for &name in names {
            let (faults, release) = (self.faults_for(name).await?, self.model.release_of(name));
            nodes.push(Launch { name, faults, release });
        }
        Ok(nodes)
    }

    /// Names what would keep one of these nodes from starting, so that it is not stopped in vain.
    pub async fn check_can_start(&mut self, names: &[NodeName]) -> Result<(), Failure> {
        let nodes = self.launches(names).await?;
        self.engine.check_can_start(&nodes).await
    }

    /// Starts nodes, and waits until they answer.
    pub async fn start(&mut self, names: &[NodeName]) -> Result<(), Failure> {
        let nodes = self.launches(names).await?;
        self.engine.start(&nodes, &self.model.testnet.tuning).await?;
        for Launch { name, faults, release } in nodes {
            self.started_on.insert(name, release);
            self.model.nodes.insert(name, NodeState::Running);
            self.alive.insert(name, Incarnation { faults: Some(faults), ..Incarnation::default() });
        }
        // A node may replay its whole chain before it answers, so a start has far longer than a call.
        let is_silent =
            |this: &Self, name: &NodeName| this.alive.get(name).is_none_or(|it| it.heard.is_none());
        if self
            .wait_until(polling::START_TIME, |this| !names.iter().any(|name| is_silent(this, name)))
            .await?
        {
            return Ok(());
        }
        let silent = list(names.iter().filter(|name| is_silent(self, name)));
        Err(Failure::no_verdict(format!(
            "{silent} started, but did not answer within {:?}",
            polling::START_TIME
        )))
    }

    pub async fn command(
        &mut self,
        names: &[NodeName],
        command: NodeCommand,
    ) -> Result<(), Failure> {
        for name in names {
            self.engine.command(*name, command).await?;
            if let Some(incarnation) = self.alive.get_mut(name) {
                incarnation.has_bad_disk |= matches!(command, NodeCommand::Disk(_));
                // If it has been silent, that was not by choice.
                (incarnation.is_paused, incarnation.heard) =
                    (command == NodeCommand::Pause, Some(self.engine.now()));
            }
        }
        Ok(())
    }

    /// Until a new chain has, it has no logs to audit.
    pub fn has_started_any(&self) -> bool {
        !self.started_on.is_empty()
    }

    pub fn is_alive(&self, name: NodeName) -> bool {
        self.alive.contains_key(&name)
    }

    /// How the node ended, if it was told to and has.
    pub fn expected_exit(&self, name: NodeName) -> Option<&Exit> {
        self.expected_exits.get(&name).filter(|_| !self.is_alive(name))
    }
}

/// The faults that `name` has under `model`.
async fn faults_under(
    model: &ClusterModel,
    name: NodeName,
    engine: &mut dyn Engine,
) -> Result<Faults, Failure> {
    let own = model.behaviors.iter().filter(|(node, _)| *node == name);
    let mut faults = Faults {
        links: model.links.clone(),
        behaviors: own.map(|it| it.1.clone()).collect(),
        clock: model.clocks.get(&name).cloned(),
        ..Faults::default()
    };
    if !faults.behaviors.is_empty() {
        faults.allies =
            model.behaviors.iter().map(|(node, _)| *node).filter(|node| *node != name).collect();
    }
    for block in model
        .blocks
        .iter()
        .filter(|it| name.is_validator() && (it.at.is_empty() || it.at.contains(&name)))
    {
        faults.blocked.push(engine.public_key(block.proposer).await?);
    }
    Ok(faults)
}
