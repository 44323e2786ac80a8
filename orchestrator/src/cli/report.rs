//! `report`, and the report that `run` writes for each script.

use std::path::{Path, PathBuf};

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

fn write(path: &Path, report: &Report) -> Result<(), Failure> {
    let written = path
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, report.render()));
    written
        .map_err(|cause| Failure::no_verdict(format!("cannot write {}: {cause}", path.display())))
}

pub(super) fn run(flags: &Flags, context: &Context) -> super::CommandResult {
    let dir = flags.dir.get();
    let (input, testnet, journal) =
        (AuditInput::open(&dir, &context.apps)?, dir.testnet()?, dir.journal()?);
    let (audit, path) =
        (audit::run(&input), flags.out.clone().unwrap_or_else(|| dir.join(rundir::REPORT)));
    // Only the last part, so that a report which is passed around does not carry a whole path.
    let name = dir.0.file_name().map_or("testnet".into(), |name| name.to_string_lossy());
    let (input, testnet, journal) = (Some(&input), &testnet, &journal);
    write(
        &path,
        &Report { name: &name, testnet, journal, input, audit: Some(&audit), outcome: None },
    )?;
    let document =
        json!({"verdict": audit.verdict, "report": path.to_string_lossy(), "audit": audit});
    context.report(&document, format!("{audit}\nreport: {}", path.display()));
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
    // A run that failed to start has a report too, with whatever it left.
    let (input, journal) = (AuditInput::open(dir, apps).ok(), dir.journal().unwrap_or_default());
    let report = Report {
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
