//! What came of one scenario.
//!
//! A scenario makes no claim that each of its faults takes effect, so unlike a script it is not
//! held to that. It fails if a property is violated, a node dies by itself, a log cannot be read or
//! replayed, the chain does not recover over links that are slow but good enough, or a stall names
//! the wrong cause.

use super::{
    Scenario,
    coverage::{COVERAGE_MARKS, Run},
    generator::{drop_unfounded_causes, failure_kind, is_within_fault_budget},
};
use crate::{
    engines::sim::{self, Simulator},
    failure::{Failure, Verdict},
    scripts::{controller::Controller, outcome::Outcome, runner, script::Script},
    spec::Apps,
};

#[derive(Clone, Debug)]
pub struct Finding {
    /// A property's name, `recovery`, `explanation`, `replay`, `paper-bound`, or `node-failure`.
    pub kind: String,
    pub message: String,
}

#[derive(Clone, Debug)]
pub struct Trial {
    pub finding: Option<Finding>,
    /// Why the scenario was not played or not judged to its end.
    pub inconclusive_reason: Option<String>,
    /// The step whose fault never struck, which ended the scenario early.
    unreached: Option<usize>,
    pub heights: u64,
    /// One count for each of [`COVERAGE_MARKS`].
    pub coverage: Vec<u64>,
}

impl Trial {
    pub async fn simulate(scenario: &Scenario, apps: &Apps) -> Result<Self, Failure> {
        let script = scenario.script(apps)?;
        let mut outcome = Outcome::new(&script, &sim::KIND, String::new());
        let engine = Box::new(Simulator::new(&script.testnet, apps, None)?);
        let controller =
            runner::run(&mut outcome, &script, engine, std::future::pending(), |_| {}).await?;
        Ok(Self::new(&script, &outcome, &controller))
    }

    pub fn new(script: &Script, outcome: &Outcome, controller: &Controller) -> Self {
        let has_failed = |verdict: Option<Verdict>| verdict.is_some_and(|it| it != Verdict::Pass);
        let stuck_at = outcome.steps.iter().position(|step| has_failed(step.verdict));
        let audit = outcome.audit.as_ref();
        let unjudged = audit.and_then(|it| it.unsettled.as_ref().or(it.obstacles.first()));
        Self {
            finding: find(script, outcome)
                .or_else(|| passive(controller))
                .filter(|_| is_within_fault_budget(&controller.model)),
            inconclusive_reason: stuck_at
                .map(|step| &outcome.steps[step].result)
                .or(unjudged)
                .cloned(),
            unreached: unreached(outcome),
            heights: audit.map_or(0, |it| it.heights),
            coverage: COVERAGE_MARKS
                .iter()
                .map(|(_, count)| count(&Run { script, outcome, controller }))
                .collect(),
        }
    }

    /// If a step waited in vain for a node to crash, and nothing else came of the scenario, makes
    /// that step crash the node at once. Returns whether there is a new scenario to try.
    pub fn amend_missed_crash(&self, scenario: &mut Scenario, apps: &Apps) -> bool {
        let missed = self.unreached.filter(|_| self.finding.is_none());
        let is_amended = missed.is_some_and(|step| scenario.crash_at_once(step, apps));
        if is_amended {
            drop_unfounded_causes(scenario, apps);
        }
        is_amended
    }
}

/// The step that gave up waiting for its fault to strike.
fn unreached(outcome: &Outcome) -> Option<usize> {
    outcome.steps.iter().position(|step| {
        step.result.starts_with("the fault took no effect") || step.result.contains("cannot leave")
    })
}

/// No crash or power loss takes what a signature rests on, so replay must always lead back to it.
fn passive(controller: &Controller) -> Option<Finding> {
    let mut correct =
        controller.model.nodes.keys().filter(|node| controller.model.is_correct(**node));
    let node = correct.find(|node| controller.effects.events(**node, "passive") > 0)?;
    let message =
        format!("{node} sat out a height: its WAL did not lead back to what it had signed");
    Some(Finding { kind: "replay".into(), message })
}

fn find(script: &Script, outcome: &Outcome) -> Option<Finding> {
    let audit = outcome.audit.as_ref()?;
    let finding =
        |kind: &str, message: &str| Finding { kind: kind.into(), message: message.into() };
    let violation = audit
        .properties
        .iter()
        .find_map(|it| Some(finding(&it.name, &it.violations.first()?.message)));
    let delay = audit.delays.first().filter(|_| script.has_paper_bound);
    // A node that gets to its crash point after the step has given up dies as it was told to.
    let obstacle = audit.obstacles.first().filter(|_| unreached(outcome).is_none());
    let unmet = outcome.steps.iter().position(|step| step.verdict == Some(Verdict::Fail));
    let unmet = unmet.and_then(|step| Some((step, failure_kind(script, step)?)));
    violation
        .or_else(|| obstacle.map(|it| finding("node-failure", it)))
        .or_else(|| unmet.map(|(step, kind)| finding(kind, &outcome.steps[step].result)))
        .or_else(|| delay.map(|it| finding("paper-bound", &it.message)))
}
