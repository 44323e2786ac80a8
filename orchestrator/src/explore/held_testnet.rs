//! The user's own testnet, which every scenario of a search then has.
//!
//! Its keys are carried as the user wrote them, so a new setting needs nothing here.

use std::path::Path;

use super::scenario::{Table, table};
use crate::{
    scripts::script::is_script,
    spec::{Apps, bundle::BundleKind, input::Problem, testnet::Testnet, topology::Topology},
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
        if is_script(&document) {
            let problem = document.root().problem("this is a script, and --config takes a testnet");
            return Err(problem.hint("to try a script under many seeds, use `run --seeds`"));
        }
        let testnet = Testnet::read(&document.root(), None, apps)?;
        let mut table = table(document.root().value.clone());
        table.shift_remove("description");
        // Each scenario brings its own seed, unless the user chose one or it lays out the links.
        if table.contains_key("seed") || matches!(testnet.topology, Topology::Random { .. }) {
            table.insert("seed".into(), testnet.seed.into());
        }
        for (key, value) in &mut table {
            let Some(file) = value.as_str().and_then(|name| file_beside(path, name)) else {
                continue;
            };
            // A word such as the application's name may be a file's by chance. Only a key that
            // takes a path accepts the whole one.
            let mut edited = document.clone();
            edited.set(key, file.as_str().into());
            if Testnet::read(&edited.root(), None, apps).is_ok() {
                *value = file.into();
            }
        }
        Ok(Self { testnet, table })
    }
}

/// The absolute path of the file that the testnet at `path` would mean by `name`, if there is one.
fn file_beside(path: &Path, name: &str) -> Option<String> {
    let file = std::path::absolute(path.parent()?.join(name.replace('\\', "/"))).ok()?;
    (path.is_file() && file.is_file()).then(|| file.to_str().map(String::from))?
}
