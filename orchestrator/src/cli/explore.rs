//! `explore`.

use std::{
    num::NonZero,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use clap::{
    Args,
    builder::{PathBufValueParser, TypedValueParser},
};
use serde_json::json;

use super::{
    Context,
    engine_flags::{PlacementFlags, engine_parser},
    outputs::{self, RUNS, new_dir, write_script},
    run::{LAST_SEED, parse_seeds, program, repeat_command},
    signals::Signals,
};
use crate::{
    console,
    engines::{ENGINES, process, sim},
    explore::{self, Bound, FailureGroup, HeldTestnet, Report, Scenario, Search, Space, Trial},
    failure::Failure,
    rundir::RunDir,
    scripts::{engine::EngineKind, junit, outcome::Outcome, runner},
    spec::{Apps, input::Document, placement::Placement},
};

const DEFAULT_SEEDS: RangeInclusive<u64> = 1..=1000;
/// After a search with a `--duration`, shrinking has as long again, and at least this.
const LEAST_SHRINK_TIME: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Explore {
    /// One seed, or a range with both ends included. Each gives one scenario [default: 1..1000, or
    /// with --duration, from 1 on]
    #[arg(long, value_parser = parse_seeds)]
    seeds: Option<RangeInclusive<u64>>,
    /// Stop searching after this long, such as 10m, even if there are seeds left
    #[arg(long)]
    duration: Option<String>,
    /// A testnet file, or the name of a bundled one. Every scenario has its settings and its
    /// application, and only the faults and the load are drawn
    #[arg(long, value_name = "TESTNET")]
    config: Option<PathBuf>,
    /// Write JUnit XML here
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(outputs::junit_path))]
    junit: Option<PathBuf>,
    /// What runs the nodes
    #[arg(long, value_parser = engine_parser(ENGINES), default_value = sim::KIND.name)]
    engine: &'static EngineKind,
    /// Where the scripts of failures go
    #[arg(long, value_name = "DIR", default_value = RUNS)]
    out: PathBuf,
    /// The inclusion bound that scenarios are held to
    #[arg(long, value_enum, default_value_t = Bound::Exact)]
    bound: Bound,
    /// Stop at the first seed that fails
    #[arg(long)]
    fail_fast: bool,
    /// Threads that simulate [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Also write every scenario into --out as a script, whether or not it fails
    #[arg(long)]
    keep: bool,
    /// Write a failing scenario whole, which is quicker than cutting it down
    #[arg(long)]
    no_shrink: bool,
    #[command(flatten)]
    placement: PlacementFlags,
}

impl Explore {
    fn duration(&self) -> Result<Option<Duration>, Failure> {
        let flags = Document::from_json(json!({"duration": self.duration}));
        match flags.root().optional("duration")? {
            Some(Duration::ZERO) => Err(Failure::input("--duration must be more than 0")),
            duration => Ok(duration),
        }
    }

    fn seeds(&self) -> RangeInclusive<u64> {
        let default = if self.duration.is_some() { 1..=LAST_SEED } else { DEFAULT_SEEDS };
        self.seeds.clone().unwrap_or(default)
    }

    /// The command that tries a seed again, without that seed.
    fn repeat_command(&self, apps: &Apps) -> String {
        let mut words: Vec<String> = vec![program(apps), "explore".into()];
        words.extend(self.config.iter().map(|it| format!("--config {}", console::shell_word(it))));
        words.extend((self.bound == Bound::Paper).then(|| "--bound paper".into()));
        words.join(" ") + &self.placement.repeat(self.engine, &sim::KIND) + " --seeds"
    }

    fn write_junit(&self, report: &Report) -> Result<(), Failure> {
        let Some(path) = &self.junit else { return Ok(()) };
        outputs::write_junit(path, &junit::render([explore::junit_suite(report)])?)
    }
}

/// What ends work early: a signal, or the time.
struct Stop {
    signals: Signals,
    deadline: Option<Instant>,
    is_out_of_time: bool,
}

impl Stop {
    fn allow(&mut self, time: Option<Duration>) {
        (self.deadline, self.is_out_of_time) = (time.map(|it| Instant::now() + it), false);
    }

