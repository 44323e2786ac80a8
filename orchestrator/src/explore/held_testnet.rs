//! The user's own testnet, which every scenario of a search then has.
//!
//! Its keys are carried as the user wrote them, so a new setting needs nothing here.

use std::path::Path;

use serde_json::{Value, json};

use super::scenario::{Table, table};
use crate::spec::{
    Apps,
    bundle::BundleKind,
    input::{Problem, normal_key},
    testnet::Testnet,
    topology::Topology,
};

#[derive(Clone)]
pub struct HeldTestnet {
    pub testnet: Testnet,
    /// A script's `[testnet]` that gives it, wherever that script is kept.
    pub table: Table,
}

impl HeldTestnet {
    /// `path` is a file, or the name of a bundled testnet.
    pub fn load(path: &Path, apps: &Apps) -> Result<Self, Problem> {
        let document = BundleKind::Testnet.load(path)?;
        let testnet = Testnet::read(&document.root(), None, apps)?;
        let mut table = table(document.root().value.clone());
        table.shift_remove("description");
        // Each scenario brings its own seed, unless the user chose one or it lays out the links.
        if table.contains_key("seed") || matches!(testnet.topology, Topology::Random { .. }) {
            table.insert("seed".into(), testnet.seed.into());
        }
        // The figures take the place of a file's name, so that a failing script needs no other file.
        if table
            .get("latencies")
            .and_then(Value::as_str)
            .is_some_and(|it| normal_key(it) != "world")
        {
            table.insert("latencies".into(), json!(testnet)["latencies"].clone());
            table.retain(|_, value| !value.is_null());
        }
        Ok(Self { testnet, table })
    }
}
