//! `down`. It asks over HTTP and watches locks; it never signals a pid that it read from a file.

use std::time::{Duration, Instant};

use reqwest::Method;
use serde_json::{Value, json};

use super::{CommandResult, Context};
use crate::{
    engines::client::{Client, call},
    failure::{Failure, Verdict},
    rundir::RunDir,
};

/// How long whatever runs may refuse to hear that it is to stop.
const UNRESPONSIVE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn run(dir: &RunDir, context: &Context) -> CommandResult {
    dir.cluster()?;
    let (client, mut was_running, mut heard) = (Client::for_dir(dir)?, false, Instant::now());
    loop {
        let cluster = dir.cluster()?;
        let nodes = cluster.nodes.iter().filter(|node| dir.home(node.name).is_running());
        let targets: Vec<(&str, &str)> = match dir.has_orchestrator() {
            true => vec![(&cluster.orchestrator.http, "/down")],
            false => nodes.map(|node| (node.http.as_str(), "/control/stop")).collect(),
        };
        if targets.is_empty() {
            break;
        }
        was_running = true;
        for (url, path) in targets {
            match call::<Value>(client.authorized(Method::POST, url, path, &())).await {
                Ok(_) => heard = Instant::now(),
                Err(cause) if heard.elapsed() > UNRESPONSIVE_TIMEOUT => {
                    return Err(Failure::no_verdict(format!("cannot stop the testnet: {cause}")));
                }
                Err(_) => {}
            }
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let text = if was_running {
        format!(
            "stopped; {} gives the verdict, and {} resumes",
            dir.command("audit"),
            dir.command("up")
        )
    } else {
        format!("nothing was running in {}", dir.0.display())
    };
    context.report(&json!({"running": false, "was_running": was_running}), text);
    Ok(Verdict::Pass)
}
