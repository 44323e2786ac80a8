//! Chooses what a validator starts from: its latest good snapshot, the genesis, or nothing at all.

use amp::{
    codec,
    types::{Height, SnapshotBase, SnapshotId},
};

use super::executor::Executor;
use crate::store::{Disk, SnapshotFile, Store, StoreError};

#[derive(Default)]
pub struct Resumption {
    pub base: Option<SnapshotBase>,
    /// That snapshot, and the older ones.
    pub held: Vec<SnapshotId>,
    /// The snapshots that were deleted, because they are damaged or the logs do not go on from them.
    pub damaged: u64,
}

impl Resumption {
    /// Gives `executor` the state of the snapshot that it finds, if it finds one.
    pub fn find(disk: &Disk, store: &Store, executor: &mut Executor) -> Result<Self, StoreError> {
        let mut this = Self::default();
        for height in SnapshotFile::heights(disk)? {
            let (file, body) = match this.read(disk, store, height) {
                // The genesis has fixed the format, so a version that differs is damage too.
                Err(cause @ (StoreError::Damaged { .. } | StoreError::Format { .. })) => {
                    tracing::warn!(%cause, "passing over a snapshot");
                    this.damaged += 1;
                    store.drop_snapshot(height)?;
                    continue;
                }
                read => read?,
            };
            if let Some(body) = body {
                // The file is as it was written, so an older one would fare no better.
                executor.resume(&file.manifest, &body).map_err(|cause| file.damaged(cause))?;
                let chain = body.get(..file.manifest.chain_bytes as usize).unwrap_or_default();
                let chain = codec::decode(chain).map_err(|cause| file.damaged(cause))?;
                this.base = Some(SnapshotBase { chain, commit: file.commit.clone() });
            }
            file.sync()?;
            this.held.push(file.manifest.id());
            store.hold_snapshot(file);
        }
        Ok(this)
    }

    /// The body is read only if the validator is to start from it.
    fn read(
        &self,
        disk: &Disk,
        store: &Store,
        height: Height,
    ) -> Result<(SnapshotFile, Option<Vec<u8>>), StoreError> {
        let file = SnapshotFile::open(disk, height)?;
        if self.base.is_none() && !store.goes_on_from(height) {
            return Err(file.damaged("the logs do not go on from it"));
        }
        let body = self.base.is_none().then(|| file.body()).transpose()?;
        Ok((file, body))
    }

    pub fn height(&self) -> Height {
        self.base.as_ref().map_or(0, |base| base.chain.height)
    }
}
