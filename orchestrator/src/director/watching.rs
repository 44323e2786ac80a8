//! How the director looks at the cluster, and waits for a condition.

use std::time::Duration;

use amp::types::{Height, NodeName};
use amp_nodes::node::{Status, ValidatorStatus};

use super::{Director, Snapshot, State};
use crate::{failure::Failure, rundir::journal::Event};

pub const START_TIME: Duration = Duration::from_secs(600);

impl Director {
    /// How long a healthy cluster may go without any progress, even on a busy machine.
    pub fn patience(&self) -> Duration {
        let tuning = &self.cast.testnet.tuning;
        Duration::from_secs(20)
            + 10 * (tuning.propose_timeout + tuning.block_time)
            + tuning.payload_interval
    }

    /// The time between looks. Each costs every node a request.
    pub fn pace(&self) -> Duration {
        (self.cast.testnet.tuning.repair_interval / 5)
            .clamp(Duration::from_millis(20), Duration::from_secs(1))
    }

    /// Finds out who has ended, and where the others stand.
    pub async fn look(&mut self) -> Result<(), Failure> {
        for (name, exit) in self.engine.exits().await? {
            let may_fail = self.alive.remove(&name).is_some_and(|life| life.has_bad_disk);
            self.effects.end_life(name);
            match self.cast.nodes.get(&name) {
                Some(State::Down | State::Left) if exit.was_killed || may_fail => {
                    drop(self.farewells.insert(name, exit))
                }
                _ => self.mourn(name, exit.cause, exit.was_killed)?,
            }
        }
        // A node that is not alive is asked too: someone may have started it by hand.
        let is_paused = |name: &NodeName| self.alive.get(name).is_some_and(|life| life.is_paused);
        let names: Vec<NodeName> =
            self.cast.nodes.keys().copied().filter(|name| !is_paused(name)).collect();
        self.statuses =
            self.engine.statuses(&names).await?.into_iter().map(|it| (it.name, it)).collect();
        let (now, patience) = (self.engine.now(), self.patience());
        for name in names {
            let state = self.cast.nodes[&name];
            if let Some(status) = self.statuses.get(&name) {
                self.effects.observe(status);
                if !self.is_alive(name) || state == State::Dead {
                    self.cast.nodes.insert(name, State::Running);
                }
                self.alive.entry(name).or_default().heard = Some(now);
                if self.mourned.remove(&name) {
                    (self.say)(&format!("{name} is running again"));
                    self.record(Event::Returned { node: name })?;
                }
            } else if state == State::Running
                && self
                    .alive
                    .get(&name)
                    .and_then(|it| it.heard)
                    .is_some_and(|it| now > it + patience)
            {
                self.mourn(
                    name,
                    format!("is frozen: it has not answered for {}s", patience.as_secs()),
                    true,
                )?;
            }
        }
        self.height = self.height.max(self.tip(|it| it.finalized_height));
        self.aim_load();
        self.publish();
        Ok(())
    }

    pub(super) fn publish(&self) {
        if let Some(snapshots) = &self.snapshots {
            let faulty = self.cast.faulty.iter().copied().collect();
            snapshots.send_replace(Snapshot {
                states: self.cast.nodes.clone(),
                faulty,
                statuses: self.statuses.clone(),
            });
        }
    }

    fn mourn(&mut self, node: NodeName, cause: String, was_killed: bool) -> Result<(), Failure> {
        self.cast.nodes.insert(node, State::Dead);
        self.mourned.insert(node);
        (self.say)(self.death.insert(format!("{node} {cause}")));
        self.record(Event::Died { node, cause, was_killed })
    }

    /// Takes the news of a death, if there is any.
    pub fn take_death(&mut self) -> Result<(), Failure> {
        self.death.take().map_or(Ok(()), |death| Err(Failure::NoVerdict(death)))
    }

    /// Waits until `holds`, and returns whether it did within `limit`. Fails if a node dies.
    pub async fn until(
        &mut self,
        limit: Duration,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Result<bool, Failure> {
        let end = self.engine.now() + limit;
        loop {
            // The last look begins after the time is up, so a slow look cannot cause a miss.
            let left = end.saturating_sub(self.engine.now());
            self.look().await?;
            self.take_death()?;
            if holds(self) {
                return Ok(true);
            } else if left.is_zero() {
                return Ok(false);
            }
            self.engine.run_for(left.min(self.pace())).await?;
        }
    }

    /// Waits until `waiting` names no node. Gives up only when none that it names has made any
    /// progress for a long while, so a node that is slow gets time, and one that is stuck does not.
    pub(super) async fn until_stuck(
        &mut self,
        waiting: impl Fn(&Self) -> Vec<NodeName>,
    ) -> Result<bool, Failure> {
        let (mut best, mut moved): (std::collections::BTreeMap<NodeName, u64>, _) =
            (Default::default(), self.engine.now());
        let has_ended = self
            .until(START_TIME, |this| {
                let waiting = waiting(this);
                for name in &waiting {
                    let mark = match this.status(*name) {
                        Some(Status { proposer: Some(it), .. }) => it.ordered,
                        _ => this.progress_of(*name).unwrap_or(0),
                    };
                    if best.get(name).is_none_or(|best| mark > *best) {
                        best.insert(*name, mark);
                        moved = this.engine.now();
                    }
                }
                waiting.is_empty() || this.engine.now() > moved + this.patience() * 3 / 2
            })
            .await?;
        if !has_ended {
            let slow = crate::console::list(waiting(self));
            return Err(Failure::no_verdict(format!(
                "{slow} was still catching up after {START_TIME:?}"
            )));
        }
        Ok(waiting(self).is_empty())
    }

    /// The node's status at the last look, if it answered.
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
        let witnesses = self.cast.witnesses();
        let names =
            self.statuses.keys().filter(|name| witnesses.is_empty() || witnesses.contains(name));
        names.filter_map(|name| self.validator(*name)).map(height).max().unwrap_or(0)
    }

    /// The highest height ever seen finalized.
    pub fn height(&self) -> Height {
        self.height
    }
}
