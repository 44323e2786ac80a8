//! `run`, and what it shares with `explore`: the choice of an engine, and where runs are kept.

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use clap::{
    Args,
    builder::{PossibleValue, PossibleValuesParser, TypedValueParser},
};
use serde_json::json;

use super::{Context, signals::Signals};
use crate::{
    console,
    engines::{ENGINES, process},
    failure::{Failure, Verdict},
    rundir::RunDir,
    scripts::{engine::EngineKind, junit, outcome::Outcome, runner, script::Script},
};

/// Where scripts run if no directory is given.
pub(super) const RUNS: &str = ".amp-testnet-runs";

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
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Override the scripts' seeds
    #[arg(long)]
    seed: Option<u64>,
    /// What runs the nodes
    #[arg(long, value_parser = engine_parser(), default_value = process::KIND.name)]
    engine: &'static EngineKind,
}

/// Reads the name of an engine.
pub(super) fn engine_parser() -> impl TypedValueParser<Value = &'static EngineKind> {
    let names = ENGINES.iter().map(|kind| PossibleValue::new(kind.name).help(kind.about));
    PossibleValuesParser::new(names)
        .try_map(|name| ENGINES.iter().find(|kind| kind.name == name).ok_or("no such engine"))
}

/// The command that runs the script at `path` again.
pub(super) fn repeat_command(path: &Path, seed: u64, engine: &EngineKind) -> String {
    let command = format!("amp-testnet run {} --seed {seed}", console::shell_word(path));
    if *engine == process::KIND { command } else { format!("{command} --engine {}", engine.name) }
}

/// Makes a directory of its own for a run, so that no earlier run is written over.
pub(super) fn new_dir(parent: &Path, name: &str) -> Result<RunDir, Failure> {
    let safe = |letter: char| if letter.is_alphanumeric() || letter == '-' { letter } else { '_' };
    let name: String = name.chars().take(48).map(safe).collect();
    let fail = |cause: std::io::Error| {
        Failure::no_verdict(format!("cannot use {}: {cause}", parent.display()))
    };
    let mut number: u64 = 1;
    loop {
        let path = parent.join(if number == 1 { name.clone() } else { format!("{name}-{number}") });
        amp_nodes::store::disk::directory::create(parent).map_err(fail)?;
        // A run that passed has left only its report.
        if super::report::path_beside(&path).exists() {
            number += 1;
            continue;
        }
        match std::fs::create_dir(&path) {
            Ok(()) => return Ok(RunDir(path)),
            Err(cause) if cause.kind() == std::io::ErrorKind::AlreadyExists => number += 1,
            Err(cause) => return Err(fail(cause)),
        }
    }
}

pub(super) async fn run(run: &Run, context: &Context) -> super::CommandResult {
    let loaded: Vec<Result<Script, _>> =
        run.scripts.iter().map(|path| Script::load(path, run.seed, &context.apps)).collect();
    let problems: Vec<String> =
        loaded.iter().filter_map(|it| it.as_ref().err()).map(ToString::to_string).collect();
    if !problems.is_empty() {
        return Err(Failure::Input(problems.join("\nerror: ")));
    }
    let scripts: Vec<Script> = loaded.into_iter().flatten().collect();
    let new_outcome = |(script, path): (&Script, &PathBuf)| {
        let mut outcome =
            Outcome::new(script, run.engine, repeat_command(path, script.testnet.seed, run.engine));
        outcome.worsen_verdict(Verdict::Inconclusive, "the script did not run");
        outcome
    };
    let mut outcomes: Vec<Outcome> = scripts.iter().zip(&run.scripts).map(new_outcome).collect();
    // It is written now and after each script, so it is never missing, and never a stale pass.
    write_junit(run, &outcomes).map_err(Failure::input)?;

    let mut signals = Signals::listen()?;
    for (place, script) in scripts.iter().enumerate() {
        if signals.was_received() {
            break;
        }
        let (began, mut outcome) =
            (Instant::now(), Outcome::new(script, run.engine, outcomes[place].repeat.clone()));
        console::progress(match script.description.as_str() {
            "" => format!("running {}", script.name),
            text => format!("running {}: {}", script.name, text.replace('\n', " ")),
        });
        let dir = new_dir(run.dir.as_deref().unwrap_or(Path::new(RUNS)), &script.name)?;
        let ran = async {
            let engine = (run.engine.create)(&script.testnet, &dir, &context.apps)?;
            let log = |text: &str| console::progress(text);
            runner::run(&mut outcome, script, engine, signals.next(), log).await
        };
        if let Err(failure) = ran.await {
            outcome.worsen_verdict(Verdict::Inconclusive, failure);
        }
        outcome.seconds = began.elapsed().as_secs_f64();
        outcome.report = super::report::beside(&dir, script, &outcome, &context.apps);
        if outcome.verdict == Verdict::Pass && run.dir.is_none() {
            dir.discard()?;
        } else {
            outcome.dir = Some(dir.0);
        }
        if !context.json {
            console::result(&outcome);
        }
        outcomes[place] = outcome;
        write_junit(run, &outcomes)?;
    }
    // This fails, as it should, if it holds a run or a report.
    let _ = std::fs::remove_dir(RUNS);

    let verdict =
        outcomes.iter().map(|outcome| outcome.verdict).max().unwrap_or(Verdict::Inconclusive);
    let count =
        |verdict: Verdict| outcomes.iter().filter(|outcome| outcome.verdict == verdict).count();
    let text = format!(
        "{} passed, {} failed, {} without a verdict",
        count(Verdict::Pass),
        count(Verdict::Fail),
        count(Verdict::Inconclusive)
    );
    context.report(&json!({"verdict": verdict, "scripts": outcomes}), text);
    Ok(verdict)
}

fn write_junit(run: &Run, outcomes: &[Outcome]) -> Result<(), Failure> {
    let Some(path) = &run.junit else { return Ok(()) };
    let xml = junit::render(outcomes)?;
    let written = path
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, xml));
    written
        .map_err(|cause| Failure::no_verdict(format!("cannot write {}: {cause}", path.display())))
}
