//! `report`, and the report that `run` writes for each script.

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::json;

use super::{Context, Dir};
use crate::{
    audit::{self, AuditInput},
    console,
    failure::Failure,
    rundir::{self, RunDir},
    scripts::{outcome::Outcome, script::Script},
    spec::Apps,
    web::report::Report,
};

#[derive(Args)]
pub struct Flags {
    #[command(flatten)]
    dir: Dir,
    /// Where to write it [default: DIR/report.html]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    options.create(true).open(path)
}

fn cannot_write(path: &Path, cause: &io::Error) -> String {
    format!("cannot write {}: {cause}", path.display())
}

fn write(path: &Path, report: &Report) -> Result<(), Failure> {
    open(path, File::options().write(true).truncate(true))
        .and_then(|mut file| file.write_all(report.render().as_ref()))
        .map_err(|cause| Failure::no_verdict(cannot_write(path, &cause)))
}

pub(super) fn run(flags: &Flags, context: &Context) -> super::CommandResult {
    let dir = flags.dir.get();
    let (input, testnet, journal) =
        (AuditInput::open(&dir, &context.apps)?, dir.testnet()?, dir.journal()?);
    let path = flags.out.clone().unwrap_or_else(|| dir.join(rundir::REPORT));
    // An audit can take minutes, which a path that cannot be written must not waste.
    open(&path, File::options().append(true))
        .map_err(|it| Failure::input(cannot_write(&path, &it)))?;
    let audit = audit::run(&input);
    // Only the last part, so that a report which is passed around does not carry a whole path.
    let name = dir.0.file_name().map_or("testnet".into(), |name| name.to_string_lossy());
    let (input, testnet, journal) = (Some(&input), &testnet, &journal);
    write(
        &path,
        &Report {
            name: &name,
            testnet,
            journal,
            cluster: Some(&dir.cluster()?),
            input,
            audit: Some(&audit),
            outcome: None,
        },
    )?;
    let document =
        json!({"verdict": audit.verdict, "report": path.to_string_lossy(), "audit": audit});
    context.report(&document, format!("{audit}\nreport: {}", console::shell_word(&path)));
    Ok(audit.verdict)
}

pub(super) fn path_beside(dir: &Path) -> PathBuf {
    dir.with_added_extension("html")
}

/// Writes `DIR.html`, which outlives a directory that is discarded. A report is no part of the
/// verdict, so a failure to write it is only told.
pub(super) fn beside(
    dir: &RunDir,
    script: &Script,
    outcome: &Outcome,
    apps: &Apps,
) -> Option<PathBuf> {
    // What is at the path now, and the report beside it, may be another run's.
    if outcome.reasons.iter().any(|reason| reason.contains(rundir::NO_LONGER_OURS)) {
        return None;
    }
    // A run that failed to start has a report too, with whatever it left.
    let (input, journal) = (AuditInput::open(dir, apps).ok(), dir.journal().unwrap_or_default());
    let cluster = dir.cluster().ok();
    let report = Report {
        cluster: cluster.as_ref(),
        name: &script.name,
        testnet: &script.testnet,
        journal: &journal,
        input: input.as_ref(),
        audit: outcome.audit.as_ref(),
        outcome: Some(outcome),
    };
    let path = path_beside(&dir.0);
    write(&path, &report)
        .map_err(|failure| console::progress(format!("warning: {failure}")))
        .ok()?;
    Some(path)
}
