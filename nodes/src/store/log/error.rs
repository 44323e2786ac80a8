//! The ways in which a store fails.

use std::{io, path::PathBuf};

use amp::types::Format;

use crate::store::{disk::Disk, version::unknown_format};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: damaged at offset {offset}: {cause}", path.display())]
    Damaged { path: PathBuf, offset: u64, cause: String },
    #[error("{}: {}", path.display(), unknown_format((*found).into(), Format::LATEST.number()))]
    Format { path: PathBuf, found: u32 },
    #[error("{}: a segment is missing, with the heights up to {before}", path.display())]
    Missing { path: PathBuf, before: u64 },
}

impl Disk {
    pub fn error(&self, file: &str, cause: io::Error) -> StoreError {
        StoreError::Io { path: self.path(file), cause }
    }
}
