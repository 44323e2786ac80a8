//! Runs `kubectl`, so that the user's contexts and logins work. No other file does.

use std::{io, process::Stdio, time::Duration};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
};

use super::layout::{BINARY, CONTAINER};
use crate::{
    engines::running_clock, failure::Failure, rundir::pods::RunLabel, spec::placement::Namespace,
};

pub const RUN_LABEL: &str = "amp-testnet/run";
/// All that the engine needs of pods, as a verb and a subresource.
const RIGHTS: [(&str, &str); 6] = [
    ("create", ""),
    ("get", ""),
    ("list", ""),
    ("delete", ""),
    ("create", "exec"),
    ("get", "exec"),
];
/// For a command that makes one request, and for one that makes a request for each pod.
const CALL_TIME: Duration = Duration::from_secs(15);
const BATCH_TIME: Duration = Duration::from_secs(120);
const OUTPUT_BYTES: u64 = 64 * 1024 * 1024;
const COMPLAINT_BYTES: u64 = 1024 * 1024;

#[derive(Clone)]
pub struct Kubectl(pub Namespace);

impl Kubectl {
    fn spawn(&self, arguments: &[&str]) -> Result<Child, String> {
        let Namespace { context, name, .. } = &self.0;
        let mut command = Command::new("kubectl");
        command
            .args(context.iter().map(|it| format!("--context={it}")))
            .args(name.iter().map(|it| format!("--namespace={it}")))
            .args(arguments)
            // Ctrl-C is for the orchestrator, which needs its streams in order to clean up.
            .process_group(0)
            .kill_on_drop(true);
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        piped.spawn().map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => "there is no kubectl on the PATH".into(),
            _ => format!("cannot run kubectl: {cause}"),
        })
    }

    /// What the command prints, and its complaint if it fails.
    async fn output(
        &self,
        arguments: &[&str],
        input: &str,
        limit: Duration,
    ) -> Result<(String, Option<String>), String> {
        let mut child = self.spawn(arguments)?;
        let (stdin, stdout, stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let feed = async {
            if let Some(mut stdin) = stdin {
                // If it has not read this, it says why.
                let _ = stdin.write_all(input.as_bytes()).await;
            }
        };
        let all = async {
            tokio::join!(feed, read(stdout, OUTPUT_BYTES), complaint(stderr), child.wait())
        };
        let ((), output, complaint, status) = running_clock::timeout(limit, all)
            .await
            .ok_or_else(|| format!("`kubectl {}` got no answer in {limit:?}", arguments[0]))?;
        Ok((output, Some(complaint).filter(|_| !status.is_ok_and(|it| it.success()))))
    }

    async fn run(
        &self,
        arguments: &[&str],
        input: &str,
        limit: Duration,
    ) -> Result<String, String> {
        let (output, complaint) = self.output(arguments, input, limit).await?;
        complaint.map_or(Ok(output), Err)
    }

    async fn json(&self, arguments: &[&str]) -> Result<Value, String> {
        match self.run(&[arguments, &["--output=json"]].concat(), "", CALL_TIME).await?.trim() {
            "" => Ok(Value::Null),
            text => serde_json::from_str(text).map_err(|it| format!("kubectl gave no JSON: {it}")),
        }
    }

    /// The namespace in full, so that a later change of the current context leaves the run alone.
    pub async fn resolve(&self) -> Result<Namespace, Failure> {
        let config = match self.json(&["config", "view", "--minify"]).await {
            // In a pod, kubectl needs no context.
            Err(cause) if cause.contains("current-context must exist") => Value::Null,
            config => {
                config.map_err(|it| Failure::no_verdict(format!("cannot use Kubernetes: {it}")))?
            }
        };
        let text = |value: &Value| value.as_str().filter(|it| !it.is_empty()).map(String::from);
        let context = &config["contexts"][0];
        let usual = text(&context["context"]["namespace"])
            .or(text(&context["name"]).and(Some("default".into())));
        Ok(Namespace {
            context: text(&context["name"]),
            server: text(&config["clusters"][0]["cluster"]["server"]),
            name: self.0.name.clone().or(usual),
        })
    }

    /// Fails unless the cluster answers, and grants all that a run needs, cleaning up included.
    pub async fn check_rights(&self) -> Result<(), Failure> {
        let ask = async |(verb, part): (&str, &str)| {
            let subresource = format!("--subresource={part}");
            let arguments = ["auth", "can-i", verb, "pods", &subresource];
            match self.output(&arguments, "", CALL_TIME).await? {
                (_, None) => Ok(None),
                (said, _) if said.starts_with("no") => {
                    Ok(Some(format!("{verb} pods/{part}").trim_end_matches('/').to_owned()))
                }
                (_, Some(complaint)) => Err(complaint),
            }
        };
        let lacks: Result<Vec<Option<String>>, String> =
            join_all(RIGHTS.map(ask)).await.into_iter().collect();
        let Namespace { server, name, .. } = &self.0;
        let lacks = lacks.map_err(|cause| {
            let at = server
                .as_ref()
                .map_or(", and kubectl has no context".into(), |it| format!(" at {it}"));
            Failure::no_verdict(format!("cannot reach the Kubernetes cluster{at}: {cause}"))
        })?;
        match lacks.into_iter().flatten().collect::<Vec<String>>().join(", ") {
            none if none.is_empty() => Ok(()),
            lacks => Err(Failure::no_verdict(format!(
                "you may not {lacks} in the namespace {}\n  docs/kubernetes.md has a Role that allows it",
                name.as_deref().unwrap_or("of this pod")
            ))),
        }
    }

    pub async fn create(&self, pods: Vec<Value>) -> Result<(), String> {
        let all = json!({"apiVersion": "v1", "kind": "List", "items": pods}).to_string();
        // To validate them itself, kubectl would first fetch the cluster's schemas.
        self.run(&["create", "--validate=false", "--filename=-"], &all, BATCH_TIME).await.map(drop)
    }

    pub async fn pods(&self, run: RunLabel) -> Result<Vec<Value>, String> {
        let mut all = self.json(&["get", "pods", &selector(run)]).await?;
        let items = all.get_mut("items").and_then(Value::as_array_mut);
        items.map(std::mem::take).ok_or_else(|| "kubectl gave no list of pods".into())
    }

    /// Null if there is no such pod.
    pub async fn pod(&self, name: &str) -> Result<Value, String> {
        self.json(&["get", "pod", name, "--ignore-not-found"]).await
    }

    /// This is the only way in which anything is deleted. A forced deletion waits for no machine.
    pub async fn delete(&self, run: RunLabel, is_forced: bool) -> Result<(), String> {
        let force = format!("--force={is_forced}");
        let arguments =
            ["delete", "pods", &selector(run), "--wait=false", "--ignore-not-found", &force];
        self.run(&arguments, "", BATCH_TIME).await.map(drop)
    }

    /// A process whose standard input and output lead to the pod's agent.
    pub fn relay(&self, pod: &str) -> Result<Child, String> {
        self.spawn(&[
            "exec",
            "--stdin",
            pod,
            "--container",
            CONTAINER,
            "--",
            BINARY,
            "agent",
            "relay",
        ])
    }
}

