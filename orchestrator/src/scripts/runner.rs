//! Plays a script on any engine, and comes to a verdict on it.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use serde::Serialize;
use serde_json::Value;

use super::{
    controller::{Controller, FaultEffect},
    engine::Engine,
    model::ClusterModel,
    script::Script,
};
use crate::{
    audit::Audit,
    console::shell_word,
    engines::sim::Simulator,
    failure::{Failure, Verdict},
    rundir::RunDir,
    spec::Apps,
};

/// The properties that bind each correct node by itself, and so rest on no fault budget.
const BEYOND_BUDGET: &[&str] =
    &["no-double-signing", "accountability", "attestation", "locking", "execution", "acceptance"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum EngineName {
    /// Each node is an OS process
    Process,
    /// All nodes run in one thread, on a virtual clock; a seed gives the same run every time
    Sim,
}

/// The command that runs the script at `path` again.
pub fn repeat_command(path: &Path, seed: u64, engine: EngineName) -> String {
    let flag = if engine == EngineName::Sim { " --engine sim" } else { "" };
    format!("amp-testnet run {} --seed {seed}{flag}", shell_word(path))
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub name: String,
    pub description: String,
    pub verdict: Verdict,
    /// Why the verdict is not a pass.
    pub reasons: Vec<String>,
    pub warnings: Vec<String>,
    /// The run directory, if it was kept.
    pub dir: Option<PathBuf>,
    /// The HTML report, if it was written.
    pub report: Option<PathBuf>,
    pub engine: EngineName,
    pub seed: u64,
    /// The command that runs the script again.
    pub repeat: String,
    pub seconds: f64,
    pub steps: Vec<StepOutcome>,
    pub faults: Vec<FaultEffect>,
    /// The properties that the script must see violated.
    pub violates: Vec<&'static str>,
    pub audit: Option<Audit>,
}

#[derive(Clone, Debug, Serialize)]
pub struct StepOutcome {
    #[serde(rename = "do")]
    pub kind: &'static str,
    pub step: Value,
    pub line: Option<usize>,
    /// Null if the step did not run.
    pub verdict: Option<Verdict>,
    pub result: String,
    pub seconds: f64,
    #[serde(skip)]
    pub text: String,
}

impl Outcome {
    /// An outcome in which nothing has run yet.
    pub fn new(script: &Script, engine: EngineName, repeat: String) -> Self {
        let steps = script.steps.iter().map(|step| StepOutcome {
            kind: step.kind,
            step: step.json.clone(),
            line: step.line,
            verdict: None,
            result: "not run".into(),
            seconds: 0.0,
            text: step.to_string(),
        });
        Self {
            name: script.name.clone(),
            description: script.description.clone(),
            verdict: Verdict::Pass,
            reasons: Vec::new(),
            warnings: script.warnings.clone(),
            dir: None,
            report: None,
            engine,
            seed: script.testnet.seed,
            repeat,
            seconds: 0.0,
            steps: steps.collect(),
            faults: Vec::new(),
            violates: script.violates.clone(),
            audit: None,
        }
    }

    pub fn worsen_verdict(&mut self, verdict: Verdict, reason: impl ToString) {
        self.verdict = self.verdict.max(verdict);
        self.reasons.push(reason.to_string());
    }

    /// Plays the script, unless `interrupt` comes first, and ends the cluster either way.
    pub async fn conduct(
        &mut self,
        script: &Script,
        engine: impl Engine + 'static,
        interrupt: impl Future<Output = ()>,
        log: fn(&str),
    ) -> Result<Controller, Failure> {
        let model = ClusterModel::new(script.testnet.clone(), script.load);
        let mut controller = Controller::new(Box::new(engine), model, log);
        let settled = tokio::select! {
            settled = self.play(script, &mut controller, log) => settled,
            () = interrupt => Err(Failure::no_verdict("the run was interrupted")),
        };
        if let Err(failure) = &settled {
            self.worsen_verdict(Verdict::Inconclusive, failure);
        }
        controller.end(settled).await.map(|()| controller)
    }

    /// Conducts and judges the script in the simulator. Without `dir`, nothing is written.
    pub async fn simulate(
        &mut self,
        script: &Script,
        dir: Option<&RunDir>,
        apps: &Apps,
        interrupt: impl Future<Output = ()>,
        log: fn(&str),
    ) -> Result<Controller, Failure> {
        let (engine, record) = Simulator::new(&script.testnet, apps, dir)?;
        let controller = self.conduct(script, engine, interrupt, log).await?;
        self.judge(script, controller.effects.report(), record.input().audit());
        Ok(controller)
    }

    /// Starts the cluster, takes the steps up to the first that fails, and lets the cluster settle.
    async fn play(
        &mut self,
        script: &Script,
        controller: &mut Controller,
        log: fn(&str),
    ) -> Result<(), Failure> {
        controller.begin().await?;
        for (number, step) in script.steps.iter().enumerate() {
            let began = controller.engine.now();
            let performed = controller.perform(step).await;
            let outcome = &mut self.steps[number];
            outcome.seconds = (controller.engine.now() - began).as_secs_f64();
            outcome.verdict =
                Some(performed.as_ref().map_or_else(Failure::verdict, |_| Verdict::Pass));
            outcome.result = performed.clone().unwrap_or_else(|failure| failure.to_string());
            log(&format!("{:3}. {step}: {}", number + 1, outcome.result));
            if let Err(failure) = performed {
                let line = step.line.map(|line| format!(" (line {line})")).unwrap_or_default();
                self.worsen_verdict(
                    failure.verdict(),
                    format!("step {}{line}, {}: {failure}", number + 1, step.kind),
                );
                break;
            }
        }
        controller.settle().await
    }

    /// Weighs the faults' effects and the audit.
    pub fn judge(&mut self, script: &Script, faults: Vec<FaultEffect>, audit: Audit) {
        let has_run_whole =
            self.verdict == Verdict::Pass && self.steps.iter().all(|step| step.verdict.is_some());
        for FaultEffect { id, proof, .. } in
            faults.iter().filter(|fault| !fault.took_effect && has_run_whole)
        {
            self.worsen_verdict(
                Verdict::Inconclusive,
                format!("the fault {id} never took effect: {proof}"),
            );
        }
        for property in &audit.properties {
            match (
                property.verdict == Verdict::Fail,
                script.violates.contains(&property.name.as_str()),
            ) {
                // Once a script has broken the protocol on purpose, other properties may go too.
                (true, false)
                    if !script.violates.is_empty() && !BEYOND_BUDGET.contains(&&*property.name) => {
                }
                (true, false) => {
                    self.worsen_verdict(Verdict::Fail, format!("{} is violated", property.name))
                }
                (false, true) if has_run_whole => {
                    self.worsen_verdict(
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
            if !self.reasons.iter().any(|reason| reason.contains(obstacle)) {
                self.worsen_verdict(Verdict::Inconclusive, obstacle);
            }
        }
        let (found, least) = (audit.stale_certificate_delays, script.stale_certificate_delays);
        if found < least && has_run_whole {
            self.worsen_verdict(
                Verdict::Fail,
                format!(
                    "the audit found {found} stale-certificate delays, and the script needs {least}"
                ),
            );
        }
        if found > 0 && script.has_paper_bound {
            self.worsen_verdict(Verdict::Fail, "the paper's inclusion bound, h+1, is violated");
        }
        (self.faults, self.audit) = (faults, Some(audit));
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} {} ({:.1}s)",
            self.verdict.to_string().to_uppercase(),
            self.name,
            self.seconds
        )?;
        let mut lines: Vec<String> =
            self.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
        lines
            .extend(self.faults.iter().map(|fault| format!("fault {}: {}", fault.id, fault.proof)));
        let is_plain = |audit: &Audit| {
            self.verdict == Verdict::Pass
                && audit.verdict == Verdict::Pass
                && audit.delays.is_empty()
        };
        match &self.audit {
            Some(audit) if is_plain(audit) => {
                let shown = audit
                    .properties
                    .iter()
                    .filter(|it| it.checked > 0)
                    .map(|it| format!("{} {}", it.name, it.checked));
                let mut line = format!("checked: {}", shown.collect::<Vec<String>>().join(", "));
                if audit.expired > 0 {
                    line += &format!("; expired transactions: {}", audit.expired);
                }
                lines.push(line);
            }
            audit => lines.extend(audit.iter().map(Audit::to_string)),
        }
        if self.verdict == Verdict::Pass {
            lines.extend(
                self.violates
                    .iter()
                    .map(|name| format!("{name} is violated, as the script requires")),
            );
        } else {
            let skipped = self.steps.iter().zip(1..).filter(|(step, _)| step.verdict.is_none());
            lines.extend(
                skipped
                    .map(|(step, number): (_, usize)| format!("not run: {number}. {}", step.text)),
            );
            lines.extend(self.reasons.iter().map(|reason| format!("reason: {reason}")));
            lines.extend(self.dir.iter().map(|dir| format!("kept in {}", dir.display())));
            lines.push(format!("repeat with: {}", self.repeat));
        }
        lines.extend(self.report.iter().map(|file| format!("report: {}", file.display())));
        lines.iter().flat_map(|text| text.lines()).try_for_each(|line| writeln!(f, "  {line}"))
    }
}
