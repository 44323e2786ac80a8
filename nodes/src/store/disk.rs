//! Append-only files, in a directory or in memory, that know what has been synced.
//!
//! That knowledge is what lets a test cut the power: all that was not synced may vanish.

pub mod directory;
mod names;
pub mod pinned;
mod power;

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use amp::types::Format;
use parking_lot::Mutex;
pub use power::PowerLoss;
use serde::{Deserialize, Serialize};

use self::pinned::PinnedDirectory;
use crate::limits;

/// The least that a disk writes at once. A power loss keeps or takes a sector's new bytes together.
pub const SECTOR: u64 = 512;
/// The unit in which a file leaves the system's cache: a whole number of the largest pages.
const EVICTION: u64 = 2 * 1024 * 1024;

/// A way for a disk to go wrong. Every later write or sync fails.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum DiskFault {
    Full,
    Failing,
}

/// How many times recovery has cut a log, by what it found there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Repairs {
    /// The last record was cut short.
    pub torn_tails: u64,
    /// A record had one or more sectors of zeros.
    pub zeroed_sectors: u64,
}

#[derive(Clone, Default)]
pub struct Disk {
    /// `None` for a disk in memory.
    directory: Option<PathBuf>,
    /// What `directory` leads through, if it is pinned.
    pin: Option<Arc<PinnedDirectory>>,
    is_read_only: bool,
    shows_wiped: bool,
    /// That of the chain, once the disk is known to be for one.
    format: Option<Format>,
    files: Arc<Mutex<BTreeMap<String, Arc<File>>>>,
    /// For a disk that is only read, the files that there were when each log was first opened.
    listings: Arc<Mutex<BTreeMap<&'static str, Vec<String>>>>,
    fault: Arc<Mutex<Health>>,
    repairs: Arc<Mutex<Repairs>>,
}

pub struct File {
    pub path: PathBuf,
    backend: Backend,
    /// Changed only under the lock of `offsets`, and read without it: no reader waits for a sync.
    length: AtomicU64,
    offsets: Mutex<Offsets>,
    fault: Arc<Mutex<Health>>,
}

#[derive(Default)]
struct Health {
    fault: Option<DiskFault>,
    /// The writes, syncs and removals that still succeed.
    grace: u64,
}

impl Health {
    fn check(&mut self) -> io::Result<()> {
        match (self.fault, self.grace.checked_sub(1)) {
            (None, _) => Ok(()),
            (Some(_), Some(rest)) => {
                self.grace = rest;
                Ok(())
            }
            (Some(DiskFault::Full), None) => Err(nix::errno::Errno::ENOSPC.into()),
            (Some(DiskFault::Failing), None) => Err(nix::errno::Errno::EIO.into()),
        }
    }
}

enum Backend {
    Real(fs::File),
    Memory(Mutex<Vec<u8>>),
}

#[derive(Default)]
struct Offsets {
    synced: u64,
    /// How much of the file the system has been told not to cache.
    evicted: u64,
}

impl Disk {
    pub fn in_memory() -> Self {
        Self::default()
    }

    pub fn at(directory: &Path) -> Self {
        Self { directory: Some(directory.to_owned()), ..Self::default() }
    }

    /// A disk that stays with `directory`, whatever takes its path.
    pub fn pinned(directory: Arc<PinnedDirectory>) -> Self {
        let disk = Self::at(directory.pinned());
        Self { pin: Some(directory), ..disk }
    }

    /// For reading what a node wrote. A file that is missing is an error, and is not created.
    pub fn read_only(directory: &Path) -> Self {
        Self { is_read_only: true, ..Self::at(directory) }
    }

    /// The same disk, on which new logs are marked as being of `format`.
    pub fn with_format(&self, format: Format) -> Self {
        Self { format: Some(format), ..self.clone() }
    }

    /// The same disk, on which each log begins with what wipes have taken from it.
    pub fn with_wiped(&self) -> Self {
        Self { shows_wiped: true, ..self.clone() }
    }

    pub fn shows_wiped(&self) -> bool {
        self.shows_wiped
    }

    pub fn log_format(&self) -> Format {
        self.format.unwrap_or(Format::LATEST)
    }

    pub fn directory(&self) -> Option<&Path> {
        self.directory.as_deref()
    }

    /// The file's path, for messages.
    pub fn path(&self, name: &str) -> PathBuf {
        let path = self.directory().unwrap_or(Path::new("")).join(name);
        self.pin.as_ref().map(|pin| pin.shown(&path)).unwrap_or(path)
    }

    /// A file of a pinned disk that is open but no longer in the directory. What is written to it
    /// would be missing at the next start.
    pub fn displaced_file(&self) -> Option<PathBuf> {
        let pin = self.pin.as_ref()?;
        self.files.lock().iter().find_map(|(name, file)| match &file.backend {
            Backend::Real(open) if !pin.holds(name, open) => Some(file.path.clone()),
            _ => None,
        })
    }

