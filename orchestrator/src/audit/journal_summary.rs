//! What the journal says, reduced to what bears on a verdict.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::Hash,
    types::{Height, NodeName},
};

use crate::rundir::journal::{EpochEvent, Event, Obligations};

#[derive(Clone, Debug, Default)]
pub struct JournalSummary {
    /// Nodes that were ever Byzantine or had a twin.
    pub faulty: BTreeSet<NodeName>,
    /// For each of those, the last height that was known to be finalized when it turned.
    pub faulty_since: BTreeMap<NodeName, Height>,
    /// The same for validators whose clocks were set wrong.
    pub skewed_since: BTreeMap<NodeName, Height>,
    /// What correct validators said of the epochs, as those came about.
    pub epochs: Vec<EpochEvent>,
    pub lost_power: BTreeSet<NodeName>,
    /// Transactions that clients were told are safe with each proposer.
    pub acknowledged: BTreeMap<NodeName, BTreeSet<Hash>>,
    /// The validators that read a sealed transaction early, each with the first such content.
    pub leaks: BTreeMap<NodeName, (Height, Hash)>,
    /// The first violation of each property that the running audit found.
    pub violations: BTreeMap<String, String>,
    /// How often the cluster has been started.
    pub starts: u32,
    /// The rest is about the last start only. The cluster's obligations at its end, or why it had
    /// none.
    pub obligations: Option<Result<Obligations, String>>,
    /// Why the run was cut short, if its disk was almost full.
    pub out_of_room: Option<String>,
    /// The pods that were lost.
    pub losses: Vec<String>,
    /// Faults that never took effect.
    pub idle_faults: Vec<String>,
    /// Nodes that died, each with the cause and whether the run can pass all the same.
    pub deaths: BTreeMap<NodeName, (String, Death)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    /// It failed by itself. That is a finding, even if it came back.
    Failed,
    Killed,
    /// It was killed from outside and came back, which is a crash like any that a script orders.
    Recovered,
}

impl JournalSummary {
    pub fn apply(&mut self, height: Height, event: Event) {
        match event {
            Event::Began { .. } => {
                self.starts += 1;
                (self.out_of_room, self.losses) = Default::default();
                (self.obligations, self.deaths, self.idle_faults) = Default::default();
            }
            Event::Faulty { node } => {
                self.faulty.insert(node);
                self.faulty_since.entry(node).or_insert(height);
            }
            Event::Lost { node, cause } => {
                // A twin's logs are never read, and its original is faulty already.
                for node in node.into_iter().filter(|node| !node.twin) {
                    self.faulty.insert(node);
                    self.faulty_since.insert(node, 0);
                }
                self.losses.push(cause);
            }
            Event::Skewed { node } => _ = self.skewed_since.entry(node).or_insert(height),
            Event::Epoch(event) => self.epochs.push(event),
            Event::PowerLoss { node } => drop(self.lost_power.insert(node)),
            Event::Died { node, cause, was_killed } => {
                if self.deaths.get(&node).is_none_or(|(_, death)| *death != Death::Failed) {
                    self.deaths.insert(
                        node,
                        (cause, if was_killed { Death::Killed } else { Death::Failed }),
                    );
                }
            }
            Event::Returned { node } => {
                if let Some((_, death @ Death::Killed)) = self.deaths.get_mut(&node) {
                    *death = Death::Recovered;
                }
            }
            Event::Settled(obligations) => self.obligations = Some(Ok(obligations)),
            Event::Unsettled { reason } => self.obligations = Some(Err(reason)),
            Event::Acknowledged { node, transactions } => {
                self.acknowledged.entry(node).or_default().extend(transactions)
            }
            Event::Leaked { node, content } => {
                _ = self.leaks.entry(node).or_insert((height, content))
            }
            Event::OutOfRoom { cause } => self.out_of_room = Some(cause),
            Event::Violated { property, message } => {
                _ = self.violations.entry(property).or_insert(message)
            }
            Event::Effect { id, took_effect: false, .. } => self.idle_faults.push(id),
            Event::Step { .. }
            | Event::Performed { .. }
            | Event::Effect { .. }
            | Event::Opened { .. }
            | Event::Withdrawn
            | Event::Settling => {}
        }
    }

    /// Whether an audit reads the node's logs past `height`.
    pub fn is_read_past(&self, node: NodeName, height: Height) -> bool {
        self.is_correct(node)
            || node.is_validator() && !node.twin && self.correct_until(node) > height
    }

    pub fn is_correct(&self, node: NodeName) -> bool {
        !self.faulty.contains(&node.original())
    }

    /// The last height that was decided while `node` was correct.
    pub fn correct_until(&self, node: NodeName) -> Height {
        self.faulty_since.get(&node.original()).copied().unwrap_or(Height::MAX)
    }

    /// The last height that was decided while `node` was correct, and its clock too.
    pub fn right_clock_until(&self, node: NodeName) -> Height {
        self.skewed_since.get(&node).map_or(Height::MAX, |it| *it).min(self.correct_until(node))
    }

    /// The cluster's obligations, or why liveness cannot be judged.
    pub fn obligations(&self) -> Result<&Obligations, &str> {
        match &self.obligations {
            _ if !self.losses.is_empty() => Err("a pod was lost"),
            Some(obligations) => obligations.as_ref().map_err(String::as_str),
            None => Err("the cluster is still running, or was run by hand"),
        }
    }
}
