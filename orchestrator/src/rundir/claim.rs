//! An orchestrator's hold on its run directory.
//!
//! While the claim lives, no other orchestrator can take the directory. If the directory is taken
//! away instead, the claim is lost for good, and nothing more is written through it.

use std::{
    cell::{Cell, OnceCell, RefCell},
    fs::{self, File},
    path::Path,
    time::Duration,
};

use amp_nodes::{
    home::{self, FileError},
    store::disk::{
        directory,
        pinned::{PinnedDirectory, is_absence},
    },
};

use super::{CLUSTER, JOURNAL, LOCK, RunDir, journal::Journal};
use crate::failure::Failure;

/// How the message of a lost claim ends.
pub const NO_LONGER_OURS: &str = "was removed, moved or replaced, so the testnet has stopped";

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How many intervals an orchestrator that has lost its lock file gets to end its nodes.
const HANDOVER_INTERVALS: usize = 100;

pub struct Claim {
    dir: RunDir,
    directory: PinnedDirectory,
    lock: File,
    /// The open journal and the token, once they are written.
    guarded: RefCell<Option<(File, String)>>,
    has_cluster_file: Cell<bool>,
    loss: OnceCell<Failure>,
}

/// The failure of a run that no longer has `path`.
pub fn lost(path: &Path) -> Failure {
    Failure::no_verdict(format!("{} {NO_LONGER_OURS}", path.display()))
}

impl Claim {
    /// Creates the directory if need be.
    pub fn take(dir: &RunDir) -> Result<Self, Failure> {
        dir.check_is_ours()?;
        let unusable = |cause: &dyn std::fmt::Display| {
            Failure::input(format!("cannot use {}: {cause}", dir.0.display()))
        };
        if dir.0.is_file() {
            return Err(unusable(&"it is a file, not a directory"));
        }
        let directory = directory::create(&dir.0).and_then(|()| PinnedDirectory::open(&dir.0));
        let directory = directory.map_err(|cause| unusable(&cause))?;
        let in_use = |by: &str| {
            let (dir, down) = (dir.0.display(), dir.command("down"));
            Failure::input(format!(
                "{dir} is in use by {by}\n  stop it with {down}, or use another --dir"
            ))
        };
        let patience = if dir.join(LOCK).exists() { 0 } else { HANDOVER_INTERVALS };
        let lock = home::lock(&dir.join(LOCK)).map_err(|cause| unusable(&cause))?;
        let lock = lock.ok_or_else(|| in_use("a running testnet"))?;
        let running = || dir.homes().into_iter().find(|name| dir.home(*name).is_running());
        for _ in (0..patience).take_while(|_| running().is_some()) {
            std::thread::sleep(CHECK_INTERVAL);
        }
        if let Some(name) = running() {
            return Err(in_use(&format!("the running node {name}")));
        }
        let (has_cluster_file, loss) = (Cell::new(false), OnceCell::new());
        Ok(Self {
            dir: dir.clone(),
            directory,
            lock,
            guarded: RefCell::default(),
            has_cluster_file,
            loss,
        })
    }

    /// Makes the claim depend on the journal, without which a run cannot be audited, and on the
    /// token, without which it cannot be stopped.
    pub fn guard(&self, journal: &Journal, token: &str) -> Result<(), FileError> {
        let journal = journal.file().try_clone();
        let journal = journal.map_err(|cause| FileError::new(&self.dir.join(JOURNAL), cause))?;
        self.guarded.replace(Some((journal, token.to_owned())));
        Ok(())
    }

    /// Makes the claim depend on `cluster.json`, without which no command can find the testnet.
    pub fn guard_cluster_file(&self) {
        self.has_cluster_file.set(true);
    }

    /// The directory, by a path that a child can use whatever becomes of the working directory.
    pub fn canonical(&self) -> RunDir {
        RunDir(self.directory.canonical().to_owned())
    }

    fn pinned(&self) -> RunDir {
        RunDir(self.directory.pinned().to_owned())
    }

    /// The first file that the claim depends on and that is no longer the testnet's.
    fn displaced_file(&self) -> Option<&'static str> {
        let dir = self.pinned();
        let is_gone = |file| fs::metadata(dir.join(file)).is_err_and(|cause| is_absence(&cause));
        if !self.directory.holds(LOCK, &self.lock) {
            return Some(LOCK);
        }
        let guarded = self.guarded.borrow();
        let (journal, token) = guarded.as_ref()?;
        if !self.directory.holds(JOURNAL, journal) {
            Some(JOURNAL)
        } else if is_gone(home::TOKEN) || dir.token().is_ok_and(|found| found != *token) {
            Some(home::TOKEN)
        } else {
            (self.has_cluster_file.get() && is_gone(CLUSTER)).then_some(CLUSTER)
        }
    }

    /// Fails if the directory is not the testnet's, or at any earlier check was not.
    pub fn check(&self) -> Result<(), Failure> {
        if let Some(loss) = self.loss.get() {
            return Err(loss.clone());
        }
        let path = match self.displaced_file() {
            _ if !self.directory.is_in_place() => self.dir.0.clone(),
            Some(file) => self.dir.join(file),
            None => return Ok(()),
        };
        Err(self.loss.get_or_init(|| lost(&path)).clone())
    }

    /// Ends when the claim is lost.
    pub async fn lost(&self) -> Failure {
        loop {
            if let Err(loss) = self.check() {
                return loss;
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }

    /// Runs `change` on the claimed directory, and on no other that has taken its path.
    pub fn write<T>(
        &self,
        change: impl FnOnce(&RunDir) -> Result<T, FileError>,
    ) -> Result<T, Failure> {
        self.check()?;
        change(&self.pinned()).or_else(|FileError { path, cause }| {
            self.check()?;
            Err(FileError { path: self.directory.shown(&path), cause }.into())
        })
    }
}
