//! Which files of a home are copied between a pod and the run directory, and how a copy is brought
//! up to date without sending what it has already.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use amp::crypto::Hash;
use amp_nodes::store::{
    self, BLOCK_INDEX, BLOCKS, DECISIONS, Disk, EPOCHS, EVIDENCE, PAYLOAD_INDEX, PAYLOADS,
    PROPOSER, SHARES, SIGNED, SNAPSHOTS, STARTS, WAL,
};
use tokio::io::{AsyncRead, AsyncWrite};

use super::wire::{self, FileLength, Fingerprint};
use crate::{
    engines::running_clock,
    rundir::{NODE_LOG, OLD_NODE_LOG},
};

/// The order in which the auditor opens the logs of running nodes. What a log holds rests only on
/// those after it, at this node or another. One more stage follows, of what only a restart needs.
const STAGES: [&[&str]; 6] = [
    &[SNAPSHOTS.0],
    &[BLOCKS.0],
    &[SHARES.0],
    &[DECISIONS.0],
    &[SIGNED.0, WAL.0, PAYLOADS.0, EVIDENCE.0, EPOCHS.0],
    &[PROPOSER.0, STARTS.0, NODE_LOG, OLD_NODE_LOG],
];
pub const LAST_STAGE: usize = STAGES.len();

const STRETCH_BYTES: u64 = 1024 * 1024;
/// What is compared of a file that can only have grown, or started over.
const TAIL_BYTES: u64 = 4096;
const PIECE_BYTES: u64 = 256 * 1024;
/// How long a piece may take. That is longer than a stream may stay broken.
pub const PIECE_TIME: std::time::Duration = std::time::Duration::from_secs(120);

/// The indexes are not, since each start rebuilds them. No such name leads out of a home.
pub fn is_copied(name: &str) -> bool {
    let is_index = [PAYLOAD_INDEX, BLOCK_INDEX].iter().any(|index| name.starts_with(index));
    store::is_store_file(name) && !is_index || [NODE_LOG, OLD_NODE_LOG].contains(&name)
}

/// The files of each log of `stage`, oldest first. The logs are measured in their order.
pub fn list(home: &Path, stage: usize) -> io::Result<Vec<Vec<FileLength>>> {
    if !home.exists() {
        return Ok(Vec::new());
    }
    let disk = Disk::read_only(home).with_wiped();
    let measure = |names: Vec<String>| {
        let length = |name: String| {
            Some(FileLength { length: home.join(&name).metadata().ok()?.len(), name })
        };
        names.into_iter().filter_map(length).collect()
    };
    if let Some(logs) = STAGES.get(stage) {
        return logs.iter().map(|log| store::files_of(&disk, log).map(measure)).collect();
    }
    let mut rest: Vec<String> = disk.list()?;
    for log in STAGES.concat() {
        let files = store::files_of(&disk, log)?;
        rest.retain(|name| is_copied(name) && !files.contains(name));
    }
    Ok(vec![measure(rest)])
}

fn digest(file: &File, start: u64, length: u32) -> io::Result<Hash> {
    let mut bytes: Vec<u8> = vec![0; u64::from(length).min(STRETCH_BYTES) as usize];
    file.read_exact_at(&mut bytes, start).map(|()| Hash::digest("amp/copy", &bytes))
}

/// That of the first `length` bytes of a copy: of all of them, or of only their end.
pub fn fingerprint(copy: &File, length: u64, is_thorough: bool) -> io::Result<Fingerprint> {
    let start = if is_thorough { 0 } else { length.saturating_sub(TAIL_BYTES) };
    let stretch = |start: u64| {
        let length = (length - start).min(STRETCH_BYTES) as u32;
        Ok((length, digest(copy, start, length)?))
    };
    let stretches = (start..length).step_by(STRETCH_BYTES as usize).map(stretch);
    Ok(Fingerprint { start, stretches: stretches.collect::<io::Result<_>>()? })
}

/// The offset up to which the copy can be kept.
pub fn common_length(original: &File, copy: &Fingerprint) -> u64 {
    let mut end = copy.start;
    for (length, hash) in &copy.stretches {
        if digest(original, end, *length).ok() != Some(*hash) {
            break;
        }
        end += u64::from(*length);
    }
    if end == copy.start { 0 } else { end }
}

