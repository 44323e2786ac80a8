//! Rewrites the source so that an environment variable turns any one bug on.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use crate::{
    Result,
    catalogue::{Bug, Edit},
    files,
};

/// Names the bug that is on.
pub const VARIABLE: &str = "AMP_PLANTED_BUG";

/// What a build and its tests need. `orchestrator/bundled/` links to the last two.
const COPIED: [&str; 10] = [
    "Cargo.toml",
    "Cargo.lock",
    "README.md",
    "docs",
    "src",
    "apps",
    "nodes",
    "orchestrator",
    "fault-scripts",
    "testnets",
];

/// Where `snippet` is in `text`, whatever white space either has. It must be there once.
fn locate(text: &str, snippet: &str) -> Result<Range<usize>> {
    let solid = |text: &str| -> (Vec<usize>, Vec<u8>) {
        text.bytes().enumerate().filter(|(_, byte)| !byte.is_ascii_whitespace()).unzip()
    };
    let ((places, bytes), (_, wanted)) = (solid(text), solid(snippet));
    let windows = bytes.windows(wanted.len().max(1)).enumerate();
    let starts: Vec<usize> = windows.filter(|(_, it)| *it == wanted).map(|(at, _)| at).collect();
    match starts[..] {
        [at] => Ok(places[at]..places[at + wanted.len() - 1] + 1),
        _ => Err(format!("`{}` occurs {} times, not once", snippet.trim(), starts.len()).into()),
    }
}

struct Site<'a> {
    span: Range<usize>,
    name: &'a str,
    edit: &'a Edit,
}

impl<'a> Site<'a> {
    fn find(text: &str, name: &'a str, edit: &'a Edit) -> Result<Self> {
        let outer = edit.within.as_ref().map_or(Ok(0..text.len()), |it| locate(text, it))?;
        let inner = locate(&text[outer.clone()], &edit.find)?;
        Ok(Self { span: outer.start + inner.start..outer.start + inner.end, name, edit })
    }
}

/// `text[span]`, with a switch at each of `sites`. An outer site comes before those within it.
fn switch(text: &str, span: Range<usize>, mut sites: &[Site]) -> Result<String> {
    let (mut out, mut done) = (String::new(), span.start);
    while let [Site { span: own, name, edit }, rest @ ..] = sites {
        let inner;
        (inner, sites) = rest.split_at(rest.partition_point(|it| it.span.start < own.end));
        if let Some(other) = inner.iter().find(|it| it.span.end > own.end) {
            return Err(format!("the snippets of {name} and {} overlap in part", other.name).into());
        }
        let (original, replace) = (switch(text, own.clone(), inner)?, edit.replace.trim());
        let amp = if edit.file.starts_with("src/") { "crate" } else { "amp" };
        let choice = format!("if {amp}::planted({name:?}) {{ {replace} }} else {{ {original} }}");
        out += &text[done..own.start];
        // An expression may be an operand, and a statement must not become one.
        out +=
            &if text[own.clone()].ends_with([';', '}']) { choice } else { format!("({choice})") };
        done = own.end;
    }
    Ok(out + &text[done..span.end])
}

fn rewrite(text: &str, edits: &[(&str, Edit)]) -> Result<String> {
    let (mut sites, mut problems): (Vec<Site>, Vec<String>) = Default::default();
    for (name, edit) in edits {
        match Site::find(text, name, edit) {
            Ok(site) => sites.push(site),
            Err(cause) => problems.push(format!("{name}: in {}, {cause}", edit.file)),
        }
    }
    if !problems.is_empty() {
        return Err(problems.join("\n").into());
    }
    sites.sort_by_key(|it| (it.span.start, Reverse(it.span.end)));
    switch(text, 0..text.len(), &sites)
}

