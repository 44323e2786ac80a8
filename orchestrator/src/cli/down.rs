//! `down`. It asks over HTTP and watches locks; it never signals a pid that it read from a file.

use std::time::Duration;

use clap::Args;
use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use super::{CommandResult, Context, Dir};
use crate::{
    engines::{
        client::{CallError, Client, call_process},
        kubernetes, running_clock,
    },
    failure::{Failure, Verdict},
    rundir::{Cluster, RunDir},
};

/// How long whatever runs may refuse to hear that it is to stop.
const UNRESPONSIVE_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct Down {
    #[command(flatten)]
    dir: Dir,
    /// Delete the pods that a run has left behind, even if their logs cannot be fetched
    #[arg(long)]
    force: bool,
}

/// The process `who`, its pid, and the address and route that stop it.
type Target = (String, Option<u32>, String, &'static str);

/// The orchestrator if it runs, since it stops the nodes itself, and otherwise each running node.
fn targets(dir: &RunDir) -> Result<Vec<Target>, Failure> {
    let Cluster { orchestrator, nodes, .. } = dir.cluster()?;
    if dir.has_orchestrator() {
        return Ok(vec![("the orchestrator".into(), orchestrator.pid, orchestrator.http, "/down")]);
    }
    let nodes = nodes.into_iter().filter(|node| dir.home(node.name).is_running());
    Ok(nodes.map(|node| (node.name.to_string(), node.pid, node.http, "/control/stop")).collect())
}

pub(super) async fn run(down: &Down, context: &Context) -> CommandResult {
    let dir = &down.dir.get();
    dir.cluster()?;
    let (client, mut was_running, mut heard) = (Client::for_dir(dir)?, false, running_clock::now());
    loop {
        let targets = targets(dir)?;
        if targets.is_empty() {
            break;
        }
        was_running = true;
        let ask = |(_, pid, url, path): &Target| {
            let request = client.authorized(Method::POST, url, path, &());
            call_process::<Value>(request.timeout(UNRESPONSIVE_TIMEOUT), *pid)
        };
        let answers = join_all(targets.iter().map(ask)).await;
        if answers.iter().any(Result::is_ok) {
            heard = running_clock::now();
        }
        let is_hopeless = running_clock::now() > heard + UNRESPONSIVE_TIMEOUT
            || answers.iter().all(|it| it.as_ref().is_err_and(CallError::is_silence));
        if is_hopeless {
            let causes = targets.iter().zip(answers).filter_map(|((who, ..), answer)| {
                Some(format!("cannot stop {who}: {}", answer.err()?))
            });
            return Err(Failure::NoVerdict(causes.collect::<Vec<String>>().join("\n  ")));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    was_running |= kubernetes::clear_left_behind(dir, down.force).await?;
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
