//! `audit`.

use super::{Context, Outcome};
use crate::{
    audit::{Audit, AuditInput},
    failure::Failure,
    rundir::RunDir,
    spec::Apps,
};

pub(super) fn run(dir: &RunDir, context: &Context) -> Outcome {
    report(&AuditInput::open(dir, &context.apps)?.audit(), context)
}

fn report(audit: &Audit, context: &Context) -> Outcome {
    context.report(audit, audit);
    Ok(audit.verdict)
}

/// Audits on another thread, so that this one can still hear a signal.
pub(super) async fn conduct(dir: &RunDir, apps: &Apps) -> Result<Audit, Failure> {
    let (input, (sender, receiver)) =
        (AuditInput::open(dir, apps)?, tokio::sync::oneshot::channel());
    std::thread::spawn(move || sender.send(input.audit()).is_ok());
    receiver.await.map_err(|_| Failure::no_verdict("the auditor failed"))
}

pub(super) async fn in_background(dir: &RunDir, context: &Context) -> Outcome {
    report(&conduct(dir, &context.apps).await?, context)
}
