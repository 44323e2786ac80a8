//! `fault`: turns a command line into a step, and posts it to the orchestrator.

use std::time::Duration;

use clap::Args;
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::{CommandResult, Context, Dir};
use crate::{
    engines::client::{CallError, Client, call_process},
    failure::{Failure, Verdict},
    rundir::RunDir,
    scripts::steps::{self, KINDS},
    spec::input::{Document, normal_key, quote},
    web::Done,
};

/// How long the orchestrator has to show that it is there.
const GREETING_TIME: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  amp-testnet fault crash v3
  amp-testnet fault crash v3 --after precommit --power-loss
  amp-testnet fault partition v0,v1,v2 v3,v4,v5,v6
  amp-testnet fault delay 200ms --jitter 50ms --from v0 --id slow
  amp-testnet fault byzantine v3 censor --proposer p0
  amp-testnet fault validators v4=1,v0=0
  amp-testnet fault clock v3 -1h
  amp-testnet fault heal";

fn help() -> String {
    let rows: Vec<Vec<String>> =
        KINDS.iter().map(|kind| vec![format!("  {}", kind.name), kind.keys.join(" ")]).collect();
    // A behaviour that both roles have is listed twice.
    let names = amp_nodes::adversary::BEHAVIORS.iter().map(|it| it.name);
    let behaviors = crate::console::list(names.collect::<std::collections::BTreeSet<&str>>());
    format!(
        "Steps and their keys, which may be given by name or in this order:\n{}\n\n\
         Behaviors: {behaviors}\n\nTimes and rates have units: 200ms, 1.5s, 2MB/s.\n\n{EXAMPLES}",
        crate::console::table(&rows)
    )
}

#[derive(Args)]
#[command(after_help = help())]
pub struct Fault {
    /// The step, as in a script
    step: String,
    /// Its keys: VALUE, --KEY VALUE or KEY=VALUE
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    keys: Vec<String>,
    #[command(flatten)]
    dir: Dir,
}

/// An id is any text, so a word such as `a=b` or a last `--x` is one, unless it names a key.
fn is_bare_id(word: &str, keys: &[&str], is_last: bool) -> bool {
    let key = normal_key(word.trim_start_matches("--").split('=').next().unwrap_or_default());
    let is_key = keys.iter().chain(&["dir", "json"]).any(|it| *it == key);
    !is_key && (is_last || word.contains('='))
}

/// A name that is mistyped, such as `v01`, counts too, so that the step can say what is wrong.
fn is_power(word: &str) -> bool {
    let is_name = |it: &str| !it.starts_with('-') && it.contains(|it: char| it.is_ascii_digit());
    word.split_once('=').is_some_and(|(name, _)| is_name(name))
}

/// The step as JSON. It may hold `dir` and `json`, since those can come after the step's keys.
fn table(name: &str, words: &[String]) -> Result<Map<String, Value>, Failure> {
    let kind = steps::kind(&Document::from_json(json!({"do": name})).root().blame("do"))?;
    let mut table = Map::from_iter([("do".to_owned(), kind.name.into())]);
    let (mut words, mut unnamed) = (words.iter().peekable(), Vec::<Value>::new());
    let mut powers: Vec<&str> = Vec::new();
    while let Some(word) = words.next() {
        if kind.keys.first() == Some(&"id") && is_bare_id(word, kind.keys, words.peek().is_none()) {
            unnamed.push(word.as_str().into());
            continue;
        }
        // In `v4=1`, the name is no key of the step's.
        if kind.keys.first() == Some(&"powers") && is_power(word) {
            powers.push(word);
            continue;
        }
        let (key, value) =
            match (word.strip_prefix("--"), word.trim_start_matches("--").split_once('=')) {
                (_, Some((key, value))) => (normal_key(key), value),
                (Some(flag @ ("json" | "both" | "seal" | "power-loss" | "power_loss")), None) => (
                    normal_key(flag),
                    words.next_if(|it| it.parse::<bool>().is_ok()).map_or("true", String::as_str),
                ),
                (Some(key), None) => (
                    normal_key(key),
                    words
                        .next()
                        .ok_or_else(|| Failure::input(format!("{word} needs a value")))?
                        .as_str(),
                ),
                (None, None) => {
                    unnamed.push(word.as_str().into());
                    continue;
                }
            };
        if table.insert(key.clone(), value.into()).is_some() {
            return Err(Failure::input(format!("`{key}` is given twice")));
        }
    }
    if !powers.is_empty() && table.insert("powers".into(), powers.join(",").into()).is_some() {
        return Err(Failure::input("`powers` is given twice"));
    }
    if kind.name == "partition" && !unnamed.is_empty() {
        unnamed = vec![Value::Array(unnamed)];
    }
    let free: Vec<&&str> = kind.keys.iter().filter(|key| !table.contains_key(**key)).collect();
    if let Some(extra) = unnamed.get(free.len()).and_then(Value::as_str) {
        return Err(Failure::input(format!(
            "{} has no use for {}\n  give several nodes as v0,v1",
            kind.name,
            quote(extra)
        )));
    }
    table.extend(free.into_iter().map(|key| key.to_string()).zip(unnamed));
    Ok(table)
}

/// Waits for as long as the step takes, provided that the orchestrator answers at all.
async fn post(dir: &RunDir, step: &Value) -> Result<Done, Failure> {
    let (url, client) = (dir.orchestrator()?, Client::for_dir(dir)?);
    let pid = dir.cluster()?.orchestrator.pid;
    // A step that was left with a silent orchestrator would be performed long after it was wanted.
    let greeting = client.request(Method::GET, &url, "/health").timeout(GREETING_TIME);
    if let Some(cause) =
        call_process::<Value>(greeting, pid).await.err().filter(CallError::is_silence)
    {
        return Err(Failure::no_verdict(format!(
            "the orchestrator is silent, so the step was not sent: {cause}"
        )));
    }
    // The step has a limit of its own.
    let request = client
        .authorized(Method::POST, &url, "/steps", step)
        .timeout(Duration::from_secs(u32::MAX.into()));
    call_process(request, pid).await.map_err(|cause| match cause.is_silence() {
        true => Failure::no_verdict(format!(
            "the orchestrator fell silent, and may yet finish the step: {cause}"
        )),
        false => cause.into(),
    })
}

pub(super) async fn run(fault: &Fault, context: &mut Context) -> CommandResult {
    let mut table = table(&fault.step, &fault.keys)?;
    context.json |= table.shift_remove("json").is_some();
    let dir = table
        .shift_remove("dir")
        .and_then(|dir| Some(RunDir(dir.as_str()?.into())))
        .unwrap_or_else(|| fault.dir.get());
    // A mistake in the step is reported even where there is no testnet.
    let regions = dir.testnet().map(|it| it.geography.regions).unwrap_or_default();
    let step = steps::read(&Document::from_json(table.into()).root(), &regions)?;
    let done = post(&dir, &step.json).await?;
    let id = if step.action.effect_criteria().is_some() {
        format!(", as {}", done.id)
    } else {
        String::new()
    };
    context.report(&done, amp_nodes::text::escape_line(format!("{step}: {}{id}", done.result)));
    Ok(Verdict::Pass)
}
