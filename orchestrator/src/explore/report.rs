//! What a search did and found, as JSON and as text.

use std::{collections::BTreeMap, fmt, path::PathBuf};

use amp_nodes::text::escape_line;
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
    /// The testnet that was held, as the user named it.
    pub config: Option<String>,
    /// Every seed from the first to the last ran.
    pub seeds: Option<SeedRange>,
    pub scenarios: u64,
    pub failures: u64,
    /// Scenarios that did not fail, and could not be played or judged to their end.
    pub inconclusive: u64,
    pub was_interrupted: bool,
    pub ran_out_of_time: bool,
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
    /// The command that tries a seed again, without that seed.
    #[serde(skip)]
    repeat_prefix: String,
}

#[derive(Clone, Copy, Serialize)]
pub struct SeedRange {
    pub first: u64,
    pub last: u64,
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
    pub repeat: String,
}

impl FailureGroup {
    /// What is known of the failure, a line at a time.
    pub fn details(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.message.lines().map(String::from).collect();
        if let Some(repeat) = &self.repeat {
            lines.push(format!("steps: {}, from {}", self.steps, self.original_steps));
            lines.push(format!("repeat with: {repeat}"));
        }
        lines.extend(self.dir.iter().map(|dir| format!("kept in {}", dir.display())));
        lines
    }

    pub fn headline(&self) -> String {
        let (kind, failures, seeds) = (&self.kind, self.failures, console::list(&self.seeds));
        format!("{kind}, in {failures} of the scenarios; seeds {seeds}")
    }
}

impl Report {
    pub fn new(
        engine: &'static EngineKind,
        bound: Bound,
        config: Option<String>,
        repeat_prefix: String,
    ) -> Self {
        Self {
            verdict: Verdict::Inconclusive,
            engine,
            bound,
            config,
            seeds: None,
            scenarios: 0,
            failures: 0,
            inconclusive: 0,
            was_interrupted: false,
            ran_out_of_time: false,
            heights: 0,
            seconds: 0.0,
            scenarios_per_minute: 0.0,
            simulated_per_minute: None,
            reached: COVERAGE_MARKS.iter().map(|(name, _)| (*name, Coverage::default())).collect(),
            found: Vec::new(),
            doubts: Vec::new(),
            repeat_prefix,
        }
    }

    /// Counts a trial. Returns its entry in `found` if it is the first to fail in its way.
    pub fn add(&mut self, seed: u64, steps: usize, trial: &Trial) -> Option<&mut FailureGroup> {
        self.seeds = Some(SeedRange { first: self.seeds.map_or(seed, |it| it.first), last: seed });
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
            let repeat = format!("{} {seed}", self.repeat_prefix);
            self.doubts.extend(reason.map(|reason| InconclusiveSeed { seed, reason, repeat }));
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

    /// A search passes only if every scenario that was asked for, or that there was time for, was
    /// judged, and none failed. One that had time for none has shown nothing.
    pub fn conclude(&mut self) {
        self.verdict = match (self.failures, self.inconclusive, self.was_interrupted) {
            (1.., ..) => Verdict::Fail,
            (0, 0, false) if self.scenarios > 0 => Verdict::Pass,
            _ => Verdict::Inconclusive,
        };
    }

    /// Which seeds ran, and why no more did.
    pub fn extent(&self) -> String {
        let seeds = match self.seeds {
            Some(SeedRange { first, last }) if first < last => format!("seeds {first}..{last} ran"),
            Some(SeedRange { first, .. }) => format!("seed {first} ran"),
            None => "no seed ran".into(),
        };
        let testnet = self.config.as_ref().map(|it| format!(" on {}", escape_line(it)));
        let end = match (self.was_interrupted, self.ran_out_of_time) {
            (true, _) => " before the search was interrupted",
            (_, true) => " before the time was up",
            _ => "",
        };
        seeds + &testnet.unwrap_or_default() + end
    }

    pub fn headline(&self) -> String {
        let Self { scenarios, failures, inconclusive, seconds, scenarios_per_minute, .. } = self;
        let plural = if *scenarios == 1 { "" } else { "s" };
        format!(
            "{scenarios} scenario{plural}, {failures} failed, {inconclusive} without a verdict \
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
        let heights = if self.heights == 1 { "height was" } else { "heights were" };
        writeln!(f, "{}\n{} {heights} audited", console::table(&rows), self.heights)?;
        for found in &self.found {
            writeln!(f, "FAIL {}", found.headline())?;
            found.details().iter().try_for_each(|line| writeln!(f, "  {}", escape_line(line)))?;
        }
        for InconclusiveSeed { seed, reason, repeat } in &self.doubts {
            writeln!(f, "no verdict on seed {seed}: {}", escape_line(reason))?;
            writeln!(f, "  repeat with: {repeat}")?;
        }
        if let Some(rate) = self.simulated_per_minute {
            let ratio = rate / self.scenarios_per_minute.max(1e-9);
            writeln!(
                f,
                "one thread simulated the same scenarios at {rate:.0} a minute, {ratio:.0} times as fast"
            )?;
        }
        writeln!(f, "{}", self.extent())?;
        write!(f, "{}: {}", self.verdict.to_string().to_uppercase(), self.headline())
    }
}
