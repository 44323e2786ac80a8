//! What came of a script, as JSON and as text.

use std::{fmt, path::PathBuf};

use amp_nodes::text::escape_line;
use serde::Serialize;
use serde_json::Value;

use super::{controller::FaultEffect, engine::EngineKind, script::Script};
use crate::{audit::Audit, failure::Verdict};

/// Runs that the summary names, of those that did not pass.
const MOST_LISTED: usize = 20;

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub name: String,
    /// What people are shown: the name, and the seed too if the script runs under several.
    #[serde(skip)]
    pub title: String,
    pub description: String,
    pub verdict: Verdict,
    /// Why the verdict is not a pass.
    pub reasons: Vec<String>,
    pub warnings: Vec<String>,
    /// The run directory, if it was kept.
    pub dir: Option<PathBuf>,
    /// The HTML report, if it was written.
    pub report: Option<PathBuf>,
    pub engine: &'static EngineKind,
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
    pub fn new(script: &Script, engine: &'static EngineKind, repeat: String) -> Self {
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
            title: script.name.clone(),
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
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} {} ({:.1}s)",
            self.verdict.to_string().to_uppercase(),
            escape_line(&self.title),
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
            Some(audit) => lines.extend(audit.to_string().lines().map(String::from)),
            None => {}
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
        lines.iter().try_for_each(|line| writeln!(f, "  {}", escape_line(line)))
    }
}

/// The last lines of `run`. After several runs they name those that did not pass, since the end of
/// a long log is often all that a CI system shows.
pub struct Summary<'a>(pub &'a [Outcome]);

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let outcomes = self.0;
        let having = |verdict: Verdict| outcomes.iter().filter(move |it| it.verdict == verdict);
        if outcomes.len() > 1 {
            let mut not_passed = having(Verdict::Fail).chain(having(Verdict::Inconclusive));
            for Outcome { verdict, title, reasons, .. } in not_passed.by_ref().take(MOST_LISTED) {
                let line = format!("{verdict}: {title}: {}", reasons.join("; "));
                writeln!(f, "{}", escape_line(&line))?;
            }
            match not_passed.count() {
                0 => {}
                unlisted => writeln!(f, "and {unlisted} more")?,
            }
        }
        write!(
            f,
            "{} passed, {} failed, {} without a verdict",
            having(Verdict::Pass).count(),
            having(Verdict::Fail).count(),
            having(Verdict::Inconclusive).count()
        )
    }
}