    async fn wait(&mut self) {
        let deadline = self.deadline.unwrap_or_else(Instant::now);
        tokio::select! {
            () = self.signals.next() => {}
            () = tokio::time::sleep_until(deadline.into()), if self.deadline.is_some() => {
                self.is_out_of_time = true;
            }
        }
    }

    /// Whether it has been waited for, and come.
    fn has_come(&self) -> bool {
        self.signals.was_received() || self.is_out_of_time
    }
}

/// Shows how far the search is: live on a terminal, and otherwise as a line now and then.
struct Progress {
    total: u64,
    duration: Option<Duration>,
    is_live: bool,
    began: Instant,
    shown: Instant,
}

impl Progress {
    fn show(&mut self, report: &Report) {
        if self.shown.elapsed() >= Duration::from_millis(if self.is_live { 100 } else { 10_000 }) {
            let of_time = self.duration.map_or(0.0, |it| self.began.elapsed().div_duration_f64(it));
            let share = of_time.clamp(report.scenarios as f64 / self.total as f64, 1.0);
            let line = format!("{:3.0}%  {}", 100.0 * share, report.headline());
            if self.is_live {
                console::live(&line)
            } else {
                console::progress(line)
            }
            self.shown = Instant::now();
        }
    }
}

/// The run directory is kept, and returned, unless the scenario passes.
async fn try_on_engine(
    (kind, placement): (&'static EngineKind, &Placement),
    scenario: &mut Scenario,
    out: &Path,
    stop: &mut Stop,
    apps: &Apps,
) -> Result<(Trial, Option<RunDir>), Failure> {
    loop {
        let script = scenario.script(apps)?;
        let mut outcome = Outcome::new(&script, kind, String::new());
        let dir = new_dir(out, &script.name, None)?;
        let engine = (kind.create)(&script.testnet, &dir, apps, placement)?;
        let controller = runner::run(&mut outcome, &script, engine, stop.wait(), |_| {}).await?;
        // What has kept these nodes from starting would keep those of every other scenario too.
        if !controller.has_started_any() && !stop.has_come() {
            return Err(Failure::NoVerdict(outcome.reasons.join("; ")));
        }
        let trial = Trial::new(&script, &outcome, &controller);
        if stop.has_come() || trial.finding.is_none() && trial.inconclusive_reason.is_none() {
            dir.discard()?;
            return Ok((trial, None));
        }
        // A crash point that the simulated node got to may be out of reach with real timing.
        if !trial.amend_missed_crash(scenario, apps) {
            return Ok((trial, Some(dir)));
        }
        dir.discard()?;
    }
}

/// Returns, for each entry of `report.found`, the scenario that was first to fail so.
async fn search(
    explore: &Explore,
    (space, placement): (&Space, &Placement),
    report: &mut Report,
    stop: &mut Stop,
) -> Result<Vec<Scenario>, Failure> {
    let (Explore { engine, out, .. }, seeds) = (explore, explore.seeds());
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let jobs = explore.jobs.map_or(cores, usize::from);
    let mut threads = (**engine == sim::KIND).then(|| Search::start(seeds.clone(), jobs, space));
    let (began, total, duration) =
        (Instant::now(), seeds.end() - seeds.start() + 1, explore.duration()?);
    let is_live = console::terminal_rows().is_some();
    let mut progress = Progress { total, duration, is_live, began, shown: began };
    let (mut firsts, mut simulating): (Vec<Scenario>, Duration) = Default::default();
    stop.allow(duration);
    for seed in seeds {
        let start = Instant::now();
        let simulated = async {
            match &mut threads {
                Some(threads) => threads.next().await,
                None => space.try_seed(seed).await,
            }
        };
        let (mut scenario, trial) = tokio::select! {
            biased;
            () = stop.wait() => break,
            tried = simulated => tried?,
        };
        let (trial, dir) = match threads {
            Some(_) => (trial, None),
            None => {
                simulating += start.elapsed();
                try_on_engine((engine, placement), &mut scenario, out, stop, &space.apps).await?
            }
        };
        // A scenario that was cut short has shown nothing, and does not count as run.
        if stop.has_come() {
            break;
        }
        if explore.keep {
            let text = scenario.to_toml(&format!("The scenario of seed {seed}."));
            write_script(out, &format!("seed-{seed}"), &text)?;
        }
        if let Some(found) = report.add(seed, scenario.steps.len(), &trial) {
            console::progress(format!("seed {seed} fails: {}", found.kind));
            found.dir = dir.map(|dir| dir.0);
            firsts.push(scenario);
        }
        report.clock((began.elapsed() - simulating).as_secs_f64());
        if threads.is_none() {
            report.simulated_per_minute =
                Some(report.scenarios as f64 * 60.0 / simulating.as_secs_f64());
        }
        progress.show(report);
        if explore.fail_fast && report.failures > 0 {
            break;
        }
    }
    report.clock((began.elapsed() - simulating).as_secs_f64());
    report.was_interrupted = stop.signals.was_received();
    report.ran_out_of_time = stop.is_out_of_time;
    Ok(firsts)
}

/// Writes the script of a failure: shrunk if the simulator has the failure too, and whole if not.
async fn write_failure_script(
    found: &mut FailureGroup,
    mut scenario: Scenario,
    explore: &Explore,
    stop: &mut Stop,
    apps: &Apps,
) -> Result<(), Failure> {
    let (seed, mut flags) =
        (scenario.seed, explore.placement.repeat(explore.engine, &process::KIND));
    // What the simulator makes of another release's failure is no guide.
    let has_other_release = scenario.script(apps)?.releases.iter().any(|it| !it.is_this());
    let is_whole = explore.no_shrink || stop.has_come() || has_other_release;
    let simulated = if is_whole { None } else { Trial::simulate(&scenario, apps).await?.finding };
    if let Some(mut finding) = simulated.filter(|it| it.kind == found.kind) {
        console::progress(format!("shrinking seed {seed}"));
        tokio::select! {
            () = explore::shrink(&mut scenario, &mut finding, apps) => {}
            () = stop.wait() => {}
        }
        (found.message, flags) = (finding.message, format!(" --engine {}", sim::KIND.name));
    }
    let summary = found.message.replace('\n', "; ");
    let text = scenario.to_toml(&format!("From seed {seed}, {}: {summary}", found.kind));
    let path = write_script(&explore.out, &format!("{}-{seed}", found.kind), &text)?;
    found.steps = scenario.steps.len();
    found.repeat = Some(repeat_command(&path, scenario.run_seed(), &flags, apps));
    found.script = Some(path);
    Ok(())
}

pub(super) async fn run(explore: &Explore, context: &Context) -> super::CommandResult {
    let (apps, duration) = (&context.apps, explore.duration()?);
    let held = explore.config.as_deref().map(|path| HeldTestnet::load(path, apps)).transpose()?;
    let space = Space { bound: explore.bound, held, apps: apps.clone() };
    let config = explore.config.as_ref().map(|path| path.display().to_string());
    let mut report =
        Report::new(explore.engine, explore.bound, config, explore.repeat_command(apps));
    // Better to learn now that these cannot be written, than after the search. And if it is killed,
    // the JUnit file is neither missing nor a stale pass.
    outputs::check_dir(&explore.out)?;
    explore.write_junit(&report).map_err(Failure::input)?;

    let named = space.held.iter().flat_map(|held| &held.testnet.release);
    let placement = explore.placement.prepare(explore.engine, named).await?;
    let mut stop = Stop { signals: Signals::listen()?, deadline: None, is_out_of_time: false };
    let firsts = search(explore, (&space, &placement), &mut report, &mut stop).await?;
    report.conclude();
    explore.write_junit(&report)?;
    stop.allow(duration.map(|it| it.max(LEAST_SHRINK_TIME)));
    for (found, scenario) in report.found.iter_mut().zip(firsts) {
        write_failure_script(found, scenario, explore, &mut stop, apps).await?;
    }
    explore.write_junit(&report)?;
    context.report(&report, &report);
    Ok(report.verdict)
}
