//! Append-only files, in a directory or in memory, that know what has been synced.
//!
//! That knowledge is what lets a test cut the power: all that was not synced may vanish.

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Default)]
pub struct Disk {
    /// `None` for a disk in memory.
    directory: Option<PathBuf>,
    is_read_only: bool,
    files: Arc<Mutex<BTreeMap<&'static str, Arc<File>>>>,
    fault: Arc<Mutex<Option<DiskFault>>>,
}

pub struct File {
    pub path: PathBuf,
    medium: Medium,
    extent: Mutex<Extent>,
    fault: Arc<Mutex<Option<DiskFault>>>,
}

enum Medium {
    Real(fs::File),
    Memory(Mutex<Vec<u8>>),
}

struct Extent {
    length: u64,
    synced: u64,
}

impl Disk {
    pub fn in_memory() -> Self {
        Self::default()
    }

    pub fn at(directory: &Path) -> Self {
        Self { directory: Some(directory.to_owned()), ..Self::default() }
    }

    /// For reading what a node wrote. A file that is missing is an error, and is not created.
    pub fn read_only(directory: &Path) -> Self {
        Self { is_read_only: true, ..Self::at(directory) }
    }

    pub fn directory(&self) -> Option<&Path> {
        self.directory.as_deref()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory().unwrap_or(Path::new("")).join(name)
    }

    pub fn open(&self, name: &'static str) -> io::Result<Arc<File>> {
        let mut files = self.files.lock();
        if let Some(file) = files.get(name) {
            return Ok(file.clone());
        }
        let (path, may_write) = (self.path(name), !self.is_read_only);
        let (medium, length) = match &self.directory {
            Some(directory) => {
                let is_new = may_write && !path.exists();
                let file = fs::File::options()
                    .read(true)
                    .write(may_write)
                    .create(may_write)
                    .open(&path)?;
                if is_new {
                    fs::File::open(directory)?.sync_all()?;
                }
                let length = file.metadata()?.len();
                (Medium::Real(file), length)
            }
            None => (Medium::Memory(Mutex::default()), 0),
        };
        // What an earlier process wrote may not have reached the disk yet.
        let extent = Mutex::new(Extent { length, synced: 0 });
        let file = Arc::new(File { path, medium, extent, fault: self.fault.clone() });
        files.insert(name, file.clone());
        Ok(file)
    }

    pub fn set_fault(&self, fault: Option<DiskFault>) {
        *self.fault.lock() = fault;
    }

    /// Cuts each file somewhere in its unsynced tail, and fails all later writes. `keep` chooses
    /// how many of so many unsynced bytes survive. Returns the bytes lost.
    pub fn lose_power(&self, mut keep: impl FnMut(u64) -> u64) -> io::Result<u64> {
        self.set_fault(Some(DiskFault::Failing));
        let mut lost: u64 = 0;
        for file in self.files.lock().values() {
            let mut extent = file.extent.lock();
            let unsynced = extent.length - extent.synced;
            let kept = keep(unsynced).min(unsynced);
            lost += unsynced - kept;
            extent.length = extent.synced + kept;
            file.medium.set_length(extent.length)?;
        }
        Ok(lost)
    }
}

impl Medium {
    fn set_length(&self, length: u64) -> io::Result<()> {
        match self {
            Self::Real(file) => return file.set_len(length),
            Self::Memory(bytes) => bytes.lock().truncate(length as usize),
        }
        Ok(())
    }
}

impl File {
    fn check(&self) -> io::Result<()> {
        match *self.fault.lock() {
            None => Ok(()),
            Some(DiskFault::Full) => Err(nix::errno::Errno::ENOSPC.into()),
            Some(DiskFault::Failing) => Err(nix::errno::Errno::EIO.into()),
        }
    }

    pub fn length(&self) -> u64 {
        self.extent.lock().length
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match &self.medium {
            Medium::Real(file) => file.read_exact_at(buffer, offset),
            Medium::Memory(bytes) => {
                let bytes = bytes.lock();
                io::Read::read_exact(&mut bytes.get(offset as usize..).unwrap_or(&[]), buffer)
            }
        }
    }

    /// Returns the offset at which `bytes` begin.
    pub fn append(&self, bytes: &[u8]) -> io::Result<u64> {
        let mut extent = self.extent.lock();
        self.check()?;
        let offset = extent.length;
        match &self.medium {
            Medium::Real(file) => file.write_all_at(bytes, offset)?,
            Medium::Memory(all) => all.lock().extend_from_slice(bytes),
        }
        extent.length += bytes.len() as u64;
        Ok(offset)
    }

    pub fn sync(&self) -> io::Result<()> {
        let mut extent = self.extent.lock();
        if extent.synced < extent.length {
            self.check()?;
            if let Medium::Real(file) = &self.medium {
                file.sync_data()?;
            }
            extent.synced = extent.length;
        }
        Ok(())
    }

    /// Cuts the file, durably: old bytes must not come back under new ones.
    pub fn truncate(&self, length: u64) -> io::Result<()> {
        let mut extent = self.extent.lock();
        self.check()?;
        self.medium.set_length(length)?;
        if let Medium::Real(file) = &self.medium {
            file.sync_data()?;
        }
        *extent = Extent { length, synced: length };
        Ok(())
    }
}
