//! What the steps so far have made of the cluster: who exists, who runs, and the faults in force.
//!
//! It does no I/O. A script is validated by playing all its steps on a cluster model, before
//! anything starts.

use std::collections::{BTreeMap, BTreeSet};

use amp::types::{NodeName, Tuning};
use amp_nodes::{
    adversary::Misbehavior,
    faults::{ClockSkew, LinkFault},
    limits,
};
use serde::{Deserialize, Serialize};

use super::sets::ValidatorSets;
use crate::{
    console::list,
    rundir::journal::Event,
    spec::{
        input::Problem, load::Load, powers::PowerTable, release::Release, testnet::Testnet,
        topology::Graph,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum NodeState {
    Running,
    Paused,
    /// Crashed or stopped on purpose.
    Down,
    /// Ended, though nobody told it to.
    Dead,
    /// A proposer that has retired.
    Left,
}

/// An operator's block on a proposer.
#[derive(Clone, Debug)]
pub struct ProposerBlock {
    pub id: String,
    pub proposer: NodeName,
    /// The validators that block it; all, if empty.
    pub at: Vec<NodeName>,
}

#[derive(Clone, Debug)]
pub struct ClusterModel {
    pub testnet: Testnet,
    /// The longest times, and the longest ageing, that any node has started with.
    pub slowest: Tuning,
    pub graph: Graph,
    pub nodes: BTreeMap<NodeName, NodeState>,
    /// What nodes run, if that need not be the testnet's release.
    pub releases: BTreeMap<NodeName, Release>,
    pub sets: ValidatorSets,
    pub links: Vec<LinkFault>,
    pub clocks: BTreeMap<NodeName, ClockSkew>,
    pub behaviors: Vec<(NodeName, Misbehavior)>,
    pub blocks: Vec<ProposerBlock>,
    /// The nodes that have ever been Byzantine or had a twin.
    pub faulty: BTreeSet<NodeName>,
    /// The validators that have ever been wiped.
    pub wiped: BTreeSet<NodeName>,
    /// The id of every fault so far, in force or not.
    pub ids: BTreeSet<String>,
    /// The id of every `tx` step so far, in order.
    pub transactions: Vec<String>,
    pub load: Load,
    /// Whether the chain has run before.
    pub is_resumed: bool,
    /// Whether a step has changed the settings.
    pub is_retuned: bool,
}

/// Why a step cannot be taken, and the key to blame.
pub struct PlanError {
    pub key: &'static str,
    pub problem: Problem,
}

impl PlanError {
    pub fn new(key: &'static str, message: impl ToString) -> Self {
        Self { key, problem: Problem::new(message) }
    }
}

impl ClusterModel {
    pub fn new(testnet: Testnet, load: Load) -> Self {
        Self {
            slowest: testnet.tuning.clone(),
            graph: testnet.graph(),
            nodes: testnet.nodes().into_iter().map(|name| (name, NodeState::Running)).collect(),
            releases: BTreeMap::new(),
            sets: ValidatorSets::new(testnet.first_set()),
            links: Vec::new(),
            clocks: BTreeMap::new(),
            behaviors: Vec::new(),
            blocks: Vec::new(),
            faulty: BTreeSet::new(),
            wiped: BTreeSet::new(),
            ids: BTreeSet::new(),
            transactions: Vec::new(),
            is_resumed: false,
            is_retuned: false,
            testnet,
            load,
        }
    }

    /// Takes in what an earlier start's journal says that still holds.
    pub fn recall(&mut self, event: &Event) {
        match event {
            Event::Faulty { node } | Event::Lost { node: Some(node), .. } => {
                self.faulty.insert(node.original());
            }
            Event::Opened { set, rival } => {
                (self.sets.goal, self.sets.rival) = (Some(set.clone()), rival.clone());
            }
            Event::Withdrawn => self.sets.withdraw(),
            Event::Epoch(event) => self.sets.observe(event, &self.faulty),
            _ => {}
        }
    }

    /// A new twin runs what its original does.
    pub fn release_of(&self, name: NodeName) -> Release {
        let own = self.releases.get(&name).or_else(|| self.releases.get(&name.original()));
        own.or(self.testnet.release.as_ref()).cloned().unwrap_or_default()
    }

    pub fn state(&self, key: &'static str, name: NodeName) -> Result<NodeState, PlanError> {
        self.nodes.get(&name).copied().ok_or_else(|| {
            let problem = self.testnet.no_such_node(name);
            let has_grown = self.nodes.len() > self.testnet.nodes().len();
            let all = format!("this testnet has {}", crate::console::list(self.nodes.keys()));
            PlanError { key, problem: if has_grown { problem.hint(all) } else { problem } }
        })
    }

    /// Requires nodes that exist, or twins of validators that do: a link fault may await a twin.
    pub fn require_known(&self, key: &'static str, names: &[NodeName]) -> Result<(), PlanError> {
        names.iter().try_for_each(|name| self.state(key, name.original()).map(drop))
    }

    pub fn require_validators(
        &self,
        key: &'static str,
        names: &[NodeName],
    ) -> Result<(), PlanError> {
        self.require_known(key, names)?;
        match names.iter().find(|name| !name.is_validator()) {
            Some(name) => Err(PlanError::new(
                key,
                format!("`{key}` names validators here, and {name} is a proposer"),
            )),
            None => Ok(()),
        }
    }

    /// Requires nodes that are in one of the `states`.
    pub fn require(&self, names: &[NodeName], states: &[NodeState]) -> Result<(), PlanError> {
        names.iter().try_for_each(|name| match self.state("node", *name)? {
            state if states.contains(&state) => Ok(()),
            NodeState::Left => {
                Err(PlanError::new("node", format!("{name} has left at this point")))
            }
            state => Err(PlanError::new("node", format!("{name} is {state} at this point"))),
        })
    }

    /// Moves nodes to state `to`, from one of the states `from`.
    pub fn transition(
        &mut self,
        names: &[NodeName],
        from: &[NodeState],
        to: NodeState,
    ) -> Result<(), PlanError> {
        self.require(names, from)?;
        self.nodes.extend(names.iter().map(|name| (*name, to)));
        Ok(())
    }

    /// Changes the settings with which nodes start. Those that run keep theirs.
    pub fn retune(&mut self, tuning: Tuning) {
        let slowest = &mut self.slowest;
        for (longest, new) in [
            (&mut slowest.block_time, tuning.block_time),
            (&mut slowest.propose_timeout, tuning.propose_timeout),
            (&mut slowest.vote_timeout, tuning.vote_timeout),
            (&mut slowest.repair_interval, tuning.repair_interval),
            (&mut slowest.payload_interval, tuning.payload_interval),
        ] {
            *longest = new.max(*longest);
        }
        slowest.idle_block_time = slowest.idle_block_time.max(tuning.idle_block_time);
        // 0 stands for never, which is the longest.
        let is_ageless = slowest.ageing == 0 || tuning.ageing == 0;
        slowest.ageing = if is_ageless { 0 } else { slowest.ageing.max(tuning.ageing) };
        (self.testnet.tuning, self.is_retuned) = (tuning, true);
    }

    /// Registers the id of a new fault.
    pub fn claim_id(&mut self, id: &str) -> Result<(), PlanError> {
        let in_force = self.ids_in_force();
        if in_force.contains(&id) {
            return Err(PlanError::new(
                "id",
                format!("a fault with the id {id:?} is in force already"),
            ));
        }
        if in_force.len() >= limits::FAULTS {
            return Err(PlanError::new(
                "do",
                format!("at most {} faults are in force at once", limits::FAULTS),
            ));
        }
        self.ids.insert(id.into());
        Ok(())
    }

    pub fn ids_in_force(&self) -> Vec<&str> {
        let links = self.links.iter().map(|it| it.id.as_str());
        let behaviors = self.behaviors.iter().map(|(_, it)| it.id.as_str());
        let blocks = self.blocks.iter().map(|it| it.id.as_str());
        let clocks = self.clocks.values().map(|it| it.id.as_str());
        let ids: BTreeSet<&str> = links.chain(behaviors).chain(blocks).chain(clocks).collect();
        ids.into_iter().collect()
    }

    pub fn is_correct(&self, name: NodeName) -> bool {
        !self.faulty.contains(&name.original())
    }

    /// A guest that a permissioned chain keeps out.
    pub fn is_outsider(&self, name: NodeName) -> bool {
        self.testnet.permissioned && self.is_guest(name)
    }

    pub fn is_guest(&self, name: NodeName) -> bool {
        !name.is_validator() && name.index >= self.testnet.proposers
    }

    /// The nodes whose keys may have a guest's seat. A faulty validator can sign as a guest too.
    pub fn guest_keys(&self) -> Vec<NodeName> {
        let may_sit =
            |it: &NodeName| self.is_guest(*it) || it.is_validator() && self.faulty.contains(it);
        self.nodes.keys().copied().filter(may_sit).collect()
    }

    /// Whether others may keep every seat from the guest `name` for good. A correct guest that runs
    /// gives its seat up, and the seat of any guest that has gone is freed by ageing.
    pub fn may_lack_guest_seat(&self, name: NodeName) -> bool {
        let may_stay = |other: &NodeName| match (self.is_correct(*other), self.nodes[other]) {
            (true, NodeState::Running | NodeState::Left) => false,
            (false, NodeState::Running) => true,
            _ => self.slowest.ageing == 0,
        };
        let stayers = self.guest_keys().into_iter().filter(|it| *it != name && may_stay(it));
        self.is_guest(name) && stayers.count() >= amp::limits::GUEST_PROPOSERS
    }

    pub fn in_state(&self, state: NodeState) -> Vec<NodeName> {
        self.nodes.iter().filter(|(_, it)| **it == state).map(|(name, _)| *name).collect()
    }

    /// Every validator, whether it votes or only follows. Twins are left out.
    pub fn validators(&self) -> Vec<NodeName> {
        self.nodes.keys().copied().filter(|name| name.is_validator() && !name.twin).collect()
    }

    /// The validators whose word counts: running and correct.
    pub fn running_correct_validators(&self) -> Vec<NodeName> {
        let mut running = self.in_state(NodeState::Running);
        running.retain(|name| name.is_validator() && self.is_correct(*name));
        running
    }

    pub fn running_proposers(&self) -> Vec<NodeName> {
        let mut running = self.in_state(NodeState::Running);
        running.retain(|name| !name.is_validator() && !self.is_outsider(*name));
        running
    }

    /// Says so if more than f of some epoch is Byzantine, in which case the protocol promises
    /// nothing. A twin starts from the genesis and may sign again at any height, so it counts
    /// against the epochs that have ended too.
    pub fn over_budget(&self) -> Option<String> {
        let has_twin = |name: &NodeName| self.nodes.contains_key(&name.twinned());
        let excess = |set: &PowerTable, then: &BTreeSet<NodeName>| {
            let mut faulty = set.members();
            faulty.retain(|name| then.contains(name) || has_twin(name));
            let (power, f, validators) = (set.power_of(&faulty), set.f, list(&faulty));
            let of = if self.sets.due_epoch() > 0 {
                format!(" in the set {set}")
            } else {
                String::new()
            };
            (power > f).then(|| format!("the fault budget is exceeded{of}: f = {f}, and the Byzantine power is {power} ({validators})"))
        };
        let live = self.sets.live().map(|set| (set, &self.faulty));
        self.sets.ended().chain(live).find_map(|(set, then)| excess(set, then))
    }

    /// Whether every correct holder of some ordered payload may be out of action. More than f of
    /// a live set hold each one, so that takes more than f that is Byzantine or not running.
    pub fn may_lack_payloads(&self) -> bool {
        let running = self.running_correct_validators();
        self.sets.live().any(|set| set.total() - set.power_of(&running) > set.f)
    }

    /// The same, were the wiped validators still out of action. One may have been the only correct
    /// holder of a payload, or the only one to have seen a height decided.
    pub fn may_miss_the_wiped(&self) -> bool {
        let mut intact = self.running_correct_validators();
        intact.retain(|name| !self.wiped.contains(name));
        !self.wiped.is_empty()
            && self.sets.all().any(|set| set.total() - set.power_of(&intact) > set.f)
    }

    /// Why the chain need not move even with every link healed, if there is a reason.
    pub fn reason_to_stall(&self) -> Option<String> {
        let running_correct_validators = self.running_correct_validators();
        if !self.sets.live().all(|set| set.is_quorum(&running_correct_validators)) {
            return Some("the running, correct validators are not a quorum".into());
        }
        let is_split = !self.graph.connects(&running_correct_validators);
        is_split.then(|| "the running, correct validators have no path to each other".into())
    }
}
