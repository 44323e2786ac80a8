//! A directory that is held open, so that its user can tell it from another at the same path.
//!
//! A path may come to mean another directory at any moment, so a check before a write is not
//! enough. Where the system has `/proc`, writes also go through the open handle.

use std::{
    fs::{self, File, Metadata, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

pub struct PinnedDirectory {
    handle: File,
    /// As the user gave it.
    shown: PathBuf,
    canonical: PathBuf,
    pinned: PathBuf,
}

/// Whether `path` still leads to `file`. An inode is not given to another file while it is open.
pub fn is_at(file: &File, path: &Path) -> bool {
    let identity = |it: Metadata| (it.dev(), it.ino());
    match (file.metadata(), fs::metadata(path)) {
        (Ok(held), Ok(found)) => identity(held) == identity(found),
        (_, Err(cause)) | (Err(cause), _) => !is_absence(&cause),
    }
}

/// Any other failure, such as a lack of memory, does not show that a file has gone.
pub fn is_absence(cause: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound, StaleNetworkFileHandle};
    matches!(cause.kind(), NotFound | NotADirectory | StaleNetworkFileHandle)
}

impl PinnedDirectory {
    pub fn open(path: &Path) -> io::Result<Self> {
        let canonical = fs::canonicalize(path)?;
        let handle = File::open(&canonical)?;
        let by_handle = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let pinned = if by_handle.is_dir() { by_handle } else { canonical.clone() };
        Ok(Self { handle, shown: path.to_owned(), canonical, pinned })
    }

    /// The path to write through. It means nothing to another process, or once this is dropped.
    pub fn pinned(&self) -> &Path {
        &self.pinned
    }

    /// Where the directory was when it was opened, from any working directory.
    pub fn canonical(&self) -> &Path {
        &self.canonical
    }

    /// The name by which the user knows a path under [`PinnedDirectory::pinned`].
    pub fn shown(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(&self.pinned) {
            Ok(rest) if rest.as_os_str().is_empty() => self.shown.clone(),
            Ok(rest) => self.shown.join(rest),
            Err(_) => path.to_owned(),
        }
    }

    pub fn is_in_place(&self) -> bool {
        is_at(&self.handle, &self.canonical)
    }

    /// Whether the directory's entry `name` is still `file`.
    pub fn holds(&self, name: &str, file: &File) -> bool {
        is_at(file, &self.pinned.join(name))
    }

    /// Locks the directory itself, unless another process has. Unlike a lock file, this lock cannot
    /// be deleted. A file system that has no such locks grants it.
    pub fn try_lock(&self) -> bool {
        !matches!(self.handle.try_lock(), Err(TryLockError::WouldBlock))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_write_never_reaches_the_directory_that_took_the_path() {
        let root = tempfile::tempdir().unwrap();
        let (path, moved) = (root.path().join("run"), root.path().join("moved"));
        fs::create_dir(&path).unwrap();
        let directory = PinnedDirectory::open(&path).unwrap();
        let file = directory.pinned().join("file");
        assert!(directory.is_in_place());
        assert_eq!(directory.shown(&file), path.join("file"));

        fs::rename(&path, &moved).unwrap();
        fs::create_dir(&path).unwrap();
        assert!(!directory.is_in_place());
        fs::write(&file, "").unwrap();
        fs::remove_dir_all(&moved).unwrap();
        assert!(fs::write(&file, "").is_err());
        assert_eq!(fs::read_dir(&path).unwrap().count(), 0);
    }
}
