//! A snapshot on disk. It has the form of a log: a head, and then each chunk of the body.
//!
//! It is checked as it is read, so one that a crash left unfinished is simply a damaged one.

use amp::{
    app::Bytes,
    codec,
    effect::Time,
    limits::SNAPSHOT_CHUNK_BYTES,
    types::{Certificate, Height, Manifest},
};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    disk::Disk,
    log::{HEAD_BYTES, START, Segment, StoreError},
    names::{SNAPSHOT, number_of},
};

#[derive(BorshSerialize, BorshDeserialize)]
enum Piece {
    Head(Manifest, Certificate),
    Chunk(Bytes),
}

/// A full chunk, with its tag and its length, as a record.
const CHUNK_RECORD_BYTES: u64 = (HEAD_BYTES + 5 + SNAPSHOT_CHUNK_BYTES) as u64;

pub struct SnapshotFile {
    pub manifest: Manifest,
    pub commit: Certificate,
    file: Segment<Piece>,
    first_chunk: u64,
}

fn name_of(height: Height) -> String {
    format!("{SNAPSHOT}.{height}")
}

impl SnapshotFile {
    /// The heights of all that `disk` has, whole or not, the latest first.
    pub fn heights(disk: &Disk) -> Result<Vec<Height>, StoreError> {
        let files = disk.list().map_err(|cause| disk.error(SNAPSHOT, cause))?;
        let mut heights: Vec<Height> =
            files.iter().filter_map(|it| number_of(SNAPSHOT, it)).collect();
        heights.sort_by(|a, b| b.cmp(a));
        Ok(heights)
    }

    /// It is durable once this returns.
    pub fn write(
        disk: &Disk,
        (manifest, commit): (Manifest, Certificate),
        body: &[u8],
        now: Time,
    ) -> Result<Self, StoreError> {
        Self::remove(disk, manifest.height)?;
        let file = Segment::open(disk, SNAPSHOT, (&name_of(manifest.height), 0))?;
        file.recover(|_| Ok(()))?;
        file.append(&Piece::Head(manifest.clone(), commit.clone()), now)?;
        let first_chunk = file.length();
        for chunk in body.chunks(SNAPSHOT_CHUNK_BYTES) {
            file.append(&Piece::Chunk(Bytes::copy_from_slice(chunk)), now)?;
        }
        file.sync().map(|()| Self { manifest, commit, file, first_chunk })
    }

    /// Reads only the head.
    pub fn open(disk: &Disk, height: Height) -> Result<Self, StoreError> {
        let file: Segment<Piece> = Segment::open(disk, SNAPSHOT, (&name_of(height), 0))?;
        let head = file.read(START)?.record;
        let first_chunk = START + (HEAD_BYTES + codec::encode(&head).len()) as u64;
        match head {
            Piece::Head(manifest, commit) if [manifest.height, commit.height] == [height; 2] => {
                Ok(Self { manifest, commit, file, first_chunk })
            }
            _ => Err(file.damaged(START, format!("this is no snapshot of height {height}"))),
        }
    }

    pub fn remove(disk: &Disk, height: Height) -> Result<(), StoreError> {
        disk.remove(&name_of(height)).map_err(|cause| disk.error(&name_of(height), cause))
    }

    pub fn chunk(&self, index: usize) -> Result<Bytes, StoreError> {
        let offset = self.first_chunk + index as u64 * CHUNK_RECORD_BYTES;
        match self.file.read(offset)?.record {
            Piece::Chunk(bytes)
                if self.manifest.chunks.get(index) == Some(&Manifest::hash_chunk(&bytes)) =>
            {
                Ok(bytes)
            }
            _ => Err(self.file.damaged(offset, "this is not the chunk that the manifest names")),
        }
    }

    pub fn body(&self) -> Result<Vec<u8>, StoreError> {
        let mut body: Vec<u8> = Vec::new();
        for index in 0..self.manifest.chunks.len() {
            body.extend(self.chunk(index)?);
        }
        Ok(body)
    }

    pub fn damaged(&self, cause: impl ToString) -> StoreError {
        self.file.damaged(self.first_chunk, cause)
    }

    /// After a crash, it may be whole and not yet durable.
    pub fn sync(&self) -> Result<(), StoreError> {
        self.file.sync()
    }
}
