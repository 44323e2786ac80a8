//! `status`.

use super::{CommandResult, Context};
use crate::{
    console, engines::client::Client, failure::Verdict, rundir::RunDir,
    scripts::controller::Snapshot, web::overview::Overview,
};

pub(super) async fn run(dir: &RunDir, context: &Context) -> CommandResult {
    dir.cluster()?;
    let client = Client::for_dir(dir)?;
    // Only the orchestrator knows why a node is silent.
    let (known, overview) =
        tokio::join!(client.overview(dir), Overview::gather(dir, &client, Snapshot::default()));
    let mut overview = overview?;
    match known {
        Some(known) => overview.adopt(&known),
        None => overview.find_stall(&dir.testnet()?, &client).await,
    }
    context.report(&overview.to_json(), overview.text(usize::MAX, console::result_columns()));
    Ok(Verdict::Pass)
}
