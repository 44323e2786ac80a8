//! `run`, and what it shares with `explore`: the choice of seeds.

use std::{
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Instant,
};

use amp_nodes::text::escape_line;
use clap::{
    Args,
    builder::{PathBufValueParser, TypedValueParser},
};
use serde_json::json;

use super::{
    Context,
    engine_flags::{PlacementFlags, engine_parser},
    outputs::{self, RUNS},
    signals::Signals,
};
use crate::{
    console,
    engines::{ENGINES, process},
    failure::{Failure, Verdict},
    scripts::{
        engine::EngineKind,
        junit,
        outcome::{Outcome, Summary},
        runner,
        script::Script,
    },
    spec::{Apps, bundled_apps, input::Problem, placement::Placement},
};

/// With `--seeds`: the runs of all scripts together, and the steps in all those runs. Every outcome
/// is held until the end.
pub(super) const MOST_RUNS: usize = 10_000;
pub(super) const MOST_STEPS: usize = 1_000_000;
/// A seed goes into a script, and a TOML integer has 63 bits.
pub(super) const LAST_SEED: u64 = (1 << 63) - 1;

#[derive(Args)]
pub struct Run {
    /// Fault scripts, or the names of bundled ones. All are validated before the first starts
    #[arg(required = true, value_name = "SCRIPT")]
    scripts: Vec<PathBuf>,
    /// Keep each run in a new directory under this one [default: keep only those that do not pass,
    /// under .amp-testnet-runs]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Write JUnit XML here
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(outputs::junit_path))]
    junit: Option<PathBuf>,
    /// Override the scripts' seeds
    #[arg(long)]
    seed: Option<u64>,
    /// Run each script once for each seed of a range, such as 1..20, with both ends included
    #[arg(long, value_parser = parse_seeds, conflicts_with = "seed")]
    seeds: Option<RangeInclusive<u64>>,
    /// What runs the nodes
    #[arg(long, value_parser = engine_parser(ENGINES), default_value = process::KIND.name)]
    engine: &'static EngineKind,
    #[command(flatten)]
    placement: PlacementFlags,
}

/// Reads `7`, `1..1000`, or `1000..`, which goes on to the last seed that there is.
pub(super) fn parse_seeds(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let seed = |text: &str| text.trim().parse::<u64>().ok().filter(|seed| *seed <= LAST_SEED);
    let last = if last.is_empty() { Some(LAST_SEED) } else { seed(last.trim_start_matches('=')) };
    match (seed(first), last) {
        (Some(first), Some(last)) if first <= last => Ok(first..=last),
        (Some(_), Some(_)) => Err("the first seed is above the last".into()),
        _ => Err("expected a seed such as 7, or a range such as 1..1000, below 2^63".into()),
    }
}

/// What to call this program in a command. A user's own has applications that `amp-testnet` lacks.
pub(super) fn program(apps: &Apps) -> String {
    let own = std::env::args_os().next().filter(|_| apps.len() > bundled_apps().len());
    own.map_or_else(|| "amp-testnet".into(), |path| console::shell_word(Path::new(&path)))
}

/// The command that runs the script at `path` again.
pub(super) fn repeat_command(path: &Path, seed: u64, flags: &str, apps: &Apps) -> String {
    format!("{} run {} --seed {seed}{flags}", program(apps), console::shell_word(path))
}

impl Run {
    /// Each script under each seed, with the path that it came from.
    fn load(&self, apps: &Apps) -> Result<Vec<(Script, &Path)>, Failure> {
        let seeds: Vec<Option<u64>> = match self.seeds.clone() {
            Some(seeds) => seeds.take(MOST_RUNS + 1).map(Some).collect(),
            None => vec![self.seed],
        };
        let check_bound = |count: usize, most: usize, what: &str| {
            let cause = format!("--seeds allows at most {most} {what}, over all scripts and seeds");
            let problem = Problem::new(cause).hint("split the range over several commands");
            if self.seeds.is_some() && count > most { Err(problem) } else { Ok(()) }
        };
        check_bound(seeds.len() * self.scripts.len(), MOST_RUNS, "runs")?;
        let (mut scripts, mut steps) = (Vec::<(Script, &Path)>::new(), 0);
        let mut problems: Vec<String> = Vec::new();
        for path in &self.scripts {
            // A seed lays out a random topology, so a script may be valid under only some.
            let read = seeds.iter().try_for_each(|seed| {
                let script = Script::load(path, *seed, apps)?;
                steps += script.steps.len();
                scripts.push((script, path));
                check_bound(steps, MOST_STEPS, "steps")
            });
            problems.extend(read.err().map(|problem| problem.to_string()));
        }
        problems.dedup();
        if problems.is_empty() {
            Ok(scripts)
        } else {
            Err(Failure::Input(problems.join("\nerror: ")))
        }
    }