/// The new text of each file that has a bug. An error names every snippet that is not found.
pub fn planted_files(root: &Path, bugs: &[Bug]) -> Result<BTreeMap<PathBuf, String>> {
    let mut edits: BTreeMap<PathBuf, Vec<(&str, Edit)>> = [("src/lib.rs".into(), vec![])].into();
    for bug in bugs {
        for edit in bug.edits() {
            edits.entry(edit.file.clone().into()).or_default().push((&bug.name, edit));
        }
    }
    let (mut texts, mut problems): (BTreeMap<PathBuf, String>, Vec<String>) = Default::default();
    for (file, edits) in edits {
        let text = fs::read_to_string(root.join(&file));
        let text = text.map_err(|cause| format!("cannot read {}: {cause}", file.display()).into());
        match text.and_then(|text| rewrite(&text, &edits)) {
            Ok(text) => drop(texts.insert(file, text)),
            Err(cause) => problems.push(cause.to_string()),
        }
    }
    *texts.entry("src/lib.rs".into()).or_default() += &format!(
        "\n/// Whether `bug` is the one that is on.\n\
         pub fn planted(bug: &str) -> bool {{\n    \
             static ON: std::sync::OnceLock<String> = std::sync::OnceLock::new();\n    \
             ON.get_or_init(|| std::env::var({VARIABLE:?}).unwrap_or_default()) == bug\n\
         }}\n"
    );
    if problems.is_empty() { Ok(texts) } else { Err(problems.join("\n").into()) }
}

/// Makes `copy` the source with the bugs in it. A file that is right already keeps its time, so
/// that cargo rebuilds only what it must.
pub fn copy_source(root: &Path, copy: &Path, bugs: &[Bug]) -> Result<()> {
    let mut planted = planted_files(root, bugs)?;
    for name in COPIED {
        for stale in files(&copy.join(name))? {
            if !root.join(stale.strip_prefix(copy)?).exists() {
                fs::remove_file(stale)?;
            }
        }
        for from in files(&root.join(name))? {
            let file = from.strip_prefix(root)?;
            let bytes = planted.remove(file).map_or_else(|| fs::read(&from), |it| Ok(it.into()))?;
            let to = copy.join(file);
            if !fs::read(&to).is_ok_and(|old| old == bytes) {
                fs::create_dir_all(to.parent().unwrap_or(copy))?;
                fs::write(to, bytes)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn planted(text: &str, edits: &[(&'static str, Option<&str>, &str)]) -> Result<String> {
        let edit = |&(name, within, find): &(&'static str, Option<&str>, &str)| {
            let (file, within) = ("src/a.rs".into(), within.map(String::from));
            (name, Edit { file, within, find: find.into(), replace: name.to_uppercase() })
        };
        let text = rewrite(text, &edits.iter().map(edit).collect::<Vec<_>>())?;
        Ok(text.replace("crate::planted", "on").replace('"', ""))
    }

    #[test]
    fn nested_and_identical_snippets_each_get_a_switch() {
        let edits = [("a", None, "x<y"), ("b", None, "f(x < y);"), ("c", None, "x <\n y")];
        assert_eq!(
            planted("g(); f(x < y); h()", &edits).unwrap(),
            "g(); if on(b) { B } else { f((if on(a) { A } else { (if on(c) { C } else { x < y }) })); } h()"
        );
    }

    #[test]
    fn a_snippet_must_name_one_place() {
        let error = |edits| planted("f(x); g(x)", edits).unwrap_err().to_string();
        assert_eq!(error(&[("a", None, "x")]), "a: in src/a.rs, `x` occurs 2 times, not once");
        assert!(error(&[("a", None, "y")]).contains("0 times"));
        assert!(error(&[("a", None, "")]).contains("0 times"));
        assert!(error(&[("a", None, "f(x); g"), ("b", None, "g(x)")]).contains("overlap"));
        let narrowed = planted("f(x); g(x)", &[("a", Some("g(x)"), "x")]).unwrap();
        assert_eq!(narrowed, "f(x); g((if on(a) { A } else { x }))");
    }
}
