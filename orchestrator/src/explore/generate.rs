//! Turns a seed into a scenario: a testnet, a load, and a few phases of faults.
//!
//! Nothing here knows of any bug. Steps are drawn blindly and planned on a [`Cast`]; one that a
//! script could not take, or that would pass the fault budget, is left out.

use std::ops::RangeInclusive;

use amp::types::NodeName;
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::{
    faults::FAULTS,
    scenario::{Bound, Scenario, Table, table},
};
use crate::{
    Apps,
    director::{Cast, State},
    input::{Document, Problem},
    load::Load,
    steps::Step,
    testnet::Testnet,
};

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn chance(&mut self, percent: u64) -> bool {
        self.number(1..=100) <= percent
    }

    pub fn number(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.0.random_range(range)
    }

    /// `items` must not be empty.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.number(0..=items.len() as u64 - 1) as usize].clone()
    }

    /// One of `items`, or nothing, in which case the key is left out.
    pub fn maybe<T: Clone>(&mut self, percent: u64, items: &[T]) -> Option<T> {
        (self.chance(percent) && !items.is_empty()).then(|| self.pick(items))
    }

    /// Some of `nodes`: most often one, and now and then all.
    pub fn some(&mut self, nodes: &[NodeName]) -> Vec<NodeName> {
        let most = if self.chance(50) { 1 } else { nodes.len().max(1) };
        let mut nodes = nodes.to_vec();
        nodes.shuffle(&mut self.0);
        nodes.truncate(self.number(1..=most as u64) as usize);
        nodes.sort();
        nodes
    }

    pub fn millis(&mut self, choices: &[u64]) -> String {
        format!("{}ms", self.pick(choices))
    }
}

/// A scenario in the making.
pub struct Plot {
    pub dice: Dice,
    pub cast: Cast,
    steps: Vec<Table>,
}

impl Plot {
    /// Adds the step if it may be taken, and returns whether it was.
    pub fn add(&mut self, step: Value) -> bool {
        let (step, mut cast) = (table(step), self.cast.clone());
        let planned = Step::read(&Document::from_json(step.clone().into()).root())
            .is_ok_and(|it| it.action.plan(&mut cast, &it.id(self.steps.len() + 1)).is_ok());
        let is_added = planned && is_fair(&cast);
        if is_added {
            self.cast = cast;
            self.steps.push(step);
        }
        is_added
    }

    pub fn wait(&mut self, choices: &[u64]) {
        let duration = self.dice.millis(choices);
        self.add(json!({"do": "wait", "for": duration}));
    }

    fn fault(&mut self) {
        let mut ticket = self.dice.number(1..=FAULTS.iter().map(|(weight, _)| weight).sum());
        for (weight, inject) in FAULTS {
            if ticket <= *weight {
                return inject(self);
            }
            ticket -= weight;
        }
    }

    /// Undoes some of the damage. What is left at the end, settling heals.
    fn relent(&mut self) {
        if !self.cast.links.is_empty() && self.dice.chance(50) {
            self.add(json!({"do": "heal"}));
        }
        for (state, verb) in [(State::Paused, "resume"), (State::Down, "restart")] {
            let nodes = self.cast.in_state(state);
            if !nodes.is_empty() && self.dice.chance(70) {
                self.add(json!({"do": verb, "node": nodes}));
            }
        }
    }
}

/// Whether the protocol owes safety and, once all is healed and restarted, liveness.
pub fn is_fair(cast: &Cast) -> bool {
    let mut correct = cast.testnet.validators();
    correct.retain(|name| cast.is_correct(*name));
    cast.over_budget().is_none() && cast.graph.connects(&correct)
}

