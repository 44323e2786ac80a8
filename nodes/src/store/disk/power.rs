//! What a power loss does to the part of a file that was not synced.
//!
//! A file's length and each of its pages reach the disk separately, and in any order. So the file
//! may be cut anywhere, and any sector that is left may read as zeros, even before one that is
//! intact. Bytes that were synced survive, also in a sector that was being filled.

use std::{fmt, io, ops::Range, os::unix::fs::FileExt};

use rand::{Rng, RngExt};

use super::{Backend, Disk, DiskFault, File, SECTOR};

const PAGE: u64 = 4096;
/// How often a file loses all that was not synced, which is what exposes a missing sync.
const TOTAL_LOSS: f64 = 0.4;

/// What a power loss took from a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PowerLoss {
    pub cut_bytes: u64,
    pub zeroed_bytes: u64,
}

impl fmt::Display for PowerLoss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} bytes cut off and {} zeroed", self.cut_bytes, self.zeroed_bytes)
    }
}

impl Disk {
    /// Damages the unsynced part of each file as `rng` chooses, and fails all later writes.
    pub fn lose_power(&self, rng: &mut impl Rng) -> io::Result<PowerLoss> {
        self.set_fault(Some(DiskFault::Failing));
        let mut loss = PowerLoss::default();
        for file in self.files.lock().values() {
            let mut offsets = file.offsets.lock();
            let (length, holes) = draw(offsets.synced..file.length(), rng);
            loss.cut_bytes += file.length() - length;
            file.set_length(length)?;
            for hole in holes {
                loss.zeroed_bytes += hole.end - hole.start;
                file.zero(hole)?;
            }
            // What is left is on the disk, so a second power loss cannot take it.
            offsets.synced = length;
        }
        Ok(loss)
    }
}

/// Chooses the file's new length, and the ranges below it that read as zeros.
fn draw(unsynced: Range<u64>, rng: &mut impl Rng) -> (u64, Vec<Range<u64>>) {
    let Range { start, end } = unsynced;
    if start == end || rng.random_bool(TOTAL_LOSS) {
        return (start, Vec::new());
    }
    let is_cut: bool = rng.random();
    let end = if is_cut { rng.random_range(start..=end) } else { end };
    if start == end || (is_cut && rng.random()) {
        return (end, Vec::new());
    }
    let unit = if rng.random() { SECTOR } else { PAGE };
    let units = start / unit..end.div_ceil(unit);
    let chosen = rng.random_range(units.clone());
    let lost: Vec<u64> = match rng.random_range(0..3) {
        0 => vec![chosen],
        1 => (chosen..units.end).collect(),
        _ => units.filter(|it| *it == chosen || rng.random()).collect(),
    };
    (end, lost.iter().map(|it| (it * unit).max(start)..((it + 1) * unit).min(end)).collect())
}

impl File {
    /// `range` is at most a page long.
    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let zeros = &[0; PAGE as usize][..(range.end - range.start) as usize];
        match &self.backend {
            Backend::Real(file) => file.write_all_at(zeros, range.start)?,
            Backend::Memory(bytes) => {
                bytes.lock()[range.start as usize..range.end as usize].fill(0)
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;

    const SYNCED: usize = 700;
    const LENGTH: usize = 10_000;

    fn left_on(disk: &Disk, seed: u64) -> Vec<u8> {
        let file = disk.open("file").unwrap();
        file.append(&[1; SYNCED]).unwrap();
        file.sync().unwrap();
        file.append(&[1; LENGTH - SYNCED]).unwrap();
        let loss = disk.lose_power(&mut ChaCha8Rng::seed_from_u64(seed)).unwrap();
        assert!(file.append(&[1]).is_err());
        let mut bytes: Vec<u8> = vec![0; file.length() as usize];
        file.read_at(0, &mut bytes).unwrap();
        let zeros = bytes.iter().filter(|byte| **byte == 0).count() as u64;
        assert_eq!((loss.cut_bytes, loss.zeroed_bytes), ((LENGTH - bytes.len()) as u64, zeros));
        bytes
    }

    #[test]
    fn a_power_loss_cuts_and_zeroes_only_what_was_not_synced() {
        let left: Vec<Vec<u8>> = (0..500).map(|seed| left_on(&Disk::in_memory(), seed)).collect();
        let count = |is_it: fn(&[u8]) -> bool| left.iter().filter(|it| is_it(it)).count();
        assert_eq!(count(|it| it.starts_with(&[1; SYNCED])), 500);
        assert!((170..230).contains(&count(|it| it.len() == SYNCED)));
        assert!(count(|it| it.len() > SYNCED && !it.contains(&0)) > 20, "torn");
        assert!(count(|it| it.len() == LENGTH && it.ends_with(&[0])) > 20, "a tail of zeros");
        assert!(count(|it| it.contains(&0) && it.ends_with(&[1])) > 20, "a hole");
        assert!(count(|it| it.len() < LENGTH && it.contains(&0)) > 20, "cut and zeroed");
        assert!(count(|it| it.get(SYNCED) == Some(&0)) > 20, "the rest of a synced sector");
    }

    #[test]
    fn a_seed_does_the_same_to_a_real_file_as_to_memory() {
        for seed in 0..20 {
            let directory = tempfile::tempdir().unwrap();
            let real = left_on(&Disk::at(directory.path()), seed);
            assert_eq!(real, left_on(&Disk::in_memory(), seed));
        }
    }
}
