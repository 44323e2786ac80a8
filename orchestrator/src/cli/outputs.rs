//! What `run` and `explore` leave behind: run directories, scripts and JUnit files.
//!
//! Several commands may share a directory at once. So each name is claimed atomically, and a
//! directory that others may be about to use is never removed.

use std::{
    fs::{self, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::{Component, Path, PathBuf},
};

use crate::{failure::Failure, rundir::RunDir};

/// Where runs and scripts go if no directory is given.
pub(super) const RUNS: &str = ".amp-testnet-runs";

/// Fails unless files can be put in `dir`. If it is missing, it stays so.
pub(super) fn check_dir(dir: &Path) -> Result<(), Failure> {
    let existing = dir.ancestors().find(|it| it.symlink_metadata().is_ok());
    let missing = existing.and_then(|it| dir.strip_prefix(it).ok()).unwrap_or(dir);
    let missing: PathBuf =
        missing.components().filter(|it| matches!(it, Component::Normal(_))).collect();
    // Only an attempt tells, so what is missing is made inside a directory of our own.
    let attempt = tempfile::tempdir_in(existing.unwrap_or(Path::new(".")))
        .and_then(|scratch| fs::create_dir_all(scratch.path().join(missing)));
    attempt
        .map_err(|cause| Failure::input(format!("cannot use {}: {}", dir.display(), cause.kind())))
}

/// Makes a directory of its own for a run, so that no earlier run is written over. The seed tells
/// apart the runs of one script.
pub(super) fn new_dir(parent: &Path, name: &str, seed: Option<u64>) -> Result<RunDir, Failure> {
    let safe = |letter: char| if letter.is_alphanumeric() || letter == '-' { letter } else { '_' };
    let mut name: String = name.chars().take(48).map(safe).collect();
    name.extend(seed.map(|seed| format!("-seed-{seed}")));
    let fail =
        |cause: io::Error| Failure::no_verdict(format!("cannot use {}: {cause}", parent.display()));
    amp_nodes::store::disk::directory::create(parent).map_err(fail)?;
    let mut number: u64 = 0;
    loop {
        number += 1;
        let path = parent.join(numbered(&name, number));
        // A run that passed has left only its report.
        if super::report::path_beside(&path).exists() {
            continue;
        }
        match fs::create_dir(&path) {
            Ok(()) => return Ok(RunDir(path)),
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {}
            Err(cause) => return Err(fail(cause)),
        }
    }
}

fn numbered(name: &str, number: u64) -> String {
    if number == 1 { name.into() } else { format!("{name}-{number}") }
}

/// Never writes over a file that says something else: it may be a script that someone has edited.
pub(super) fn write_script(dir: &Path, name: &str, text: &str) -> Result<PathBuf, Failure> {
    let write = || {
        fs::create_dir_all(dir)?;
        // It gets its name only once it is whole, so another search never reads half of it.
        let mut file =
            tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(dir)?;
        file.write_all(text.as_bytes())?;
        let mut number: u64 = 0;
        loop {
            number += 1;
            let path = dir.join(numbered(name, number) + ".toml");
            match file.persist_noclobber(&path) {
                Ok(_) => return Ok(path),
                Err(taken) if taken.error.kind() == ErrorKind::AlreadyExists => file = taken.file,
                Err(failed) => return Err(failed.error),
            }
            if fs::read_to_string(&path).is_ok_and(|old| old == text) {
                return Ok(path);
            }
        }
    };
    write().map_err(|cause: io::Error| {
        Failure::no_verdict(format!("cannot write {name}.toml in {}: {cause}", dir.display()))
    })
}

/// Reads the value of `--junit`. With its own value forgotten, the flag would take the first script
/// for one, and write over it.
pub(super) fn junit_path(path: PathBuf) -> Result<PathBuf, &'static str> {
    match path.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) {
        true => Err("that names a script or a testnet, and the results would replace it"),
        false => Ok(path),
    }
}

pub(super) fn write_junit(path: &Path, xml: &str) -> Result<(), Failure> {
    let written =
        path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, xml));
    written
        .map_err(|cause| Failure::no_verdict(format!("cannot write {}: {cause}", path.display())))
}