    fn parent_dir(&self) -> &Path {
        self.dir.as_deref().unwrap_or(Path::new(RUNS))
    }

    fn new_outcome(&self, script: &Script, path: &Path, apps: &Apps) -> Outcome {
        let flags = self.placement.repeat(self.engine, &process::KIND);
        let repeat = repeat_command(path, script.testnet.seed, &flags, apps);
        let mut outcome = Outcome::new(script, self.engine, repeat);
        if self.seeds.is_some() {
            outcome.title += &format!(", seed {}", outcome.seed);
        }
        outcome
    }

    /// Runs one script on a testnet of its own, and writes its report.
    async fn play(
        &self,
        script: &Script,
        path: &Path,
        signals: &mut Signals,
        (apps, placement): (&Apps, &Placement),
    ) -> Result<Outcome, Failure> {
        let (began, mut outcome) = (Instant::now(), self.new_outcome(script, path, apps));
        console::progress(escape_line(match script.description.as_str() {
            "" => format!("running {}", outcome.title),
            text => format!("running {}: {}", outcome.title, text.replace('\n', " ")),
        }));
        let seed = self.seeds.as_ref().map(|_| outcome.seed);
        let dir = outputs::new_dir(self.parent_dir(), &script.name, seed)?;
        let ran = async {
            let engine = (self.engine.create)(&script.testnet, &dir, apps, placement)?;
            let log = |text: &str| console::progress(escape_line(text));
            runner::run(&mut outcome, script, engine, signals.next(), log).await
        };
        if let Err(failure) = ran.await {
            outcome.worsen_verdict(Verdict::Inconclusive, failure);
        }
        outcome.seconds = began.elapsed().as_secs_f64();
        outcome.report = super::report::beside(&dir, script, &outcome, apps);
        if outcome.verdict == Verdict::Pass && self.dir.is_none() {
            dir.discard()?;
        } else {
            outcome.dir = Some(dir.0);
        }
        Ok(outcome)
    }

    /// Returns when it is worth writing again: among thousands of short runs, writing after each
    /// would take longer than they do.
    fn write_junit(&self, outcomes: &[Outcome]) -> Result<Instant, Failure> {
        let began = Instant::now();
        if let Some(path) = &self.junit {
            outputs::write_junit(path, &junit::render(outcomes.iter().map(junit::script_suite))?)?;
        }
        Ok(began + 10 * began.elapsed())
    }
}

pub(super) async fn run(run: &Run, context: &Context) -> super::CommandResult {
    let scripts = run.load(&context.apps)?;
    outputs::check_dir(run.parent_dir())?;
    let not_run = |(script, path): &(Script, &Path)| {
        let mut outcome = run.new_outcome(script, path, &context.apps);
        outcome.worsen_verdict(Verdict::Inconclusive, "the script did not run");
        outcome
    };
    let mut outcomes: Vec<Outcome> = scripts.iter().map(not_run).collect();
    // It is written now and as scripts end, so it is never missing, and never a stale pass.
    let mut junit_due = run.write_junit(&outcomes).map_err(Failure::input)?;

    let named = scripts.iter().flat_map(|(script, _)| &script.releases);
    let placement = run.placement.prepare(run.engine, named).await?;
    let mut signals = Signals::listen()?;
    for (place, (script, path)) in scripts.iter().enumerate() {
        if signals.was_received() {
            break;
        }
        outcomes[place] = run.play(script, path, &mut signals, (&context.apps, &placement)).await?;
        if !context.json {
            console::result(&outcomes[place]);
        }
        if Instant::now() >= junit_due {
            junit_due = run.write_junit(&outcomes)?;
        }
    }
    run.write_junit(&outcomes)?;

    let verdict =
        outcomes.iter().map(|outcome| outcome.verdict).max().unwrap_or(Verdict::Inconclusive);
    context.report(&json!({"verdict": verdict, "scripts": outcomes}), Summary(&outcomes));
    Ok(verdict)
}
