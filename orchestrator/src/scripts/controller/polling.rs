//! How the controller polls the cluster, and waits for a condition.

use std::{collections::BTreeMap, time::Duration};

use amp::{
    effect::Time,
    types::{Height, NodeName, Round},
};
use amp_nodes::node::{Status, ValidatorStatus};

use super::{Controller, Snapshot};
use crate::{
    console::list,
    failure::Failure,
    rundir::journal::Event,
    scripts::{
        liveness::{self, StallDetector},
        model::NodeState,
    },
};

pub const START_TIME: Duration = Duration::from_secs(600);

impl Controller {
    pub fn response_timeout(&self) -> Duration {
        liveness::response_timeout(&self.model)
    }

    /// The time between polls. Each costs every node a request.
    pub fn poll_interval(&self) -> Duration {
        (self.model.testnet.tuning.repair_interval / 5)
            .clamp(Duration::from_millis(20), Duration::from_secs(1))
    }

    /// Finds out who has ended, and where the others stand.
    pub async fn poll(&mut self) -> Result<(), Failure> {
        self.polled_at = self.engine.now();
        for (name, exit) in self.engine.exits().await? {
            let may_fail =
                self.alive.remove(&name).is_some_and(|incarnation| incarnation.has_bad_disk);
            self.effects.end_incarnation(name);
            match self.model.nodes.get(&name) {
                Some(NodeState::Down | NodeState::Left) if exit.was_killed || may_fail => {
                    drop(self.expected_exits.insert(name, exit))
                }
                _ => self.record_death(name, exit.cause, exit.was_killed)?,
            }
        }
        // A node that is not alive is asked too: someone may have started it by hand.
        let is_paused =
            |name: &NodeName| self.alive.get(name).is_some_and(|incarnation| incarnation.is_paused);
        let names: Vec<NodeName> =
            self.model.nodes.keys().copied().filter(|name| !is_paused(name)).collect();
        self.statuses =
            self.engine.statuses(&names).await?.into_iter().map(|it| (it.name, it)).collect();
        let (now, response_timeout) = (self.engine.now(), self.response_timeout());
        for name in names {
            let state = self.model.nodes[&name];
            if let Some(status) = self.statuses.get(&name) {
                self.effects.observe(status);
                let leak = status.faults.iter().find_map(|fault| fault.leaked.last().copied());
                if let Some(content) = leak.filter(|_| self.leakers.insert(name)) {
                    self.record(Event::Leaked { node: name, content })?;
                }
                if !self.is_alive(name) || state == NodeState::Dead {
                    self.model.nodes.insert(name, NodeState::Running);
                }
                self.alive.entry(name).or_default().heard = Some(now);
                if self.dead.remove(&name) {
                    (self.log)(&format!("{name} is running again"));
                    self.record(Event::Returned { node: name })?;
                }
            } else if state == NodeState::Running
                && self
                    .alive
                    .get(&name)
                    .and_then(|it| it.heard)
                    .is_some_and(|it| now > it + response_timeout)
            {
                self.record_death(
                    name,
                    format!("is frozen: it has not answered for {}s", response_timeout.as_secs()),
                    true,
                )?;
            }
        }
        let tip = self.tip(|it| it.finalized_height);
        if tip > self.height {
            (self.height, self.moved_at) = (tip, now);
        }
        self.follow_epochs().await?;
        self.follow_audit().await?;
        self.watch_disk()?;
        self.watch_load_account().await;
        self.set_load();
        if self.snapshots.is_some() {
            self.stall = self.stall().await;
        }
        self.publish();
        Ok(())
    }

    pub(super) fn publish(&self) {
        if let Some(snapshots) = &self.snapshots {
            let faulty = self.model.faulty.iter().copied().collect();
            snapshots.send_replace(Snapshot {
                states: self.model.nodes.clone(),
                faulty,
                statuses: self.statuses.clone(),
                stall: self.stall.clone(),
                audit: Some(self.upkeep.audit.progress.clone()),
                disk: self.upkeep.disk.latest,
            });
        }
    }

    fn record_death(
        &mut self,
        node: NodeName,
        cause: String,
        was_killed: bool,
    ) -> Result<(), Failure> {
        self.model.nodes.insert(node, NodeState::Dead);
        self.dead.insert(node);
        (self.log)(self.death.insert(format!("{node} {cause}")));
        self.record(Event::Died { node, cause, was_killed })
    }

    /// Takes the news of a death, if there is any.
    pub fn fail_if_any_died(&mut self) -> Result<(), Failure> {
        self.death.take().map_or(Ok(()), |death| Err(Failure::NoVerdict(death)))
    }

