//! Runs the application's [`Service`], and turns its errors and panics into the node's.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::Arc,
};

use amp::{
    app::{Rejection, Service, ServiceSetup, State},
    types::{Height, SealMode},
};

use crate::{
    identity::Identity,
    store::{Disk, SERVICE_FILE, StoreError},
};

#[derive(Clone)]
pub struct OpenService {
    pub service: Arc<dyn Service>,
    file: PathBuf,
}

/// An embedded database may panic on a damaged file, which must be named and not just end a thread.
fn guarded<T>(
    file: &std::path::Path,
    call: impl FnOnce() -> Result<T, Rejection>,
) -> Result<T, StoreError> {
    let panicked = |_| Err(Rejection::new("the application's service panicked"));
    let outcome = catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(panicked);
    outcome.map_err(|cause| StoreError::Io { path: file.into(), cause: io::Error::other(cause) })
}

impl OpenService {
    /// `None` if the application has no service.
    pub fn open(
        identity: &Identity,
        disk: &Disk,
        proposers: usize,
    ) -> Result<Option<Self>, StoreError> {
        let file = disk.path(SERVICE_FILE);
        let mut setup = ServiceSetup::new(file.clone(), proposers);
        setup.requires_sealing =
            identity.verifier.genesis().seal_mode() == Some(SealMode::Required);
        let service = guarded(&file, || identity.app.service(&setup))?;
        Ok(service.map(|service| Self { service, file }))
    }

    pub fn follow(&self, state: &dyn State) -> Result<(), StoreError> {
        guarded(&self.file, || self.service.follow(state))
    }

    pub fn save(&self, oldest_height: Height) -> Result<(), StoreError> {
        guarded(&self.file, || self.service.save(oldest_height))
    }
}
