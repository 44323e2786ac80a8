//! The list of bugs, as the files in `catalogue/` give it.

use std::{collections::BTreeSet, fs, path::Path};

use serde::Deserialize;

use crate::{Result, files};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    bug: Vec<Bug>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bug {
    pub name: String,
    /// What is wrong, in one line.
    pub wrong: String,
    file: String,
    within: Option<String>,
    find: String,
    replace: String,
    /// Further edits, for a bug that shows only if two places are wrong together.
    #[serde(default)]
    also: Vec<Edit>,
    /// The bundled script that is expected to find it. It runs before the search.
    pub script: Option<String>,
    /// Why no run can tell that the check is gone.
    pub harmless: Option<String>,
    /// Why the simulator does not reach the check, though it matters. This needs a `test`.
    pub unreached: Option<String>,
    /// A test of `cargo test` that fails without the check.
    pub test: Option<String>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    /// From the root of the repository.
    pub file: String,
    /// A longer snippet around `find`, if that alone occurs more than once.
    pub within: Option<String>,
    /// An expression, or whole statements that declare nothing for later ones.
    pub find: String,
    pub replace: String,
}

impl Bug {
    pub fn edits(&self) -> Vec<Edit> {
        let Self { file, within, find, replace, .. } = self;
        let (file, within) = (file.clone(), within.clone());
        let first = Edit { file, within, find: find.clone(), replace: replace.clone() };
        [vec![first], self.also.clone()].concat()
    }

    /// Why the search is not expected to find it.
    pub fn excuse(&self) -> Option<String> {
        let harmless = self.harmless.as_ref().map(|why| format!("Harmless: {why}."));
        let reason =
            harmless.or(self.unreached.as_ref().map(|why| format!("Not reached: {why}.")))?;
        Some(self.test.iter().fold(reason, |reason, test| format!("{reason} Test: `{test}`.")))
    }
}

pub fn load(root: &Path) -> Result<Vec<Bug>> {
    let mut bugs: Vec<Bug> = Vec::new();
    for path in files(&root.join("orchestrator/planted-bugs/catalogue"))? {
        let file = toml::from_str::<File>(&fs::read_to_string(&path)?);
        bugs.extend(file.map_err(|cause| format!("{}: {cause}", path.display()))?.bug);
    }
    let mut names: BTreeSet<&str> = BTreeSet::new();
    for Bug { name, unreached, test, .. } in &bugs {
        let is_plain = |it: char| it.is_ascii_lowercase() || it.is_ascii_digit() || it == '-';
        if name.is_empty() || !name.chars().all(is_plain) {
            return Err(format!("{name:?} is no name: use lower case, digits and dashes").into());
        }
        if !names.insert(name) {
            return Err(format!("two bugs are named {name}").into());
        }
        if unreached.is_some() && test.is_none() {
            return Err(format!("{name} is `unreached`, so it needs a `test`").into());
        }
    }
    Ok(bugs)
}