fn selector(run: RunLabel) -> String {
    format!("--selector={RUN_LABEL}={run}")
}

async fn read(stream: Option<impl AsyncRead + Unpin>, limit: u64) -> String {
    let mut bytes: Vec<u8> = Vec::new();
    if let Some(stream) = stream {
        let _ = stream.take(limit).read_to_end(&mut bytes).await;
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The first thing that kubectl says has gone wrong, on one line.
pub async fn complaint(stderr: Option<impl AsyncRead + Unpin>) -> String {
    let text = read(stderr, COMPLAINT_BYTES).await;
    // Its own log lines begin like "E1231 ", and repeat what it then says in plain words.
    let is_log =
        |line: &str| line.get(1..5).is_some_and(|it| it.bytes().all(|it| it.is_ascii_digit()));
    let is_noise = |line: &str| line.is_empty() || is_log(line) || line.starts_with("Warning:");
    let mut lines = text.lines().filter(|line| !is_noise(line));
    let first = lines.next().or(text.lines().last()).unwrap_or("kubectl gave no reason");
    let details = lines.take_while(|line| line.starts_with("* "));
    let all: Vec<&str> = [first.trim_start_matches("error: ")].into_iter().chain(details).collect();
    all.join(" ").replace("error when creating \"STDIN\": ", "").chars().take(600).collect()
}
