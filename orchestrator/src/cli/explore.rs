//! `explore`.

use std::{
    num::NonZero,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use clap::Args;

use super::{
    Context,
    run::{RUNS, engine_parser, new_dir, repeat_command},
    signals::Signals,
};
use crate::{
    console,
    engines::sim,
    explore::{self, Bound, FailureGroup, Report, Scenario, Search, Trial},
    failure::Failure,
    rundir::RunDir,
    scripts::{engine::EngineKind, outcome::Outcome, runner},
    spec::Apps,
};

#[derive(Args)]
pub struct Explore {
    /// One seed, or a range with both ends included. Each gives one scenario
    #[arg(long, default_value = "1..1000", value_parser = parse_seeds)]
    seeds: RangeInclusive<u64>,
    /// What runs the nodes
    #[arg(long, value_parser = engine_parser(), default_value = sim::KIND.name)]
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
}

/// A seed goes into a script, and a TOML integer has 63 bits.
fn parse_seeds(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let seed = |text: &str| text.trim().parse::<u64>().ok().filter(|seed| *seed < 1 << 63);
    match (seed(first), seed(last.trim_start_matches('='))) {
        (Some(first), Some(last)) if first <= last => Ok(first..=last),
        (Some(_), Some(_)) => Err("the first seed is above the last".into()),
        _ => Err("expected a seed such as 7, or a range such as 1..1000, below 2^63".into()),
    }
}

/// Shows how far the search is: live on a terminal, and otherwise as a line now and then.
struct Progress {
    total: u64,
    is_live: bool,
    shown: Instant,
}

impl Progress {
    fn show(&mut self, report: &Report) {
        if self.shown.elapsed() >= Duration::from_millis(if self.is_live { 100 } else { 10_000 }) {
            let percent = report.scenarios as f64 * 100.0 / self.total as f64;
            let line = format!("{percent:3.0}%  {}", report.headline());
            if self.is_live {
                console::live(&line)
            } else {
                console::progress(line)
            }
            self.shown = Instant::now();
        }
    }
}

/// Never writes over a file that says something else: it may be a script that someone has edited.
fn write_script(out: &Path, name: &str, text: &str) -> Result<PathBuf, Failure> {
    let mut path = out.join(format!("{name}.toml"));
    let mut number: u64 = 1;
    while path.exists() && !std::fs::read_to_string(&path).is_ok_and(|old| old == text) {
        number += 1;
        path = out.join(format!("{name}-{number}.toml"));
    }
    let written = std::fs::create_dir_all(out).and_then(|()| std::fs::write(&path, text));
    written.map_err(|cause| {
        Failure::no_verdict(format!("cannot write {}: {cause}", path.display()))
    })?;
    Ok(path)
}

/// The run directory is kept, and returned, unless the scenario passes.
async fn try_on_engine(
    kind: &'static EngineKind,
    scenario: &mut Scenario,
    out: &Path,
    signals: &mut Signals,
    apps: &Apps,
) -> Result<(Trial, Option<RunDir>), Failure> {
    loop {
        let script = scenario.script(apps)?;
        let mut outcome = Outcome::new(&script, kind, String::new());
        let dir = new_dir(out, &script.name)?;
        let engine = (kind.create)(&script.testnet, &dir, apps)?;
        let controller = runner::run(&mut outcome, &script, engine, signals.next(), |_| {}).await?;
        let trial = Trial::new(&script, &outcome, &controller);
        if signals.was_received() || trial.finding.is_none() && trial.inconclusive_reason.is_none()
        {
            dir.discard()?;
            return Ok((trial, None));
        }
        // A crash point that the simulated node got to may be out of reach with real timing.
        if !trial.missed_crash().is_some_and(|step| scenario.crash_at_once(step, apps)) {
            return Ok((trial, Some(dir)));
        }
        dir.discard()?;
    }
}

/// Returns, for each entry of `report.found`, the scenario that was first to fail so.
async fn search(
    explore: &Explore,
    report: &mut Report,
    signals: &mut Signals,
    apps: &Apps,
) -> Result<Vec<Scenario>, Failure> {
    let Explore { seeds, engine, out, bound, .. } = explore;
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let jobs = explore.jobs.map_or(cores, usize::from);
    let mut threads =
        (**engine == sim::KIND).then(|| Search::start(seeds.clone(), jobs, *bound, apps));
    let (began, total) = (Instant::now(), seeds.end() - seeds.start() + 1);
    let mut progress =
        Progress { total, is_live: console::terminal_rows().is_some(), shown: began };
    let (mut firsts, mut simulating): (Vec<Scenario>, Duration) = Default::default();
    for seed in seeds.clone() {
        let (scenario, trial, dir) = match &mut threads {
            Some(threads) => tokio::select! {
                tried = threads.next() => tried.map(|(scenario, trial)| (scenario, trial, None))?,
                () = signals.next() => break,
            },
            None => {
                let start = Instant::now();
                let (mut scenario, _) = explore::try_seed(seed, *bound, apps).await?;
                simulating += start.elapsed();
                let (trial, dir) = try_on_engine(engine, &mut scenario, out, signals, apps).await?;
                (scenario, trial, dir)
            }
        };
        if signals.was_received() {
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
    report.was_interrupted = signals.was_received();
    Ok(firsts)
}

/// Writes the script of a failure: shrunk if the simulator has the failure too, and whole if not.
async fn write_failure_script(
    found: &mut FailureGroup,
    mut scenario: Scenario,
    explore: &Explore,
    signals: &mut Signals,
    apps: &Apps,
) -> Result<(), Failure> {
    let (seed, mut engine) = (scenario.seed, explore.engine);
    let simulated =
        if explore.no_shrink { None } else { Trial::simulate(&scenario, apps).await?.finding };
    if let Some(finding) = simulated.filter(|it| it.kind == found.kind && !signals.was_received()) {
        console::progress(format!("shrinking seed {seed}"));
        tokio::select! {
            (smaller, finding) = explore::shrink(scenario.clone(), finding, apps) => {
                (scenario, found.message, engine) = (smaller, finding.message, &sim::KIND);
            }
            () = signals.next() => {}
        }
    }
    let summary = found.message.replace('\n', "; ");
    let text = scenario.to_toml(&format!("From seed {seed}, {}: {summary}", found.kind));
    let path = write_script(&explore.out, &format!("{}-{seed}", found.kind), &text)?;
    found.steps = scenario.steps.len();
    found.repeat = Some(repeat_command(&path, scenario.seed, engine));
    found.script = Some(path);
    Ok(())
}

pub(super) async fn run(explore: &Explore, context: &Context) -> super::CommandResult {
    let (out, was_there) = (&explore.out, explore.out.exists());
    // Better to learn now that it cannot be used, than after the search.
    std::fs::create_dir_all(out)
        .map_err(|cause| Failure::input(format!("cannot use {}: {cause}", out.display())))?;
    let (mut report, mut signals) =
        (Report::new(explore.engine, explore.bound), Signals::listen()?);
    let firsts = search(explore, &mut report, &mut signals, &context.apps).await?;
    for (found, scenario) in report.found.iter_mut().zip(firsts) {
        write_failure_script(found, scenario, explore, &mut signals, &context.apps).await?;
    }
    if !was_there {
        // This fails, as it should, if anything was written.
        let _ = std::fs::remove_dir(out);
    }
    report.conclude();
    context.report(&report, &report);
    Ok(report.verdict)
}
