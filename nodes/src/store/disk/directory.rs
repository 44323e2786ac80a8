//! Makes names durable. Syncing a file saves its bytes, but its name belongs to its directory.

use std::{fs, io, path::Path};

/// Creates a directory and any parents that it lacks, so that all outlive a power loss.
pub fn create(path: &Path) -> io::Result<()> {
    let is_missing = |it: &&Path| !it.as_os_str().is_empty() && !it.exists();
    // One that exists may have been made a moment ago, by a process that did not sync it.
    let count = path.ancestors().take_while(is_missing).count().max(1);
    fs::create_dir_all(path)?;
    path.ancestors().take(count).try_for_each(sync_parent)
}

/// Syncs the directory that holds `path`.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => sync(Path::new(".")),
        Some(parent) => sync(parent),
        None => Ok(()),
    }
}

pub fn sync(directory: &Path) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    #[cfg(test)]
    tests::note_sync(directory);
    fs::File::open(directory).and_then(|it| it.sync_all()).or_else(|cause| match cause.kind() {
        // Some file systems cannot sync a directory, and a parent may not be ours to read.
        InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported => Ok(()),
        _ => Err(cause),
    })
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, collections::BTreeSet, os::unix::fs::DirEntryExt, path::PathBuf};

    use amp::{
        crypto::SecretKey,
        types::{Tuning, ValidatorId},
    };

    use super::*;
    use crate::{
        faults::Faults,
        home::{self, Config, Home},
        store::{Disk, WAL},
    };

    thread_local! {
        /// Each name, with its inode, that was in a directory when that was synced.
        static DURABLE: RefCell<BTreeSet<(PathBuf, u64)>> = RefCell::default();
    }

    fn entries(directory: &Path) -> Vec<(PathBuf, u64)> {
        fs::read_dir(directory)
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| (it.path(), it.ino()))
            .collect()
    }

    pub fn note_sync(directory: &Path) {
        DURABLE.with_borrow_mut(|durable| durable.extend(entries(directory)));
    }

    /// Checks every name under `directory`, and counts them.
    fn count_durable(directory: &Path) -> usize {
        let check = |entry: &(PathBuf, u64)| {
            assert!(DURABLE.with_borrow(|it| it.contains(entry)), "{entry:?} could be lost");
            1 + count_durable(&entry.0)
        };
        entries(directory).iter().map(check).sum()
    }

    #[test]
    fn every_name_in_a_home_and_above_it_is_synced() {
        let root = tempfile::tempdir().unwrap();
        let home = Home(root.path().join("new/run/nodes/v0"));
        let address = "127.0.0.1:0".parse().unwrap();
        let config = Config {
            proposers: Vec::new(),
            format: home::FORMAT,
            enrolment: None,
            name: ValidatorId(0).into(),
            http: address,
            p2p: address,
            exposure: Default::default(),
            dial: Vec::new(),
            seed: 0,
            index_transactions: false,
            tuning: Tuning::for_size(4),
            latencies: Default::default(),
        };
        let fixture =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../orchestrator/tests/fixtures/format-1");
        let genesis = Home(fixture.into()).genesis().unwrap();
        home.write(&config, &genesis, &SecretKey::from_seed([1; 32]), "token").unwrap();
        assert_eq!(count_durable(root.path()), 8);
        for _ in 0..2 {
            home.write_faults(&Faults::default()).unwrap();
            assert_eq!(count_durable(root.path()), 9);
        }
        Disk::at(&home.0).open(WAL.0).unwrap();
        assert_eq!(count_durable(root.path()), 10);
    }
}