    pub fn open(&self, name: &str) -> io::Result<Arc<File>> {
        let mut files = self.files.lock();
        if let Some(file) = files.get(name) {
            return Ok(file.clone());
        }
        let (path, may_write) = (self.path(name), !self.is_read_only);
        let (backend, length) = match &self.directory {
            Some(directory) => {
                let file = fs::File::options()
                    .read(true)
                    .write(may_write)
                    .create(may_write)
                    .open(directory.join(name))?;
                let length = file.metadata()?.len();
                // An empty file is new, or its maker may have died before it got this far.
                if may_write && length == 0 {
                    directory::sync(directory)?;
                }
                (Backend::Real(file), length)
            }
            None => (Backend::Memory(Mutex::default()), 0),
        };
        // What an earlier process wrote may not have reached the disk yet.
        let (length, offsets) = (AtomicU64::new(length), Mutex::default());
        let file = Arc::new(File { path, backend, length, offsets, fault: self.fault.clone() });
        files.insert(name.into(), file.clone());
        Ok(file)
    }

    pub fn set_fault(&self, fault: Option<DiskFault>) {
        *self.fault.lock() = Health { fault, grace: 0 };
    }

    /// Lets so many more writes, syncs and removals succeed, and fails the rest.
    pub fn fail_after(&self, grace: u64) {
        *self.fault.lock() = Health { fault: Some(DiskFault::Failing), grace };
    }

    /// The repairs that were made since the last call.
    pub fn take_repairs(&self) -> Repairs {
        std::mem::take(&mut self.repairs.lock())
    }

    pub(super) fn count_repair(&self, is_zeroed: bool) {
        let Repairs { torn_tails, zeroed_sectors } = &mut *self.repairs.lock();
        *(if is_zeroed { zeroed_sectors } else { torn_tails }) += 1;
    }
}

/// Tells the system that a range will not be read soon. It is only advice, and may go unheeded.
/// Linux keeps the pages that are not on the disk yet, and begins to write them.
#[cfg(target_os = "linux")]
pub fn evict(file: &fs::File, offset: u64, length: u64) {
    use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
    let _ = posix_fadvise(file, offset as _, length as _, POSIX_FADV_DONTNEED);
}

#[cfg(not(target_os = "linux"))]
pub fn evict(_file: &fs::File, _offset: u64, _length: u64) {}

impl File {
    fn check(&self) -> io::Result<()> {
        self.fault.lock().check()
    }

    pub fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        match &self.backend {
            Backend::Real(file) => file.set_len(length)?,
            Backend::Memory(bytes) => bytes.lock().truncate(length as usize),
        }
        self.length.store(length, Ordering::Release);
        Ok(())
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match &self.backend {
            Backend::Real(file) => file.read_exact_at(buffer, offset),
            Backend::Memory(bytes) => {
                let bytes = bytes.lock();
                io::Read::read_exact(&mut bytes.get(offset as usize..).unwrap_or(&[]), buffer)
            }
        }
    }

    /// Returns the offset at which `bytes` begin.
    pub fn append(&self, bytes: &[u8]) -> io::Result<u64> {
        let _offsets = self.offsets.lock();
        self.check()?;
        let offset = self.length();
        match &self.backend {
            Backend::Real(file) => file.write_all_at(bytes, offset)?,
            Backend::Memory(all) => all.lock().extend_from_slice(bytes),
        }
        self.length.store(offset + bytes.len() as u64, Ordering::Release);
        Ok(offset)
    }

    pub fn sync(&self) -> io::Result<()> {
        let mut offsets = self.offsets.lock();
        let length = self.length();
        if offsets.synced < length {
            self.check()?;
            if let Backend::Real(file) = &self.backend {
                file.sync_data()?;
                // Writing to pages that were just given back is far cheaper than to fresh ones.
                let old = length.saturating_sub(limits::CACHED_LOG_BYTES) / EVICTION * EVICTION;
                if old > offsets.evicted {
                    evict(file, offsets.evicted, old - offsets.evicted);
                    offsets.evicted = old;
                }
            }
            offsets.synced = length;
        }
        Ok(())
    }

    /// Has the disk begin on what was appended from `offset` on, so that the next sync waits less.
    pub fn write_ahead(&self, offset: u64) {
        if let Backend::Real(file) = &self.backend {
            evict(file, offset, self.length().saturating_sub(offset));
        }
    }

    /// Cuts the file, durably: old bytes must not come back under new ones.
    pub fn truncate(&self, length: u64) -> io::Result<()> {
        let mut offsets = self.offsets.lock();
        self.check()?;
        self.set_length(length)?;
        if let Backend::Real(file) = &self.backend {
            file.sync_data()?;
        }
        *offsets = Offsets { synced: length, evicted: 0 };
        Ok(())
    }
}
