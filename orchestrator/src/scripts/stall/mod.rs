//! Says in one sentence why the chain, or one validator, finalizes nothing.
//!
//! A validator knows what it is waiting for, and on whom. Only someone who sees the whole cluster
//! knows what has become of those. All of it is what the nodes report, and none is deduced from the
//! orchestrator's model of the faults, so it is as true of a cluster that was broken by hand.

mod reach;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

use amp::{
    crypto::PublicKey,
    types::{Height, NodeName, Round},
};
use amp_nodes::{
    adversary::BEHAVIORS,
    faults::{ClockSkew, FaultStatus},
    node::{ConsensusView, Status, WaitKind, in_words},
};
use serde::{Deserialize, Serialize};

use self::reach::Reach;
use super::model::NodeState;
use crate::spec::testnet::Testnet;

/// The link faults that a sentence names.
const LISTED_FAULTS: usize = 6;

const LINK_FAULTS: &str = "link faults in force";
/// A proposal, a prevote and a precommit, and then a payload that is asked for and served.
pub const HOPS_IN_A_HEIGHT: u32 = 5;

/// How long past its block time a height may take before it is a stall. Validators that share a
/// machine check about n² signatures for each height.
pub fn patience(testnet: &Testnet) -> Duration {
    Duration::from_millis(2000 + u64::from(testnet.n()).pow(2))
        + HOPS_IN_A_HEIGHT * testnet.longest_path()
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Stall {
    /// The time since the last block was finalized.
    pub for_ms: u64,
    /// The height that is awaited; null if no validator answers.
    pub height: Option<u64>,
    /// Null if it is not consensus that holds the height up.
    pub round: Option<u32>,
    pub cause: String,
}

impl Stall {
    /// The cause without its list of link faults, which is only a hint of where to look.
    pub fn observed_cause(&self) -> &str {
        self.cause.split_once(LINK_FAULTS).map_or(&self.cause, |(observed, _)| observed)
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = usize::from(self.for_ms < 10_000);
        write!(f, "stalled for {:.decimals$} s", self.for_ms as f64 / 1000.0)?;
        self.height.iter().try_for_each(|height| write!(f, " at height {height}"))?;
        self.round.iter().try_for_each(|round| write!(f, ", round {round}"))?;
        write!(f, ": {}", self.cause)
    }
}

/// All that is known of a cluster at one moment.
pub struct Observation<'a> {
    /// The validators that vote on the chain's next height.
    pub validators: Vec<NodeName>,
    /// Empty if the cluster has no orchestrator.
    pub states: &'a BTreeMap<NodeName, NodeState>,
    /// Those of the nodes that answer.
    pub statuses: &'a BTreeMap<NodeName, Status>,
    pub views: Vec<ConsensusView>,
    /// The validators whose heights do not count as the chain's.
    pub faulty: Vec<NodeName>,
    /// How long the chain has been seen to stand. A validator only counts from its own start.
    pub seen_idle: Duration,
}

/// What has become of a node, from where one validator stands.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Down,
    Paused,
    NotAnswering,
    /// Nothing passes either way.
    Partitioned,
    Byzantine(String),
    /// It hears, and nothing from it gets through.
    Unheard,
    /// It is heard, and nothing gets through to it.
    Unreached,
    /// It runs, and is heard.
    Present,
}

