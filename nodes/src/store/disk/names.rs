//! Listing, removing and renaming a disk's files.

use std::{fs, io};

use super::{Disk, directory};

impl Disk {
    pub fn list(&self) -> io::Result<Vec<String>> {
        let Some(directory) = &self.directory else {
            return Ok(self.files.lock().keys().cloned().collect());
        };
        let names = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name().into_string().ok()));
        names.filter_map(Result::transpose).collect()
    }

    /// The files among which the segments of `log` are. A disk that is only read fixes each file's
    /// length as it opens it, so it fixes this list too: a segment that was begun later would follow
    /// one that seems to be cut short.
    pub fn list_for(&self, log: &'static str) -> io::Result<Vec<String>> {
        if !self.is_read_only {
            return self.list();
        }
        let mut listings = self.listings.lock();
        if !listings.contains_key(log) {
            listings.insert(log, self.list()?);
        }
        Ok(listings[log].clone())
    }

    pub fn length_of(&self, name: &str) -> io::Result<u64> {
        match &self.directory {
            Some(directory) => Ok(fs::metadata(directory.join(name))?.len()),
            None => Ok(self.files.lock().get(name).map_or(0, |file| file.length())),
        }
    }

    /// The length of all the files that have been opened. In memory, there are no others.
    pub fn opened_bytes(&self) -> u64 {
        self.files.lock().values().map(|file| file.length()).sum()
    }

    /// A power loss may bring the file back, until [`Disk::sync_names`].
    pub fn remove(&self, name: &str) -> io::Result<()> {
        self.fault.lock().check()?;
        let mut files = self.files.lock();
        files.remove(name);
        match self.directory.as_ref().map(|it| fs::remove_file(it.join(name))) {
            Some(Err(cause)) if cause.kind() != io::ErrorKind::NotFound => Err(cause),
            _ => Ok(()),
        }
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.fault.lock().check()?;
        let mut files = self.files.lock();
        self.directory.iter().try_for_each(|it| fs::rename(it.join(from), it.join(to)))?;
        if let Some(file) = files.remove(from).filter(|_| self.directory.is_none()) {
            files.insert(to.into(), file);
        }
        self.sync_names()
    }

    pub fn sync_names(&self) -> io::Result<()> {
        self.directory.iter().try_for_each(|it| directory::sync(it))
    }
}
