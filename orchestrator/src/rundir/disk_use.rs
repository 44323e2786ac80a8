//! How much of the disk a run takes, how fast that grows, and when it must stop.

use std::{collections::VecDeque, fmt, fs, path::Path, time::Duration};

use amp::effect::Time;
use serde::{Deserialize, Serialize};

use super::RunDir;

const MB: u64 = 1_000_000;
/// What is left free unless the testnet says otherwise, or a tenth of a smaller disk.
const RESERVE_BYTES: u64 = 256 * MB;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// The rate is over so many samples. It spans several prunings, between which a run grows.
const SAMPLES: usize = 60;
/// The warning comes this long before the reserve is reached, and the stop this long.
const WARNING_SECONDS: u64 = 300;
const STOPPING_SECONDS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DiskUse {
    /// All the files of the run directory.
    pub bytes: u64,
    /// Their growth over the last half minute. It is null unless an orchestrator is watching.
    pub bytes_per_s: Option<u64>,
    /// What is left on their file system, and its size.
    pub free_bytes: u64,
    pub total_bytes: u64,
}

/// `depth` counts the levels of directories that are still to be entered. Links are not followed.
fn size_of_files(directory: &Path, depth: u8) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(it) if it.is_dir() && depth > 0 => size_of_files(&entry.path(), depth - 1),
        // A file that has just been pruned takes nothing.
        found => found.map_or(0, |it| it.len()),
    };
    fs::read_dir(directory).into_iter().flatten().flatten().map(size).sum()
}

impl RunDir {
    pub fn disk_use(&self) -> Option<DiskUse> {
        let system = nix::sys::statvfs::statvfs(&self.0).ok().filter(|it| it.blocks() > 0)?;
        let bytes_of = |blocks: u128| (blocks * u128::from(system.fragment_size())) as u64;
        Some(DiskUse {
            bytes: size_of_files(&self.0, 2),
            bytes_per_s: None,
            free_bytes: bytes_of(system.blocks_available().into()),
            total_bytes: bytes_of(system.blocks().into()),
        })
    }
}

/// "12.3 MB".
pub fn in_units(bytes: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|(size, _)| bytes as f64 >= *size) {
        Some((size, unit)) => format!("{:.1} {unit}", bytes as f64 / size),
        None => format!("{bytes} B"),
    }
}

impl fmt::Display for DiskUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the run takes {}", in_units(self.bytes))?;
        self.bytes_per_s
            .iter()
            .try_for_each(|it| write!(f, " and grows by {}/s", in_units(*it)))?;
        write!(f, "; {} is free", in_units(self.free_bytes))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    #[default]
    Ample,
    Short,
    Exhausted,
}

#[derive(Default)]
pub struct DiskWatch {
    samples: VecDeque<(Time, u64)>,
    pub latest: Option<DiskUse>,
    /// The worst that it has been.
    pub room: Room,
}

impl DiskWatch {
    pub fn is_due(&self, now: Time) -> bool {
        self.samples.front().is_none_or(|(time, _)| now >= *time + SAMPLE_INTERVAL)
    }

    /// Returns the room that is left, if that is less than ever before.
    pub fn add(&mut self, now: Time, sample: DiskUse, min_free_mb: Option<u64>) -> Option<Room> {
        self.samples.truncate(SAMPLES);
        let rate = self.samples.back().map_or(0, |(then, bytes)| {
            (sample.bytes.saturating_sub(*bytes) as f64 / (now - *then).as_secs_f64()) as u64
        });
        self.samples.push_front((now, sample.bytes));
        self.latest = Some(DiskUse { bytes_per_s: Some(rate), ..sample });
        let usual: u64 = RESERVE_BYTES.min(sample.total_bytes / 10);
        let reserve: u64 = min_free_mb.map_or(usual, |it| it.saturating_mul(MB));
        let room = match sample.free_bytes.saturating_sub(reserve) {
            spare if spare <= rate.saturating_mul(STOPPING_SECONDS) => Room::Exhausted,
            spare if spare <= rate.saturating_mul(WARNING_SECONDS).max(usual) => Room::Short,
            _ => Room::Ample,
        };
        (room > self.room).then_some(room).inspect(|room| self.room = *room)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which each level is first reached, as `rate` bytes a second fill `total`.
    fn alarms(total: u64, rate: u64, min_free_mb: Option<u64>) -> Vec<(u64, Room)> {
        let mut watch = DiskWatch::default();
        let sample = |second: u64| {
            let bytes = second * rate;
            let sample =
                DiskUse { bytes, bytes_per_s: None, free_bytes: total - bytes, total_bytes: total };
            Some((second, watch.add(Time::from_secs(second), sample, min_free_mb)?))
        };
        (0..=total / rate).filter_map(sample).collect()
    }

    #[test]
    fn the_warning_comes_five_minutes_before_the_reserve_and_the_stop_just_before() {
        assert_eq!(
            alarms(10_256 * MB, 10 * MB, None),
            [(700, Room::Short), (998, Room::Exhausted)]
        );
        assert_eq!(
            alarms(11_000 * MB, 10 * MB, Some(6000)),
            [(200, Room::Short), (498, Room::Exhausted)]
        );
    }

    #[test]
    fn a_small_disk_has_a_small_reserve() {
        assert_eq!(
            alarms(100 * MB, MB / 100, None),
            [(8000, Room::Short), (8998, Room::Exhausted)]
        );
    }
}
