//! What the journal says, boiled down to what bears on a verdict.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::Hash,
    types::{Height, NodeName},
};

use crate::rundir::journal::{Dues, Event};

#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// Nodes that were ever Byzantine or had a twin.
    pub faulty: BTreeSet<NodeName>,
    /// For each of those, the last height that was known to be finalized when it turned.
    pub turned: BTreeMap<NodeName, Height>,
    pub lost_power: BTreeSet<NodeName>,
    /// Transactions that clients were told are safe with each proposer.
    pub acknowledged: BTreeMap<NodeName, BTreeSet<Hash>>,
    /// How often the cluster has been started.
    pub starts: u32,
    /// The rest is about the last start only. What the cluster owed at its end, or why nothing.
    pub dues: Option<Result<Dues, String>>,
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

impl Facts {
    pub fn learn(&mut self, height: Height, event: Event) {
        match event {
            Event::Began { .. } => {
                self.starts += 1;
                (self.dues, self.deaths, self.idle_faults) = Default::default();
            }
            Event::Faulty { node } => {
                self.faulty.insert(node);
                self.turned.entry(node).or_insert(height);
            }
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
            Event::Settled(dues) => self.dues = Some(Ok(dues)),
            Event::Unsettled { reason } => self.dues = Some(Err(reason)),
            Event::Acknowledged { node, transactions } => {
                self.acknowledged.entry(node).or_default().extend(transactions)
            }
            Event::Effect { id, took_effect: false, .. } => self.idle_faults.push(id),
            Event::Step { .. }
            | Event::Performed { .. }
            | Event::Effect { .. }
            | Event::Settling => {}
        }
    }

    pub fn is_correct(&self, node: NodeName) -> bool {
        !self.faulty.contains(&node.original())
    }

    /// The last height that was decided while `node` was correct.
    pub fn correct_until(&self, node: NodeName) -> Height {
        self.turned.get(&node.original()).copied().unwrap_or(Height::MAX)
    }

    /// What the cluster owed, or why liveness cannot be judged.
    pub fn dues(&self) -> Result<&Dues, &str> {
        match &self.dues {
            Some(dues) => dues.as_ref().map_err(String::as_str),
            None => Err("the cluster is still running, or was run by hand"),
        }
    }
}
