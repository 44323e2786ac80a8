//! A fault script, read and validated whole before anything starts.

use std::{collections::BTreeSet, path::Path};

use super::{
    controller::Step,
    model::ClusterModel,
    steps::{self, MOST_STEPS},
};
use crate::{
    audit,
    spec::{
        Apps,
        bundle::{self, BundleKind},
        input::{Document, Field, Problem},
        load::{self, Load},
        release::Release,
        testnet::{self, Testnet},
    },
};

const KEYS: &[&str] =
    &["description", "testnet", "load", "step", "violates", "stale_certificate_delays", "bound"];

#[derive(Clone)]
pub struct Script {
    /// The file's name, without its extension.
    pub name: String,
    pub description: String,
    pub testnet: Testnet,
    pub load: Load,
    pub steps: Vec<Step>,
    /// Those that its nodes run at some point.
    pub releases: BTreeSet<Release>,
    /// The properties that the audit must find violated.
    pub violates: Vec<&'static str>,
    /// The fewest stale-certificate delays that the audit must report.
    pub stale_certificate_delays: u64,
    /// Whether inclusion is held to Theorem 4 as written, so that such a delay fails the run.
    pub has_paper_bound: bool,
    /// Where the script goes past the fault budget, or leaves nodes out of its regions.
    pub warnings: Vec<String>,
}

/// Whether a document is meant as a script rather than as a testnet.
pub fn is_script(document: &Document) -> bool {
    KEYS[1..].iter().chain(&["steps"]).any(|key| document.root().get(key).is_some())
}

impl Script {
    pub fn load(path: &Path, seed: Option<u64>, apps: &Apps) -> Result<Self, Problem> {
        Self::read(&BundleKind::Script.load(path)?, path, seed, apps)
    }

    /// `path` gives the name, and the directory from which `testnet.file` is found.
    pub fn read(
        document: &Document,
        path: &Path,
        seed: Option<u64>,
        apps: &Apps,
    ) -> Result<Self, Problem> {
        let root = document.root();
        root.only("a script", KEYS).map_err(|problem| misplaced(&root, KEYS, problem))?;
        let testnet = read_testnet(&root, path, seed, apps)?;
        let app = testnet.application(apps).map_err(Problem::new)?;
        let load = match root.get("load") {
            Some(table) => {
                table
                    .only("[load]", load::KEYS)
                    .map_err(|problem| misplaced(&table, load::KEYS, problem))?;
                let load = Load::LIGHT.read(&table)?;
                load.check_on(&testnet).map_err(|(key, cause)| table.blame(key).problem(cause))?;
                load.mix.check_for(&*app).map_err(|it| table.blame("mix").locate(it))?;
                load
            }
            None => Load::LIGHT,
        };
        let properties = audit::property_names();
        let violates =
            root.get("violates").map(|field| field.each(|it| it.word("property", &properties)));
        let tables = match root.get("step") {
            Some(field) => field.items().ok_or_else(|| {
                field.problem("write [[step]], with two brackets, above each step")
            })?,
            None => return Err(root.problem("a script needs at least one [[step]]")),
        };
        if let Some(extra) = tables.get(MOST_STEPS) {
            return Err(extra.problem(format!("a script has at most {MOST_STEPS} steps")));
        }

        let (mut model, mut steps) =
            (ClusterModel::new(testnet.clone(), load.clone()), Vec::<Step>::new());
        let mut releases: BTreeSet<Release> = testnet.release.iter().cloned().collect();
        let mut outage: Option<String> = None;
        for (table, number) in tables.iter().zip(1..) {
            let step = steps::read(table, &testnet.geography.regions)?;
            step.plan_ahead(&mut model, number)
                .and_then(|()| step.action.check_for(&*app))
                .map_err(|it| table.blame(it.key).locate(it.problem))?;
            outage = outage.or_else(|| {
                Some(format!(
                    "step {number} exceeds the fault budget for liveness: {}",
                    model.reason_to_stall()?
                ))
            });
            releases.extend(model.releases.values().cloned());
            steps.push(step);
        }
        let unplaced = testnet.geography.warning(testnet.nodes());
        Ok(Self {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            description: root.or("description", String::new())?.trim().to_owned(),
            testnet,
            load,
            steps,
            releases,
            violates: violates.transpose()?.unwrap_or_default(),
            stale_certificate_delays: root.or("stale_certificate_delays", 0)?,
            has_paper_bound: root.optional_word("bound", "bound", &["exact", "paper"])?
                == Some("paper"),
            warnings: model.over_budget().or(outage).into_iter().chain(unplaced).collect(),
        })
    }
}

/// Improves the hint for a key that is right for another table.
fn misplaced(table: &Field, allowed: &[&str], problem: Problem) -> Problem {
    let mut keys =
        table.value.as_object().into_iter().flat_map(|table| table.keys()).map(String::as_str);
    let Some(key) = keys.find(|key| !allowed.contains(key)) else { return problem };
    let homes = [
        (KEYS, "at the top, above every table"),
        (testnet::KEYS, "in [testnet]"),
        (load::KEYS, "in [load]"),
    ];
    match homes.into_iter().find(|(keys, _)| keys.contains(&key)) {
        Some((_, home)) => problem.hint(format!("`{key}` belongs {home}")),
        None => problem,
    }
}

/// The `[testnet]` table's keys override those of the file that it names.
fn read_testnet(
    root: &Field,
    path: &Path,
    seed: Option<u64>,
    apps: &Apps,
) -> Result<Testnet, Problem> {
    let mut merged = Document::from_json(serde_json::json!({}));
    if let Some(table) = root.get("testnet") {
        let keys = [testnet::KEYS, &["file"]].concat();
        table.only("[testnet]", &keys).map_err(|problem| misplaced(&table, &keys, problem))?;
        if let Some(file) = table.optional::<String>("file")? {
            let bundled = BundleKind::Testnet.document(&file);
            let file = path.parent().unwrap_or(Path::new("")).join(file.replace('\\', "/"));
            merged = match bundled {
                // A bundled script is the same in every directory.
                Some(document) if !file.is_file() || !bundle::is_user_file(path) => document?,
                _ if file.is_file() => BundleKind::Testnet.load(&file)?,
                _ => {
                    let cause = format!("there is no file {}", file.display());
                    return Err(table.blame("file").problem(cause));
                }
            };
        }
        testnet::KEYS
            .iter()
            .filter_map(|key| table.get(key))
            .for_each(|field| merged.adopt(&field));
    }
    if let Some(seed) = seed {
        merged.set("seed", seed.into());
    }
    Testnet::read(&merged.root(), None, apps)
}
