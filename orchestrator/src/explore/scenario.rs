//! A scenario is a script that has not been written down yet: the same tables, as JSON.

use std::path::Path;

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::{
    scripts::{script::Script, writer},
    spec::{
        Apps,
        input::{Document, Problem},
    },
};

pub type Table = Map<String, Value>;

/// The inclusion bound that a run is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Bound {
    /// The auditor's: h+1, or h+2 after a stale certificate
    Exact,
    /// Theorem 4 as written: always h+1
    Paper,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    pub seed: u64,
    pub bound: Bound,
    pub testnet: Table,
    /// Whether the testnet is the user's, which nothing may change.
    pub is_testnet_held: bool,
    pub load: Table,
    pub steps: Vec<Table>,
}

/// The keys of a JSON object, without those that are null.
pub fn table(object: Value) -> Table {
    let Value::Object(mut table) = object else { unreachable!("{object} is no table") };
    table.retain(|_, value| !value.is_null());
    table
}

impl Scenario {
    /// The seed that the nodes run under: the testnet's own, if it has one.
    pub fn run_seed(&self) -> u64 {
        self.testnet.get("seed").and_then(Value::as_u64).unwrap_or(self.seed)
    }

    pub fn seeded_testnet(&self) -> Table {
        self.testnet.clone().into_iter().chain([("seed".into(), self.run_seed().into())]).collect()
    }

    /// Reads it as any script is read, so it is held to the same rules.
    pub fn script(&self, apps: &Apps) -> Result<Script, Problem> {
        let document = Document::from_json(json!({
            "bound": self.bound,
            "testnet": self.seeded_testnet(),
            "load": self.load,
            "step": self.steps,
        }));
        Script::read(&document, Path::new(&format!("seed-{}", self.seed)), None, apps)
    }

    /// Makes a step that waits for a crash point, for a write to a bad disk, or for a proposer's
    /// payloads to be ordered, crash the node at once. Returns whether it was such a step.
    pub fn crash_at_once(&mut self, place: usize, apps: &Apps) -> bool {
        let step = &mut self.steps[place];
        if step.shift_remove("within").is_none() {
            return false;
        }
        step.shift_remove("after");
        step["do"] = "crash".into();
        // A guest that has crashed keeps the place that it would have given up by leaving.
        if self.script(apps).is_err() {
            for step in self.steps.split_off(place + 1) {
                self.steps.push(step);
                if self.script(apps).is_err() {
                    self.steps.pop();
                }
            }
        }
        true
    }

    pub fn to_toml(&self, description: &str) -> String {
        writer::to_toml(&json!({
            "description": description,
            "bound": (self.bound == Bound::Paper).then_some(self.bound),
            "testnet": self.seeded_testnet(),
            "load": self.load,
            "step": self.steps,
        }))
    }
}