impl Observation<'_> {
    /// Why the chain has finalized nothing for `patience` beyond its block time, if it has not.
    pub fn chain_stall(&self, patience: Duration) -> Option<Stall> {
        let Some(witness) = self.chain_witness() else {
            let absent = self.describe(&self.validators, None);
            return (self.seen_idle >= patience).then(|| Stall {
                for_ms: self.seen_idle.as_millis() as u64,
                height: None,
                round: None,
                cause: format!("no validator answers; {}", absent.join("; ")),
            });
        };
        let level = self.witnesses().filter(|it| it.finalized_height == witness.finalized_height);
        let idle_ms = level.map(|it| it.idle_ms).fold(self.seen_idle.as_millis() as u64, u64::max);
        self.stall(witness, idle_ms, patience)
    }

    /// The same for one validator, which may be stalled while the chain moves.
    pub fn stall_of(&self, validator: NodeName, patience: Duration) -> Option<Stall> {
        let view = self.views.iter().find(|it| it.name == validator)?;
        self.stall(view, view.idle_ms, patience)
    }

    /// What keeps a proposer's payloads from the validators that are furthest on, if anything does.
    pub fn obstacle_of(&self, proposer: NodeName, key: Option<PublicKey>) -> Option<String> {
        let has_blocked = |name: &NodeName| {
            let status = self.statuses.get(name).and_then(|it| it.validator.as_ref());
            status.zip(key).is_some_and(|(status, key)| status.blocked.contains(&key))
        };
        let blockers: Vec<NodeName> = self.validators.iter().copied().filter(has_blocked).collect();
        self.describe(&[proposer], self.chain_witness()).pop().or_else(|| {
            (!blockers.is_empty())
                .then(|| format!("{proposer} is blocked at {}", in_words(&blockers)))
        })
    }

    /// The views that count: those of correct validators, or of any if none is correct.
    fn witnesses(&self) -> impl Iterator<Item = &ConsensusView> {
        let is_correct = |view: &ConsensusView| {
            !self.faulty.contains(&view.name.original()) && self.behaviors(view.name).is_empty()
        };
        let has_correct = self.views.iter().any(is_correct);
        self.views.iter().filter(move |it| !it.name.twin && (!has_correct || is_correct(it)))
    }

    /// The validator that is nearest to the next block.
    fn chain_witness(&self) -> Option<&ConsensusView> {
        let reach = Reach::new(&self.views);
        self.witnesses().max_by_key(|it| {
            let power = power(it, reach.side(it.name).iter().map(|name| name.index));
            // An assembler whose proposal is lost lacks votes, but it is the others who know why.
            let lacks_proposal = it.wait == WaitKind::Proposal;
            (it.finalized_height, power, it.height, it.round, lacks_proposal, Reverse(it.name))
        })
    }

    fn stall(&self, view: &ConsensusView, idle_ms: u64, patience: Duration) -> Option<Stall> {
        let allowed = Duration::from_millis(view.block_time_ms) + patience;
        if view.wait == WaitKind::BlockTime || Duration::from_millis(idle_ms) < allowed {
            return None;
        }
        let is_in_round =
            matches!(view.wait, WaitKind::Proposal | WaitKind::Votes | WaitKind::Timeout);
        let (height, round): (Height, Option<Round>) = match is_in_round {
            true => (view.height, Some(view.round)),
            false => (view.finalized_height + 1, None),
        };
        let reach = Reach::new(&self.views);
        let (power, needed) = (power(view, reach.sources(view.name).iter()), view.prevotes.needed);
        let mut clauses: Vec<String> = vec![view.waiting_for.clone()];
        if power < needed {
            // Whatever it happens to be waiting for, all who are absent are the cause.
            let mut suspects: Vec<NodeName> = view.powers.keys().copied().collect();
            let sources = reach.sources(view.name);
            suspects.retain(|it| !sources.contains(it.index) || view.waiting_on.contains(it));
            clauses.extend(self.describe(&suspects, Some(view)));
            if view.wait != WaitKind::Votes {
                clauses.push(format!("the rest have power {power} of the {needed} needed"));
            }
            clauses
                .extend(self.link_faults(view.name).filter(|_| self.are_links_only_bad(view.name)));
        } else {
            // When rounds pass without a decision, this round's wait is only part of the cause.
            let last_round = view.last_round.clone().filter(|_| is_in_round);
            let suspects = match last_round {
                Some(_) => view.powers.keys().copied().collect(),
                None => view.waiting_on.clone(),
            };
            clauses.extend(self.describe(&suspects, Some(view)));
            let mut present = view.waiting_on.clone();
            present.retain(|it| self.condition(*it, Some(view), &reach) == Condition::Present);
            if view.wait == WaitKind::Votes && !present.is_empty() {
                clauses.push(format!("no vote has come from {}", in_words(&present)));
            }
            clauses.extend(last_round);
            clauses.extend(self.link_faults(view.name));
        }
        Some(Stall { for_ms: idle_ms, height: Some(height), round, cause: clauses.join("; ") })
    }

    /// A clause for each group of `nodes` that is in the same bad condition.
    fn describe(&self, nodes: &[NodeName], witness: Option<&ConsensusView>) -> Vec<String> {
        let reach = Reach::new(&self.views);
        let mut groups: BTreeMap<Condition, Vec<NodeName>> = BTreeMap::new();
        for node in nodes {
            groups.entry(self.condition(*node, witness, &reach)).or_default().push(*node);
        }
        let side = in_words(&witness.map(|it| reach.side(it.name)).unwrap_or_default());
        let are_links_only_bad = witness.is_some_and(|it| self.are_links_only_bad(it.name));
        let clause = |(condition, names): (Condition, Vec<NodeName>)| {
            let (is, names) = (if names.len() == 1 { "is" } else { "are" }, in_words(&names));
            Some(match condition {
                Condition::Down => format!("{names} {is} down"),
                Condition::Paused => format!("{names} {is} paused"),
                Condition::NotAnswering => format!("{names} {is} not answering"),
                Condition::Partitioned if are_links_only_bad => {
                    format!(
                        "nothing has lately passed between {side} on one side and {names} on the other"
                    )
                }
                Condition::Partitioned => format!("a partition separates {side} from {names}"),
                Condition::Byzantine(how) => format!("{names} {is} Byzantine ({how})"),
                Condition::Unheard => format!("nothing from {names} reaches {side}"),
                Condition::Unreached => format!("nothing from {side} reaches {names}"),
                Condition::Present => return None,
            })
        };
        groups.into_iter().filter_map(clause).collect()
    }

    fn condition(
        &self,
        node: NodeName,
        witness: Option<&ConsensusView>,
        reach: &Reach,
    ) -> Condition {
        let has_view = self.views.iter().any(|it| it.name == node);
        if !self.statuses.contains_key(&node) || node.is_validator() && !has_view {
            return match self.states.get(&node) {
                Some(NodeState::Running) => Condition::NotAnswering,
                Some(NodeState::Paused) => Condition::Paused,
                Some(NodeState::Down | NodeState::Dead | NodeState::Left) | None => Condition::Down,
            };
        }
        let (is_heard, hears) = witness.map_or((true, true), |witness| {
            // A proposer does not say whom it hears.
            let hears = !node.is_validator() || reach.gets_through(witness.name, node);
            (reach.gets_through(node, witness.name), hears)
        });
        match self.behaviors(node) {
            _ if !is_heard && !hears => Condition::Partitioned,
            behaviors if !behaviors.is_empty() => Condition::Byzantine(behaviors.join(", ")),
            _ if !is_heard => Condition::Unheard,
            _ if !hears => Condition::Unreached,
            _ => Condition::Present,
        }
    }

    fn faults(&self, node: NodeName) -> impl Iterator<Item = &FaultStatus> {
        self.statuses.get(&node).into_iter().flat_map(|status| &status.faults)
    }

    fn behaviors(&self, node: NodeName) -> Vec<&str> {
        let kinds = self.faults(node).filter(|it| is_behavior(it)).map(|it| it.kind.as_str());
        kinds.collect::<BTreeSet<&str>>().into_iter().collect()
    }

    /// Whether there are link faults, and none that severs a link. A long delay or a heavy loss
    /// looks like a partition to the nodes, and must not be called one.
    fn are_links_only_bad(&self, node: NodeName) -> bool {
        let mut faults = self.faults(node).filter(|it| is_on_links(it)).peekable();
        faults.peek().is_some() && faults.all(|it| !matches!(&*it.kind, "partition" | "cut"))
    }

    /// Where to look, when no node is plainly absent.
    fn link_faults(&self, node: NodeName) -> Option<String> {
        let name = |fault: &FaultStatus| match fault.id.starts_with(&fault.kind) {
            true => fault.id.clone(),
            false => format!("{} ({})", fault.id, fault.kind),
        };
        let mut names: Vec<String> =
            self.faults(node).filter(|it| is_on_links(it)).map(name).collect();
        names.dedup();
        if names.len() > LISTED_FAULTS {
            let rest = names.split_off(LISTED_FAULTS);
            names.push(format!("and {} more", rest.len()));
        }
        (!names.is_empty()).then(|| format!("{LINK_FAULTS}: {}", names.join(", ")))
    }
}

/// The power of some validators at the height of `view`.
fn power(view: &ConsensusView, indexes: impl Iterator<Item = u16>) -> u64 {
    indexes.filter_map(|index| view.powers.get(&NodeName::validator(index))).sum()
}

fn is_on_links(fault: &FaultStatus) -> bool {
    !is_behavior(fault) && fault.kind != ClockSkew::KIND
}

fn is_behavior(fault: &FaultStatus) -> bool {
    BEHAVIORS.iter().any(|spec| spec.name == fault.kind)
}
