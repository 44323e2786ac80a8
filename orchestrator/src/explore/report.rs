//! What a search did and found, as JSON and as text.

use std::{collections::BTreeMap, fmt, path::PathBuf};

use serde::Serialize;

use super::{Bound, Trial, coverage::COVERAGE_MARKS};
use crate::{console, failure::Verdict, scripts::engine::EngineKind};

/// Seeds that are listed, of those that failed in one way and of those without a verdict.
const LISTED: usize = 20;

#[derive(Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub engine: &'static EngineKind,
    pub bound: Bound,
    pub scenarios: u64,
    pub failures: u64,
    /// Scenarios that did not fail, and could not be played or judged to their end.
    pub inconclusive: u64,
    pub was_interrupted: bool,
    pub heights: u64,
    /// The time of the search, without shrinking.
    pub seconds: f64,
    pub scenarios_per_minute: f64,
    /// With the process engine: how fast one thread simulated the same scenarios.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulated_per_minute: Option<f64>,
    pub reached: BTreeMap<&'static str, Coverage>,
    /// One for each way in which scenarios failed.
    pub found: Vec<FailureGroup>,
    pub doubts: Vec<InconclusiveSeed>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Coverage {
    pub scenarios: u64,
    pub times: u64,
}

#[derive(Serialize)]
pub struct FailureGroup {
    pub kind: String,
    pub failures: u64,
    /// The first seeds that failed so. The rest is about the very first.
    pub seeds: Vec<u64>,
    pub message: String,
    pub original_steps: usize,
    pub steps: usize,
    pub script: Option<PathBuf>,
    pub repeat: Option<String>,
    /// With the process engine: the run directory.
    pub dir: Option<PathBuf>,
}

#[derive(Serialize)]
pub struct InconclusiveSeed {
    pub seed: u64,
    pub reason: String,
}

impl Report {
    pub fn new(engine: &'static EngineKind, bound: Bound) -> Self {
        Self {
            verdict: Verdict::Inconclusive,
            engine,
            bound,
            scenarios: 0,
            failures: 0,
            inconclusive: 0,
            was_interrupted: false,
            heights: 0,
            seconds: 0.0,
            scenarios_per_minute: 0.0,
            simulated_per_minute: None,
            reached: COVERAGE_MARKS.iter().map(|(name, _)| (*name, Coverage::default())).collect(),
            found: Vec::new(),
            doubts: Vec::new(),
        }
    }

    /// Counts a trial. Returns its entry in `found` if it is the first to fail in its way.
    pub fn add(&mut self, seed: u64, steps: usize, trial: &Trial) -> Option<&mut FailureGroup> {
        self.scenarios += 1;
        self.heights += trial.heights;
        for ((name, _), times) in COVERAGE_MARKS.iter().zip(&trial.coverage) {
            let coverage = self.reached.entry(name).or_default();
            coverage.scenarios += u64::from(*times > 0);
            coverage.times += times;
        }
        let Some(finding) = &trial.finding else {
            self.inconclusive += u64::from(trial.inconclusive_reason.is_some());
            let reason = trial.inconclusive_reason.clone().filter(|_| self.doubts.len() < LISTED);
            self.doubts.extend(reason.map(|reason| InconclusiveSeed { seed, reason }));
            return None;
        };
        self.failures += 1;
        if let Some(known) = self.found.iter_mut().find(|it| it.kind == finding.kind) {
            known.failures += 1;
            known.seeds.extend((known.seeds.len() < LISTED).then_some(seed));
            return None;
        }
        Some(self.found.push_mut(FailureGroup {
            kind: finding.kind.clone(),
            failures: 1,
            seeds: vec![seed],
            message: finding.message.clone(),
            original_steps: steps,
            steps,
            script: None,
            repeat: None,
            dir: None,
        }))
    }

    pub fn clock(&mut self, seconds: f64) {
        self.seconds = seconds;
        self.scenarios_per_minute = self.scenarios as f64 * 60.0 / seconds.max(1e-9);
    }

    /// A search passes only if every scenario that was asked for was judged, and none failed.
    pub fn conclude(&mut self) {
        self.verdict = match (self.failures, self.inconclusive, self.was_interrupted) {
            (1.., ..) => Verdict::Fail,
            (0, 0, false) => Verdict::Pass,
            _ => Verdict::Inconclusive,
        };
    }

    pub fn headline(&self) -> String {
        let Self { scenarios, failures, inconclusive, seconds, scenarios_per_minute, .. } = self;
        format!(
            "{scenarios} scenarios, {failures} failed, {inconclusive} without a verdict \
             ({seconds:.1}s, {scenarios_per_minute:.0} a minute)"
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |(name, _): &(&str, _)| {
            let Coverage { scenarios, times } = self.reached[name];
            vec![name.replace('_', " "), scenarios.to_string(), times.to_string()]
        };
        let header: Vec<String> = ["reached", "scenarios", "times"].map(String::from).into();
        let rows: Vec<Vec<String>> =
            [header].into_iter().chain(COVERAGE_MARKS.iter().map(row)).collect();
        writeln!(f, "{}\n{} heights were audited", console::table(&rows), self.heights)?;
        for found in &self.found {
            let FailureGroup { kind, failures, original_steps, steps, .. } = found;
            writeln!(
                f,
                "FAIL {kind}, in {failures} of the scenarios; seeds {}",
                console::list(&found.seeds)
            )?;
            found.message.lines().try_for_each(|line| writeln!(f, "  {line}"))?;
            if let Some(repeat) = &found.repeat {
                writeln!(f, "  steps: {steps}, from {original_steps}\n  repeat with: {repeat}")?;
            }
            found.dir.iter().try_for_each(|dir| writeln!(f, "  kept in {}", dir.display()))?;
        }
        for InconclusiveSeed { seed, reason } in &self.doubts {
            writeln!(f, "no verdict on seed {seed}: {reason}")?;
        }
        if let Some(rate) = self.simulated_per_minute {
            let ratio = rate / self.scenarios_per_minute.max(1e-9);
            writeln!(
                f,
                "one thread simulated the same scenarios at {rate:.0} a minute, {ratio:.0} times as fast"
            )?;
        }
        if self.was_interrupted {
            writeln!(f, "the search was interrupted")?;
        }
        write!(f, "{}: {}", self.verdict.to_string().to_uppercase(), self.headline())
    }
}
