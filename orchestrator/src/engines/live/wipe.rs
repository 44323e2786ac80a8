//! Takes the chain from a validator's home, on the machine that has the home.

use std::io::ErrorKind;

use amp::types::Format;
use amp_nodes::{
    home::{self, FileError, Home},
    process::Clock,
    store::{self, Disk},
};

/// It holds the home's lock meanwhile, so that nobody starts the validator by hand.
pub fn wipe_home(Home(home): &Home, format: Format) -> Result<(), FileError> {
    let lock = home::lock(&home.join(home::LOCK))?;
    let _lock = lock.ok_or_else(|| FileError::new(home, "a node is running in this home"))?;
    let disk = Disk::at(home).with_format(format);
    store::wipe(&disk, Clock::start().now()).map_err(|cause| FileError::new(home, cause))?;
    match std::fs::remove_file(home.join(store::SERVICE_FILE)) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(FileError::new(home, cause)),
        _ => Ok(()),
    }
}
