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
    let (known, overview) =
        tokio::join!(client.overview(dir), Overview::gather(dir, &client, Snapshot::default()));
    let known = known.as_ref().map_or_else(Snapshot::default, Overview::snapshot_from);
    let mut overview = overview?;
    overview.snapshot.states.extend(known.states);
    overview.snapshot.faulty = known.faulty;
    context.report(
        &overview.to_json(),
        format!("{}\n{}", overview.table(usize::MAX), overview.summary()),
    );
    Ok(Verdict::Pass)
}
