//! Shows that the search finds bugs. It builds a copy of the source in which each bug of the
//! catalogue can be turned on, looks for each in turn, and prints a Markdown table.

mod catalogue;
mod hunt;
mod plant;

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use clap::Parser;

use self::{catalogue::Bug, hunt::Hunt};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Plants bugs in a copy of the source, and looks for each. Exits with 1 if one is missed
#[derive(Parser)]
struct Arguments {
    /// The bugs to look for [default: all that the catalogue does not excuse]
    #[arg(value_name = "BUG")]
    bugs: Vec<String>,
    /// How many seeds to explore for each bug, before the script library is tried
    #[arg(long, default_value_t = 2000)]
    seeds: u64,
    /// Also shrink each failure, and check that its script fails with the bug and not without
    #[arg(long)]
    shrink: bool,
    /// Instead of searching, check that each bug's `test` fails with it and passes without
    #[arg(long, conflicts_with = "list")]
    tests: bool,
    /// Only write the copy of the source and print the table; build and run nothing
    #[arg(long)]
    list: bool,
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap_or(Path::new(".")).into()
}

/// The files at or under `path`, sorted, through any links.
fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(path.exists().then(|| path.into()).into_iter().collect());
    }
    let mut all: Vec<PathBuf> = Vec::new();
    for entry in fs::read_dir(path)? {
        let path = entry?.path();
        if !path.ends_with("node_modules") {
            all.extend(files(&path)?);
        }
    }
    all.sort();
    Ok(all)
}

fn scripts(root: &Path) -> Result<Vec<PathBuf>> {
    let library = root.join("fault-scripts");
    Ok(files(&library)?.into_iter().filter(|it| it.parent() == Some(&library)).collect())
}

fn cargo(source: &Path, target: &Path) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(source).env("CARGO_TARGET_DIR", target);
    cargo
}

/// Returns whether every bug that names a test is told from no bug by it.
fn check_tests<'a>(
    bugs: impl Iterator<Item = &'a Bug>,
    source: &Path,
    target: &Path,
) -> Result<bool> {
    let mut are_noticed = true;
    for (name, test) in bugs.filter_map(|bug| Some((&bug.name, bug.test.as_ref()?))) {
        let passes = |bug: &str| {
            let mut cargo = cargo(source, target);
            cargo.args(["test", "--lib", "--tests", test]).env(plant::VARIABLE, bug);
            cargo.output().map(|it| it.status.success())
        };
        let (without, with) = (passes("")?, passes(name)?);
        are_noticed &= without && !with;
        let outcome = match (without, with) {
            (false, _) => "FAILS WITHOUT THE BUG",
            (true, true) => "PASSES WITH THE BUG",
            (true, false) => "notices",
        };
        println!("{name}: {test} {outcome}");
    }
    Ok(are_noticed)
}

/// The build has a directory of its own, so no bug can reach a release.
fn build(source: &Path, target: &Path) -> Result<PathBuf> {
    eprintln!("building {}", source.display());
    let arguments = ["build", "--release", "--quiet", "--bin", "amp-testnet"];
    let built = cargo(source, target).args(arguments).output()?;
    if !built.status.success() {
        return Err(format!("the build failed:\n{}", String::from_utf8_lossy(&built.stderr)).into());
    }
    Ok(target.join("release/amp-testnet"))
}

/// Returns whether every bug that should be found was.
fn run(arguments: &Arguments) -> Result<bool> {
    let (root, names) = (root(), &arguments.bugs);
    let (bugs, work) = (catalogue::load(&root)?, root.join("target/planted-bugs"));
    if let Some(name) = names.iter().find(|name| bugs.iter().all(|bug| bug.name != **name)) {
        return Err(format!("no bug is named {name:?}; --list shows them all").into());
    }
    let (source, target) = (work.join("source"), work.join("build"));
    plant::copy_source(&root, &source, &bugs)?;
    let chosen = bugs.iter().filter(|bug| names.is_empty() || names.contains(&bug.name));
    if arguments.tests {
        return check_tests(chosen, &source, &target);
    }
    let program = (!arguments.list).then(|| build(&source, &target)).transpose()?;
    let (scripts, out) = (scripts(&source)?, work.join("found"));
    let (seeds, is_shrinking) = (arguments.seeds, arguments.shrink);
    let hunt = program.map(|program| Hunt { program, scripts, out, seeds, is_shrinking });

    println!("| Bug | What is wrong | Found by |\n|---|---|---|");
    let mut missed: Vec<&str> = Vec::new();
    for bug in chosen {
        let (Bug { name, wrong, .. }, excuse) = (bug, bug.excuse());
        let hunt = hunt.as_ref().filter(|_| excuse.is_none() || !names.is_empty());
        let outcome = match (hunt.map(|hunt| hunt.find(bug)), excuse) {
            (Some(Ok(Some(how))), _) => how,
            (Some(Err(cause)), _) => {
                missed.push(name);
                format!("ERROR: {cause}")
            }
            (Some(Ok(None)), None) => {
                missed.push(name);
                format!("MISSED by {seeds} seeds and the scripts")
            }
            (_, excuse) => excuse.unwrap_or_default(),
        };
        println!("| `{name}` | {wrong} | {outcome} |");
    }
    if !missed.is_empty() {
        eprintln!("not found: {}", missed.join(" "));
    }
    Ok(missed.is_empty())
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(are_found) => ExitCode::from(u8::from(!are_found)),
        Err(cause) => {
            eprintln!("error: {cause}");
            ExitCode::from(2)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_snippet_of_the_catalogue_is_in_the_source_once() {
        if let Err(cause) = plant::planted_files(&root(), &catalogue::load(&root()).unwrap()) {
            panic!("update orchestrator/planted-bugs/catalogue/:\n{cause}");
        }
    }

    #[test]
    fn the_docs_list_each_bug_and_what_it_names_exists() {
        let read = |path: PathBuf| fs::read_to_string(path).unwrap();
        let docs = read(root().join("docs/planted-bugs.md"));
        let sources = ["src", "apps", "nodes", "orchestrator/src", "orchestrator/tests/e2e"]
            .map(|it| files(&root().join(it)));
        let sources = sources.into_iter().flat_map(Result::unwrap);
        let code: String =
            sources.filter(|it| it.extension().is_some_and(|it| it == "rs")).map(read).collect();
        for Bug { name, script, test, .. } in catalogue::load(&root()).unwrap() {
            assert!(docs.contains(&format!("| `{name}` |")), "docs/planted-bugs.md lacks {name}");
            let is_bundled = |it: String| root().join(format!("fault-scripts/{it}.toml")).exists();
            assert!(script.is_none_or(is_bundled), "{name}: no such script");
            let is_test = |it: String| code.contains(&format!("fn {it}("));
            assert!(test.is_none_or(is_test), "{name}: no such test");
        }
    }
}
