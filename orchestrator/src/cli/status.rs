//! `status`.

use super::{CommandResult, Context, service_info};
use crate::{
    console, engines::client::Client, failure::Verdict, rundir::RunDir,
    scripts::controller::Snapshot, web::overview::Overview,
};

pub(super) async fn run(dir: &RunDir, context: &Context) -> CommandResult {
    dir.cluster()?;
    if !dir.has_orchestrator() && dir.pods()?.is_some() {
        console::progress_lines(format!("warning: {}", dir.pods_left_behind()));
    }
    let client = Client::for_dir(dir)?;
    // Only the orchestrator knows why a node is silent.
    let (known, overview) =
        tokio::join!(client.overview(dir), Overview::gather(dir, &client, Snapshot::default()));
    let mut overview = overview?;
    match known {
        Some(known) => overview.adopt(&known),
        None => overview.find_stall(&dir.testnet()?, &client).await,
    }
    let mut json = overview.to_json();
    // Another binary than the testnet's may lack the application, and can still give the rest.
    if let Ok(Some(rpc)) = service_info::describe(dir, &context.apps) {
        json["rpc"] = rpc;
    }
    context.report(&json, overview.text(usize::MAX, console::result_columns()));
    Ok(Verdict::Pass)
}