/// Timeouts are short, so that a second of virtual time holds several rounds.
fn testnet(dice: &mut Dice) -> Table {
    let n = if dice.chance(70) { 4 } else { dice.pick(&[1, 2, 3, 5, 5, 6, 7, 7, 7, 10]) };
    let powers: Option<Vec<u64>> =
        dice.chance(15).then(|| (0..n).map(|_| dice.number(1..=4)).collect());
    let topology = dice.maybe(if n > 3 { 25 } else { 0 }, &["ring", "random"]);
    table(json!({
        "n": n,
        "powers": powers,
        "proposers": dice.pick(&[1, 1, 2, 2, 3]),
        "app": dice.maybe(95, &["bytes"]),
        "topology": topology,
        "degree": (topology == Some("random")).then(|| dice.number(2..=n - 1)),
        "block_time": dice.maybe(35, &["20ms", "50ms", "200ms", "200ms"]),
        "propose_timeout": dice.maybe(85, &["50ms", "100ms", "200ms"]),
        "vote_timeout": dice.maybe(85, &["10ms", "30ms", "60ms"]),
        "repair_interval": dice.maybe(25, &["50ms", "300ms"]),
        "payload_interval": dice.maybe(85, &["100ms", "150ms"]),
        "fifo": dice.maybe(12, &[true]),
        "broadcast": dice.maybe(10, &["reliable"]),
        "rebroadcast": dice.maybe(12, &[false]),
        "ageing": dice.maybe(15, &[0, 2, 4]),
        "quota": dice.maybe(12, &[1, 2, 4]),
    }))
}

pub fn scenario(seed: u64, bound: Bound, apps: &Apps) -> Result<Scenario, Problem> {
    let mut dice = Dice(ChaCha8Rng::seed_from_u64(seed));
    let testnet = testnet(&mut dice);
    let load = Load { rate: dice.pick(&[10, 20, 50]), ..Load::LIGHT };
    let mut document = Document::from_json(testnet.clone().into());
    document.set("seed", seed.into());
    let cast = Cast::new(Testnet::read(&document.root(), None, apps)?, load);
    let mut plot = Plot { dice, cast, steps: Vec::new() };
    for phase in 0..plot.dice.pick(&[1, 1, 2, 2, 3]) {
        if phase > 0 {
            plot.relent();
        }
        for _ in 0..plot.dice.number(1..=4) {
            plot.fault();
        }
        plot.wait(&[200, 400, 700, 1200]);
    }
    let load = table(json!({"rate": load.rate}));
    Ok(Scenario { seed, bound, testnet, load, steps: plot.steps })
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, path::Path};

    use amp_nodes::adversary::BEHAVIORS;

    use super::*;
    use crate::{script::Script, steps::KINDS};

    #[test]
    fn every_scenario_reads_back_from_its_toml_as_the_same_script() {
        let apps = amp::app::bundled();
        for seed in 0..200 {
            let scenario = scenario(seed, Bound::Paper, &apps).unwrap();
            let document = Document::parse(&scenario.to_toml("a \"test\""), "test").unwrap();
            let read = Script::read(&document, Path::new("test"), None, &apps).unwrap();
            let script = scenario.script(&apps).unwrap();
            let steps = |it: &Script| it.steps.iter().map(|it| it.json.clone()).collect::<Vec<_>>();
            assert_eq!(steps(&read), steps(&script));
            assert_eq!((read.testnet, read.load), (script.testnet, script.load));
            assert!(read.has_paper_bound);
        }
    }

    #[test]
    fn a_thousand_seeds_draw_every_fault_and_every_behaviour() {
        let apps = amp::app::bundled();
        let steps = (0..1000).flat_map(|seed| scenario(seed, Bound::Exact, &apps).unwrap().steps);
        let drawn: BTreeSet<String> = steps
            .flat_map(|step| {
                ["do", "behavior"].map(|key| Some(step.get(key)?.as_str()?.to_owned()))
            })
            .flatten()
            .collect();
        // Leaving waits on the chain, which a scenario may have stalled.
        let is_fault = |name: &&str| !name.starts_with("expect-") && *name != "leave";
        let kinds = KINDS.iter().map(|kind| kind.name).filter(is_fault);
        for name in kinds.chain(BEHAVIORS.iter().map(|spec| spec.name)) {
            assert!(drawn.contains(name), "no scenario has {name}");
        }
    }
}