    /// Waits until `holds`, and returns whether it did within `limit`. Fails if a node dies.
    pub async fn wait_until(
        &mut self,
        limit: Duration,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Result<bool, Failure> {
        let end = self.engine.now() + limit;
        loop {
            // The last poll begins after the time is up, so a slow poll cannot cause a miss.
            let left = end.saturating_sub(self.engine.now());
            self.poll().await?;
            self.fail_if_any_died()?;
            if holds(self) {
                return Ok(true);
            } else if left.is_zero() {
                return Ok(false);
            }
            self.engine.run_for(left.min(self.poll_interval())).await?;
        }
    }

    /// Waits until `waiting` names no node, and returns `true`; or until the cluster is stuck, and
    /// returns `false`. Each node comes with a number that rises as it gets nearer.
    ///
    /// The protocol may need longer than anyone would wait. Giving up before then is no verdict.
    pub async fn wait_until_stuck(
        &mut self,
        mut waiting: impl FnMut(&Self) -> Vec<(NodeName, u64)>,
    ) -> Result<bool, Failure> {
        let mut detector = StallDetector::new(
            &self.model,
            liveness::delivery_heights(&self.model, self.depends_on_ageing()),
        );
        let longest =
            START_TIME + 4 * liveness::height_time(&self.model, liveness::latency(&self.model));
        let has_bound = liveness::has_bound(&self.model);
        let mut best: BTreeMap<NodeName, u64> = BTreeMap::new();
        loop {
            self.poll().await?;
            self.fail_if_any_died()?;
            let (now, place, waiting) = (self.engine.now(), self.place(), waiting(self));
            for (name, progress) in &waiting {
                if best.get(name).is_none_or(|best| progress > best) {
                    best.insert(*name, *progress);
                    detector.progress(now, place);
                }
            }
            let is_stuck = detector.is_stuck(&self.model, now, place);
            if waiting.is_empty() || is_stuck && has_bound {
                return Ok(waiting.is_empty());
            }
            if now > detector.last_progress() + longest {
                return Err(Failure::no_verdict(format!(
                    "gave up on {} after {}s, though the protocol may need longer",
                    list(waiting.iter().map(|(name, _)| name)),
                    longest.as_secs()
                )));
            }
            self.engine.run_for(self.poll_interval()).await?;
        }
    }

    /// Those of `nodes` that have not got to `height`, for [`Controller::wait_until_stuck`].
    pub fn nodes_below(&self, nodes: &[NodeName], height: Height) -> Vec<(NodeName, u64)> {
        let short = nodes.iter().filter(|name| self.progress_of(**name) < Some(height));
        short.map(|name| (*name, self.progress_of(*name).unwrap_or(0))).collect()
    }

    /// Whether a payload may have to wait for others to age out, or to come back from ageing.
    fn depends_on_ageing(&self) -> bool {
        let mut nodes = self.model.nodes.keys();
        self.model.is_resumed
            || self.model.is_retuned
            || self.model.guest_keys().len() > amp::limits::GUEST_PROPOSERS
            || nodes.any(|node| self.effects.events(*node, "aged") > 0)
    }

    /// The highest height decided, and the highest round of the height after it.
    fn place(&self) -> (Height, Round) {
        let statuses = self
            .model
            .running_correct_validators()
            .into_iter()
            .filter_map(|name| self.validator(name));
        let place = |it: &ValidatorStatus| {
            (it.decided_height, if it.height > it.decided_height { it.round } else { 0 })
        };
        statuses.map(place).max().unwrap_or_default()
    }

    /// The node's status at the last poll, if it answered.
    pub fn status(&self, name: NodeName) -> Option<&Status> {
        self.statuses.get(&name)
    }

    pub fn validator(&self, name: NodeName) -> Option<&ValidatorStatus> {
        self.status(name)?.validator.as_ref()
    }

    /// The height that a validator has finalized, or that a proposer has followed the chain to.
    pub fn progress_of(&self, name: NodeName) -> Option<Height> {
        let Status { validator, proposer, .. } = self.status(name)?;
        validator
            .as_ref()
            .map(|it| it.finalized_height)
            .or_else(|| proposer.as_ref()?.followed_height)
    }

    /// The greatest `height` among the running, correct validators, or among all if none is.
    pub fn tip(&self, height: impl Fn(&ValidatorStatus) -> Height) -> Height {
        let running_correct_validators = self.model.running_correct_validators();
        let names = self.statuses.keys().filter(|name| {
            running_correct_validators.is_empty() || running_correct_validators.contains(name)
        });
        names.filter_map(|name| self.validator(*name)).map(height).max().unwrap_or(0)
    }

    /// A running, correct validator that was at the chain's height at the last poll, and that height.
    /// One that is known to be behind would answer with a state that no longer holds.
    pub fn leader(&self) -> Option<(NodeName, Height)> {
        let mut validators = self.model.running_correct_validators().into_iter();
        Some((validators.find(|name| self.progress_of(*name) == Some(self.height))?, self.height))
    }

    /// Nothing can be said of the chain on the word of no correct validator.
    pub fn require_leader(&self) -> Result<(NodeName, Height), Failure> {
        self.leader().ok_or_else(|| {
            Failure::no_verdict(format!(
                "no correct validator that answers is at height {}",
                self.height
            ))
        })
    }

    /// The highest height ever seen finalized.
    pub fn height(&self) -> Height {
        self.height
    }

    /// When that height was first seen.
    pub fn moved_at(&self) -> Time {
        self.moved_at
    }

    /// When the last poll began.
    pub fn polled_at(&self) -> Time {
        self.polled_at
    }
}
