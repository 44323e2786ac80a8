//! Deleting a run. Only files that the tool writes are ever removed, by name.

use std::{fs, io, path::Path};

use amp::types::NodeName;
use amp_nodes::{
    home::{self, FileError},
    store,
};

use super::{
    CLUSTER, JOURNAL, LOCK, NODE_LOG, NODES, OLD_NODE_LOG, ORCHESTRATOR_LOG, RunDir, TESTNET, TRACE,
};
use crate::failure::Failure;

const RUN_FILES: &[&str] = &[
    CLUSTER,
    super::CHECKPOINT,
    JOURNAL,
    ORCHESTRATOR_LOG,
    home::GENESIS,
    home::TOKEN,
    super::operator::FILE,
    super::pods::FILE,
    super::scrape::FILE,
    super::REPORT,
    TESTNET,
    TRACE,
];

const HOME_FILES: &[&str] = &[
    home::CONFIG,
    home::GENESIS,
    home::KEY,
    home::TOKEN,
    home::FAULTS,
    home::LOCK,
    NODE_LOG,
    OLD_NODE_LOG,
];

fn remove(directory: &Path, files: &[&str]) -> Result<(), FileError> {
    let paths = files.iter().map(|file| directory.join(file));
    for path in paths.flat_map(|path| [path.with_added_extension("new"), path]) {
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(FileError::new(&path, cause));
            }
            _ => {}
        }
    }
    Ok(())
}

impl RunDir {
    /// Refuses a directory in which someone else's files have our names.
    pub(super) fn check_is_ours(&self) -> Result<(), Failure> {
        let is_marked = self.join(LOCK).exists() || self.testnet().is_ok();
        match RUN_FILES.iter().chain([&NODES]).find(|file| !is_marked && self.join(file).exists()) {
            Some(file) => Err(Failure::input(format!(
                "{} has a {file} that is not part of a testnet\n  use another --dir",
                self.0.display()
            ))),
            None => Ok(()),
        }
    }

    /// Whether some node here has stored part of a chain.
    pub fn has_logs(&self) -> bool {
        let mut files = self.homes().into_iter().flat_map(|name| self.store_files(name));
        files.any(|file| file.contains(store::DECISIONS.0))
    }

    fn store_files(&self, node: NodeName) -> Vec<String> {
        let files = store::Disk::read_only(&self.home(node).0).list().unwrap_or_default();
        files.into_iter().filter(|file| store::is_store_file(file)).collect()
    }

    /// Deletes the run. The caller holds the claim.
    pub fn remove_files(&self) -> Result<(), FileError> {
        // This goes first, so that a removal which is cut short leaves nothing that looks whole.
        remove(&self.0, &[CLUSTER])?;
        for name in self.homes() {
            let home = self.home(name).0;
            remove(&home, HOME_FILES)?;
            remove(
                &home,
                &self.store_files(name).iter().map(String::as_str).collect::<Vec<&str>>(),
            )?;
            // A directory that still holds something of the user's stays.
            let _ = fs::remove_dir(home);
        }
        let _ = fs::remove_dir(self.join(NODES));
        remove(&self.0, RUN_FILES)
    }

    /// Deletes the run, and the directory too if nothing else is in it. A testnet that has taken
    /// the path since the run ended is left alone.
    pub fn discard(&self) -> Result<(), FileError> {
        if self.cluster().is_ok_and(|cluster| cluster.orchestrator.pid.is_some()) {
            return Ok(());
        }
        self.remove_files()?;
        remove(&self.0, &[LOCK])?;
        let _ = fs::remove_dir(&self.0);
        Ok(())
    }
}
