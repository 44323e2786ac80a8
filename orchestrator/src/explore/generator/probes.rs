//! Steps that look at a cluster under faults, rather than add to them.
//!
//! They have a random stream of their own, so they do not change which faults a seed draws.

use std::time::Duration;

use amp::types::NodeName;
use amp_nodes::{faults::LinkRule, node::in_words};
use serde_json::json;

use super::{
    builder::{ScenarioBuilder, load_bytes_per_second},
    rng::ScenarioRng,
};
use crate::scripts::{
    model::{ClusterModel, NodeState},
    stall,
};

/// A stall is not waited out under a heavier load, whose backlog would take long to simulate.
const MOST_BYTES_PER_SECOND: u64 = 100_000;

pub struct Probes(ScenarioRng);

impl Probes {
    pub fn new(seed: u64) -> Self {
        Self(ScenarioRng::new(!seed))
    }

    /// Sends a transaction, which the faults then catch on its way. The audit's `delivery` holds
    /// its proposer to it. Only the bundled applications' forms are known here.
    pub fn send_transaction(&mut self, builder: &mut ScenarioBuilder) {
        let body = match builder.model.testnet.app.as_str() {
            // The larger amount is more than an account holds.
            "ledger" => {
                json!({"from": "alice", "to": "bob", "amount": self.0.pick(&[1_u64, 1 << 40])})
            }
            "bytes" => json!({"data": "c0ffee"}),
            // The larger value is more than an account holds, so the transaction is skipped.
            "evm" => {
                let value = self.0.pick(&["1 ether", "1000000 ether"]);
                json!({"from": "dev0", "to": "dev1", "value": value, "gas": 21_000})
            }
            _ => return,
        };
        let proposers = builder.model.running_proposers();
        if !proposers.is_empty() && self.0.chance(20) {
            let seal = builder.features.sealed.map(|_| true);
            builder.add(
                json!({"do": "tx", "via": self.0.pick(&proposers), "body": body, "seal": seal}),
            );
        }
    }

    /// Sends one Ethereum account's next transactions at once, with rising tips, so that AMP sorts
    /// them against their nonces. Each burns all its gas, and two overfill a small block.
    pub fn send_against_nonces(&mut self, builder: &mut ScenarioBuilder) {
        const INVALID_OPCODE: &str = "0xfe";
        let Some(via) = self.0.maybe(70, &builder.model.running_proposers()) else { return };
        let seal = builder.features.sealed.map(|_| true);
        for tip in 1..=self.0.number(2..=4) {
            let gas = self.0.pick(&[100_000, 600_000, 600_000]);
            let body =
                json!({"from": "dev2", "data": INVALID_OPCODE, "gas": gas, "tip": tip * 100});
            builder.add(json!({"do": "tx", "via": via, "body": body, "seal": seal}));
        }
    }

    /// Expects a stall to name its cause, if the faults in force leave no doubt of it.
    pub fn check_explanation(&mut self, builder: &mut ScenarioBuilder) {
        let (model, tuning) = (&builder.model, &builder.model.slowest);
        let is_cheap = load_bytes_per_second(&model.load) <= MOST_BYTES_PER_SECOND
            && tuning.repair_interval <= Duration::from_secs(1);
        let Some(cause) = certain_cause(model).filter(|_| is_cheap && self.0.chance(40)) else {
            return;
        };
        let patience = stall::patience(&model.testnet);
        let wait = (patience + tuning.block_time).max(tuning.retry_timeout());
        if builder.add(json!({"do": "expect-cause", "contains": cause})) {
            builder.let_pass(wait);
        }
    }
}

/// Words that the stall's cause must have, if the chain must stall. They follow from the faults
/// that were ordered, of which the explanation itself makes no use.
pub fn certain_cause(model: &ClusterModel) -> Option<String> {
    // While a change is open, the chain may stall under either set, or not yet.
    if model.nodes.keys().any(|name| name.twin) || model.sets.is_change_open() {
        return None;
    }
    let set = model.sets.latest();
    let is_quorum = |names: &[NodeName]| set.is_quorum(names);
    let in_state = |state: NodeState| -> Vec<NodeName> {
        model.in_state(state).into_iter().filter(|name| set.power(*name) > 0).collect()
    };
    let running = in_state(NodeState::Running);
    if !is_quorum(&running) {
        let states = [NodeState::Down, NodeState::Paused].into_iter();
        let (state, names) = states.map(|it| (it, in_state(it))).find(|it| !it.1.is_empty())?;
        let is = if names.len() == 1 { "is" } else { "are" };
        return Some(format!("; {} {is} {state}", in_words(&names)));
    }
    let partitions = model.links.iter().filter(|it| matches!(it.rule, LinkRule::Partition { .. }));
    let side = |of: &NodeName| -> Vec<NodeName> {
        let is_near = |other: &NodeName| !partitions.clone().any(|it| it.severs(*of, *other));
        running.iter().copied().filter(is_near).collect()
    };
    running.iter().all(|it| !is_quorum(&side(it))).then(|| "a partition separates".into())
}
