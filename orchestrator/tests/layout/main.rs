//! Holds the direction of imports in each crate, as `docs/architecture.md` draws it.

#![allow(clippy::unwrap_used)]

mod imports;

use std::{collections::BTreeSet, fs, path::Path};

use imports::{Crate, ItemPath};

fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).ok()
}

/// Each column of each diagram: a crate's folder, and its layers from the top down. A module uses
/// only lower layers, so those in one layer do not use each other.
fn diagram() -> Vec<(String, Vec<String>)> {
    let page = read("docs/architecture.md").unwrap();
    let columns = |frame: &str| -> Vec<(String, Vec<String>)> {
        let rows = frame.lines().take_while(|it| !it.starts_with('└'));
        let rows: Vec<Vec<&str>> = rows
            .filter_map(|it| Some(it.strip_prefix('│')?.split_terminator('│').collect()))
            .collect();
        let column = |place: usize| {
            let mut cells = rows.iter().map(|row| row[place].trim().into());
            (cells.next().unwrap(), cells.collect())
        };
        (0..rows[0].len()).map(column).collect()
    };
    let all: Vec<_> = page.split("\n┌").skip(1).flat_map(columns).collect();
    assert_eq!(all.len(), 4);
    all
}

fn parse(source: &str) -> Crate {
    Crate::parse(&|file| read(Path::new(source).join(file)))
}

/// The imports that do not point down. The crate's root is above every layer.
fn upward_imports(parsed: &Crate, layers: &[String]) -> Vec<String> {
    let layer = |module: &ItemPath| {
        let name = module.first()?;
        let layer = layers.iter().position(|it| it.split_whitespace().any(|it| it == name));
        Some(layer.unwrap_or_else(|| panic!("{name} is in no layer")))
    };
    let imports = parsed.imports().into_iter().filter(|(from, to)| from.first() != to.first());
    imports
        .filter(|(from, to)| layer(to) <= layer(from))
        .map(|(from, to)| format!("{} uses crate::{}", from.join("::"), to.join("::")))
        .collect()
}

/// The imports that lie on or between cycles of siblings, which are files or folders with one
/// parent. A module and its own children are one unit, and may use each other.
fn cyclic_imports(parsed: &Crate) -> Vec<String> {
    let siblings = |(from, to): (ItemPath, ItemPath)| {
        let depth = from.iter().zip(&to).position(|(a, b)| a != b)?;
        Some((from[..=depth].join("::"), to[..=depth].join("::")))
    };
    let mut edges: BTreeSet<(String, String)> =
        parsed.imports().into_iter().filter_map(siblings).collect();
    loop {
        let (users, used): (BTreeSet<String>, BTreeSet<String>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| used.contains(from) && users.contains(to));
        if edges.len() == before {
            return edges.iter().map(|(from, to)| format!("{from} uses {to}")).collect();
        }
    }
}

#[test]
fn each_module_uses_only_those_below_it() {
    for (source, layers) in diagram() {
        let parsed = parse(&source);
        let found = parsed.modules.iter().filter_map(|module| Some(module.first()?.as_str()));
        assert_eq!(
            found.collect::<BTreeSet<_>>(),
            layers.iter().flat_map(|layer| layer.split_whitespace()).collect()
        );
        assert_eq!(upward_imports(&parsed, &layers), [""; 0], "in {source}");
    }
}

#[test]
fn no_file_or_folder_is_on_a_cycle_with_its_siblings() {
    for (source, _) in diagram() {
        assert_eq!(cyclic_imports(&parse(&source)), [""; 0], "in {source}");
    }
}

/// A crate in which `high` uses `low::a`, and `low::a` uses `low::b`, whose text is given.
fn sample(b: &str) -> Crate {
    let files = [
        ("lib.rs", "mod high; mod low; struct Root;"),
        ("high.rs", "use crate::low::A;"),
        ("low/mod.rs", "mod a; mod b; pub use a::A;"),
        ("low/a.rs", "use super::b::B;"),
        ("low/b.rs", b),
    ];
    Crate::parse(&|path| files.iter().find(|it| path == it.0).map(|it| it.1.into()))
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let found = |text| upward_imports(&sample(text), &["high".into(), "low".into()]);
    for text in [
        "use crate::high::X;",
        "use crate::{low::b, high::{self, X as Y}};",
        "use super::super::high::*;",
        "fn f() { html! { (crate::high::f::<u8>()) } }",
        "#[cfg(test)] use std::{fs, io}; type T = crate::high::X;",
    ] {
        assert_eq!(found(text), ["low::b uses crate::high"], "{text}");
    }
    assert_eq!(found("use crate::Root;"), ["low::b uses crate::"]);
    assert_eq!(found("// crate::high\n#[cfg(test)] mod tests { use crate::high; }"), [""; 0]);
}

#[test]
fn a_cycle_is_found_through_a_re_export() {
    assert_eq!(cyclic_imports(&sample("")), [""; 0]);
    assert_eq!(
        cyclic_imports(&sample("use super::A;")),
        ["low::a uses low::b", "low::b uses low::a"]
    );
}