/// Sends what `file` has of `range`, in pieces, and then an empty one.
pub async fn send(
    to: &mut (impl AsyncWrite + Unpin),
    file: &File,
    mut range: std::ops::Range<u64>,
) -> io::Result<()> {
    loop {
        let mut piece: Vec<u8> =
            vec![0; range.end.saturating_sub(range.start).min(PIECE_BYTES) as usize];
        let count = file.read_at(&mut piece, range.start)?;
        let sent = running_clock::timeout(PIECE_TIME, wire::send_bytes(to, &piece[..count])).await;
        sent.ok_or(io::ErrorKind::TimedOut)??;
        if count == 0 {
            return Ok(());
        }
        range.start += count as u64;
    }
}

/// Writes the pieces into `range`, and ends the file with them. It is not cut first, so that what
/// stays the same is never missing for a reader.
pub async fn receive(
    from: &mut (impl AsyncRead + Unpin),
    file: &File,
    mut range: std::ops::Range<u64>,
) -> io::Result<()> {
    loop {
        let piece = running_clock::timeout(PIECE_TIME, wire::receive_bytes(from)).await;
        let piece = piece.ok_or(io::ErrorKind::TimedOut)??;
        if range.start.saturating_add(piece.len() as u64) > range.end {
            return Err(io::Error::other("more of the file came than was asked for"));
        } else if piece.is_empty() {
            return file.set_len(range.start);
        }
        file.write_all_at(&piece, range.start)?;
        range.start += piece.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rand::{Rng, RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// Brings `old` up to `new`, and gives the result and the bytes that were sent.
    async fn update(old: &[u8], new: &[u8], is_thorough: bool) -> (Vec<u8>, usize) {
        let [copy, original] = [old, new].map(|bytes| {
            let file = tempfile::NamedTempFile::new().unwrap();
            fs::write(file.path(), bytes).map(|()| file).unwrap()
        });
        let print = fingerprint(copy.as_file(), old.len().min(new.len()) as u64, is_thorough);
        let range = common_length(original.as_file(), &print.unwrap())..new.len() as u64;
        let mut wire = Vec::new();
        send(&mut wire, original.as_file(), range.clone()).await.unwrap();
        receive(&mut &wire[..], copy.as_file(), range).await.unwrap();
        (fs::read(copy.path()).unwrap(), wire.len())
    }

    #[tokio::test]
    async fn a_copy_follows_a_file_that_grows_is_cut_starts_over_or_gets_a_hole() {
        for seed in 0..12 {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let (mut whole, mut other) = (vec![0; 3_000_000], vec![0; 2_500_000]);
            rng.fill_bytes(&mut whole);
            rng.fill_bytes(&mut other);
            let old = &whole[..rng.random_range(20_000..whole.len())];
            for is_thorough in [false, true] {
                let (grown, sent) = update(old, &whole, is_thorough).await;
                assert!(grown == whole && sent < whole.len() - old.len() + 100, "seed {seed}");
                for new in [&old[..rng.random_range(0..old.len())], &other, &[]] {
                    assert!(update(old, new, is_thorough).await.0 == new, "seed {seed}");
                }
            }
            let (mut holed, hole) = (old.to_vec(), rng.random_range(0..old.len() - 10_000));
            holed[hole..hole + 512].fill(0);
            assert!(update(old, &holed, true).await.0 == holed, "seed {seed}");
        }
    }

    #[test]
    fn each_file_that_is_copied_is_in_one_stage_and_no_secret_is() {
        let home = tempfile::tempdir().unwrap();
        let copied = "wiped.blocks.log blocks.log.9.4096 blocks.log.10.12288 wal.log node.log \
                      node.log.1 service.db snapshot.10";
        let others = "key.json control.token node.json lock blocks.redb payloads.redb.10";
        for name in [copied, others].iter().flat_map(|it| it.split(' ')) {
            fs::write(home.path().join(name), name).unwrap();
        }
        let stages = (0..=LAST_STAGE).flat_map(|stage| list(home.path(), stage).unwrap());
        let mut names: Vec<String> = stages.flatten().map(|file| file.name).collect();
        names[6..].sort();
        assert_eq!(names.join(" "), copied);
        assert!(!is_copied("../wal.log") && !is_copied("wal.log/../key.json"));
    }
}
