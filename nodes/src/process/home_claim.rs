//! A node's hold on its home: no other node runs there, and this one ends if it loses the home.

use std::{fs::File, path::PathBuf, sync::Arc, time::Duration};

use crate::{
    home::{self, FileError, Home},
    store::{Disk, disk::pinned::PinnedDirectory},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How many intervals a node that has lost its lock file gets to notice, and to end.
const HANDOVER_INTERVALS: usize = 30;

pub struct HomeClaim {
    directory: Arc<PinnedDirectory>,
    lock: File,
    pub disk: Disk,
}

impl HomeClaim {
    pub fn take(home: &Home) -> Result<Self, FileError> {
        let in_use = || FileError::new(&home.0, "a node is running in this home already");
        let directory = PinnedDirectory::open(&home.0);
        let directory = Arc::new(directory.map_err(|cause| FileError::new(&home.0, cause))?);
        let lock = home::lock(&home.0.join(home::LOCK))?.ok_or_else(in_use)?;
        // Two nodes must never write one WAL, even if the first is paused and its lock is deleted.
        for _ in 0..HANDOVER_INTERVALS {
            if directory.try_lock() {
                return Ok(Self { disk: Disk::pinned(directory.clone()), directory, lock });
            }
            std::thread::sleep(CHECK_INTERVAL);
        }
        Err(in_use())
    }

    /// The home, by a path that cannot come to mean another directory.
    pub fn home(&self) -> Home {
        Home(self.directory.pinned().to_owned())
    }

    /// Ends when the home, its lock or one of its logs is no longer in place, and says which.
    pub async fn lost(&self) -> PathBuf {
        loop {
            if !self.directory.is_in_place() {
                return self.directory.shown(self.directory.pinned());
            } else if !self.directory.holds(home::LOCK, &self.lock) {
                return self.disk.path(home::LOCK);
            } else if let Some(log) = self.disk.displaced_file() {
                return log;
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }
}
