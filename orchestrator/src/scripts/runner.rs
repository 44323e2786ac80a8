//! Plays a script on any engine, and comes to a verdict on it.

use super::{
    controller::{Controller, FaultEffect},
    engine::Engine,
    model::ClusterModel,
    outcome::Outcome,
    script::Script,
};
use crate::{
    audit::{self, Audit},
    failure::{Failure, Verdict},
};

/// Plays the script, unless `interrupt` comes first, ends the cluster either way, and audits it.
/// `outcome` keeps what was learnt even if this fails. Returns the controller, for what it counted.
pub async fn run(
    outcome: &mut Outcome,
    script: &Script,
    engine: Box<dyn Engine>,
    interrupt: impl Future<Output = ()>,
    log: fn(&str),
) -> Result<Controller, Failure> {
    let model = ClusterModel::new(script.testnet.clone(), script.load.clone());
    let mut controller = Controller::new(engine, model, log);
    let settled = tokio::select! {
        settled = play(outcome, script, &mut controller, log) => settled,
        () = interrupt => Err(Failure::no_verdict("the run was interrupted")),
    };
    if let Err(failure) = &settled {
        outcome.worsen_verdict(Verdict::Inconclusive, failure);
    }
    controller.end(settled).await?;
    if !controller.has_started_any() {
        return Ok(controller);
    }
    let logs = controller.engine.collect_logs().await?;
    let has_all_logs = logs.journal.losses.is_empty();
    // A simulated run keeps to one thread: a search runs many at once, and is slower otherwise.
    let audit = match outcome.engine.has_virtual_clock {
        true => audit::run(&logs),
        false => audit::run_in_background(logs).await?,
    };
    judge(outcome, script, controller.effects.report(), audit, has_all_logs);
    Ok(controller)
}

/// Starts the cluster, takes the steps up to the first that fails, and lets the cluster settle.
async fn play(
    outcome: &mut Outcome,
    script: &Script,
    controller: &mut Controller,
    log: fn(&str),
) -> Result<(), Failure> {
    controller.begin().await?;
    for (number, step) in script.steps.iter().enumerate() {
        let began = controller.engine.now();
        let performed = controller.perform(step).await;
        let taken = &mut outcome.steps[number];
        taken.seconds = (controller.engine.now() - began).as_secs_f64();
        taken.verdict = Some(performed.as_ref().map_or_else(Failure::verdict, |_| Verdict::Pass));
        taken.result = performed.clone().unwrap_or_else(|failure| failure.to_string());
        log(&format!("{:3}. {step}: {}", number + 1, taken.result));
        if let Err(failure) = performed {
            let line = step.line.map(|line| format!(" (line {line})")).unwrap_or_default();
            outcome.worsen_verdict(
                failure.verdict(),
                format!("step {}{line}, {}: {failure}", number + 1, step.kind),
            );
            break;
        }
    }
    controller.settle().await
}

/// Weighs the faults' effects and the audit.
fn judge(
    outcome: &mut Outcome,
    script: &Script,
    faults: Vec<FaultEffect>,
    audit: Audit,
    has_all_logs: bool,
) {
    let has_run_whole = has_all_logs
        && outcome.verdict == Verdict::Pass
        && outcome.steps.iter().all(|step| step.verdict.is_some());
    for FaultEffect { id, proof, .. } in
        faults.iter().filter(|fault| !fault.took_effect && has_run_whole)
    {
        outcome.worsen_verdict(
            Verdict::Inconclusive,
            format!("the fault {id} never took effect: {proof}"),
        );
    }
    for property in &audit.properties {
        match (property.verdict == Verdict::Fail, script.violates.contains(&property.name.as_str()))
        {
            // Once a script has broken the protocol on purpose, other properties may go too.
            (true, false)
                if !script.violates.is_empty() && audit::needs_fault_budget(&property.name) => {}
            (true, false) => {
                outcome.worsen_verdict(Verdict::Fail, format!("{} is violated", property.name))
            }
            (false, true) if has_run_whole => {
                outcome.worsen_verdict(
                    Verdict::Fail,
                    format!(
                        "the script must violate {}, and the audit found no such violation",
                        property.name
                    ),
                );
            }
            _ => {}
        }
    }
    // A script that breaks the protocol on purpose cannot be held to liveness.
    let unsettled = audit.unsettled.iter().filter(|_| script.violates.is_empty());
    for obstacle in audit.obstacles.iter().chain(unsettled) {
        if !outcome.reasons.iter().any(|reason| reason.contains(obstacle)) {
            outcome.worsen_verdict(Verdict::Inconclusive, obstacle);
        }
    }
    let (found, least) = (audit.stale_certificate_delays, script.stale_certificate_delays);
    if found < least && has_run_whole {
        outcome.worsen_verdict(
            Verdict::Fail,
            format!(
                "the audit found {found} stale-certificate delays, and the script needs {least}"
            ),
        );
    }
    if found > 0 && script.has_paper_bound {
        outcome.worsen_verdict(Verdict::Fail, "the paper's inclusion bound, h+1, is violated");
    }
    (outcome.faults, outcome.audit) = (faults, Some(audit));
}
