//! The ways in which a store fails.

use std::{io, path::PathBuf};

use amp::types::Format;

use crate::store::version::unknown_format;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: damaged at offset {offset}: {cause}", path.display())]
    Damaged { path: PathBuf, offset: u64, cause: String },
    #[error("{}: {}", path.display(), unknown_format((*found).into(), Format::LATEST.number()))]
    Format { path: PathBuf, found: u32 },
}
