//! Steps: one type for scripts, the command line and HTTP.
//!
//! To add one, implement [`Action`] and list its [`StepKind`] in [`KINDS`].

mod byzantine;
mod expect;
mod heights;
mod lifecycle;
mod links;
mod proposers;

use std::{sync::Arc, time::Duration};

use amp::types::NodeName;
use async_trait::async_trait;
use serde_json::Value;

use super::{
    controller::{Controller, EffectCriteria},
    liveness,
    model::{ClusterModel, PlanError},
};
use crate::{
    failure::Failure,
    spec::input::{Field, Problem},
};

pub const KINDS: &[StepKind] = &[
    heights::WAIT,
    links::PARTITION,
    links::CUT,
    links::DELAY,
    links::LOSS,
    links::BANDWIDTH,
    links::CAPACITY,
    links::DROP,
    links::HEAL,
    lifecycle::CRASH,
    lifecycle::STOP,
    lifecycle::RESTART,
    lifecycle::PAUSE,
    lifecycle::RESUME,
    lifecycle::DISK,
    byzantine::BYZANTINE,
    byzantine::HONEST,
    byzantine::TWIN,
    proposers::JOIN,
    proposers::LEAVE,
    proposers::BLOCK,
    proposers::LOAD,
    heights::EXPECT_PROGRESS,
    heights::EXPECT_STALL,
    heights::EXPECT_CAUGHT_UP,
    expect::EVIDENCE,
    expect::EFFECT,
    expect::EVENT,
    expect::REFUSAL,
];

/// Steps in one script.
pub const MOST_STEPS: usize = 10_000;
const ID_BYTES: usize = 64;

type Parsed = Result<Arc<dyn Action>, Problem>;

pub struct StepKind {
    /// The value of `do`.
    pub name: &'static str,
    /// Its keys, besides `do` and `id`. A command line may give the first ones without their names.
    pub keys: &'static [&'static str],
    read: fn(&Field) -> Parsed,
}

#[async_trait(?Send)]
pub trait Action: Send + Sync {
    /// Changes the cluster model to what it will be after the step, or says why the step cannot be taken.
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError>;

    /// What must be seen, by the end of the run, for the fault to have taken effect.
    fn proof(&self) -> Option<EffectCriteria> {
        None
    }

    /// Does what is left once the nodes have the planned faults, and says what came of it.
    async fn perform(&self, _director: &mut Controller) -> Result<String, Failure> {
        Ok("in force".into())
    }
}

#[derive(Clone)]
pub struct Step {
    pub kind: &'static str,
    /// As the user gave it.
    pub json: Value,
    pub line: Option<usize>,
    pub action: Arc<dyn Action>,
}

pub fn kind(field: &Field) -> Result<&'static StepKind, Problem> {
    let names: Vec<&str> = KINDS.iter().map(|kind| kind.name).collect();
    let name = field.word("step", &names)?;
    KINDS.iter().find(|kind| kind.name == name).ok_or_else(|| field.expected("a step"))
}

impl Step {
    pub fn read(table: &Field) -> Result<Self, Problem> {
        let Some(name) = table.get("do") else {
            let keys: Vec<&str> = ["do", "id"]
                .into_iter()
                .chain(KINDS.iter().flat_map(|kind| kind.keys).copied())
                .collect();
            table.only("a step", &keys)?;
            return Err(table.problem("a step needs `do`, such as do = \"partition\""));
        };
        let kind = kind(&name)?;
        table.only(&format!("the step \"{}\"", kind.name), &[kind.keys, &["do", "id"]].concat())?;
        if table.optional::<String>("id")?.is_some_and(|id| id.is_empty() || id.len() > ID_BYTES) {
            return Err(table.blame("id").expected(&format!("1 to {ID_BYTES} bytes of text")));
        }
        Ok(Self {
            kind: kind.name,
            json: table.value.clone(),
            line: table.line(),
            action: (kind.read)(table)?,
        })
    }

    /// The id that it was given, or one made from its place in the run.
    pub fn id(&self, number: usize) -> String {
        self.json["id"].as_str().map_or_else(|| format!("{}-{number}", self.kind), String::from)
    }
}

/// The step on one line.
impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.kind)?;
        let mut keys = self.json.as_object().into_iter().flatten().filter(|(key, _)| *key != "do");
        keys.try_for_each(|(key, value)| write!(f, " {key}={}", plain(value)))
    }
}

/// A command line gives a list as one word with commas, which needs brackets inside another list.
fn plain(value: &Value) -> String {
    let Value::Array(items) = value else { return value.to_string().replace('"', "") };
    let item = |it: &Value| match it.as_str() {
        Some(word) if word.contains(',') => format!("[{}]", plain(it)),
        _ => plain(it),
    };
    format!("[{}]", items.iter().map(item).collect::<Vec<String>>().join(","))
}

/// Reads a list of distinct nodes. Where the key may be left out, that gives an empty list.
fn names(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    let Some(names) = table.optional::<Vec<NodeName>>(key)? else { return Ok(Vec::new()) };
    let distinct: std::collections::BTreeSet<&NodeName> = names.iter().collect();
    if names.is_empty() || distinct.len() < names.len() {
        return Err(table.blame(key).expected("one or more nodes, each named once"));
    }
    Ok(names)
}

fn required_names(table: &Field, key: &str) -> Result<Vec<NodeName>, Problem> {
    table.required::<Vec<NodeName>>(key).and_then(|_| names(table, key))
}

/// How long a step may wait for its condition.
#[derive(Clone, Copy)]
struct Within(Option<Duration>);

impl Within {
    fn read(table: &Field) -> Result<Self, Problem> {
        table.optional("within").map(Self)
    }

    /// The default is generous: it only decides how long a failure takes.
    fn limit(self, controller: &Controller) -> Duration {
        self.0.unwrap_or_else(|| {
            let height =
                liveness::height_time(&controller.model, liveness::latency(&controller.model));
            Duration::from_secs((controller.response_timeout() + height).as_secs())
        })
    }

    fn describe(self, controller: &Controller) -> String {
        format!("within {}", humantime::format_duration(self.limit(controller)))
    }

    /// Waits until `waiting` names no node: for so long, or else until the cluster is stuck.
    /// If that is in vain, says how long it had.
    async fn await_nodes(
        self,
        controller: &mut Controller,
        mut waiting: impl FnMut(&Controller) -> Vec<(NodeName, u64)>,
    ) -> Result<Result<(), String>, Failure> {
        let (is_there, time) = match self.0 {
            Some(limit) => (
                controller.wait_until(limit, |it| waiting(it).is_empty()).await?,
                self.describe(controller),
            ),
            None => (
                controller.wait_until_stuck(waiting).await?,
                "in all the time that the protocol may need".into(),
            ),
        };
        Ok(if is_there { Ok(()) } else { Err(time) })
    }
}
