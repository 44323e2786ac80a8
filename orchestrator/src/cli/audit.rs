//! `audit`.

use super::{CommandResult, Context};
use crate::{
    audit::{self, Audit, AuditInput},
    rundir::RunDir,
};

pub(super) fn run(dir: &RunDir, context: &Context) -> CommandResult {
    report(&audit::run(&AuditInput::open(dir, &context.apps)?), context)
}

fn report(audit: &Audit, context: &Context) -> CommandResult {
    context.report(audit, audit);
    Ok(audit.verdict)
}

pub(super) async fn in_background(dir: &RunDir, context: &Context) -> CommandResult {
    report(&audit::run_in_background(AuditInput::open(dir, &context.apps)?).await?, context)
}
