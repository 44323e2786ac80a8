//! `status`.

use super::{CommandResult, Context};
use crate::{
    engines::client::Client, failure::Verdict, rundir::RunDir, scripts::controller::Snapshot,
    web::overview::Overview,
};

pub(super) async fn run(dir: &RunDir, context: &Context) -> CommandResult {
    dir.cluster()?;
    let client = Client::for_dir(dir)?;
    // Only the orchestrator knows why a node is silent.
    let known = match dir.orchestrator() {
        Ok(url) => client.get(&url, "/status").await.ok(),
        Err(_) => None,
    };
    let snapshot = known.as_ref().map_or_else(Snapshot::default, Overview::snapshot_from);
    let overview = Overview::gather(dir, &client, snapshot).await?;
    context.report(
        &overview.to_json(),
        format!("{}\n{}", overview.table(usize::MAX), overview.summary()),
    );
    Ok(Verdict::Pass)
}
