//! Which files make up a log. The first has the log's own name, and each later one adds the height
//! after which it was begun, and the offset at which it begins.
//!
//! ```text
//! decisions.log    decisions.log.50.319488    wiped.decisions.log.100.638976
//! ```

use std::io;

use amp::types::Height;

use super::disk::Disk;

/// In front of a file that a wipe has taken from its node, and left for the auditor.
pub const WIPED: &str = "wiped.";
/// Offsets in a file and in its log fall alike into sectors and pages.
pub const ALIGNMENT: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// What is added to an offset in the file, to give one in the log.
    pub base: u64,
    pub after: Height,
    pub is_wiped: bool,
}

impl Place {
    /// That of a file which comes after the offset `end`.
    pub fn following(end: u64, after: Height) -> Self {
        Self { base: end.next_multiple_of(ALIGNMENT), after, is_wiped: false }
    }

    pub fn parse(log: &str, file: &str) -> Option<Self> {
        let (is_wiped, rest) = file.strip_prefix(WIPED).map_or((false, file), |it| (true, it));
        let (after, base) = match rest.strip_prefix(log)? {
            "" => ("0", "0"),
            numbers => numbers.strip_prefix('.')?.split_once('.')?,
        };
        let place = Self { base: base.parse().ok()?, after: after.parse().ok()?, is_wiped };
        // No sum of offsets overflows, and no two names mean one place.
        (place.base.max(place.after) < 1 << 56 && place.file(log) == file).then_some(place)
    }

    pub fn file(&self, log: &str) -> String {
        let prefix = if self.is_wiped { WIPED } else { "" };
        match (self.after, self.base) {
            (0, 0) => format!("{prefix}{log}"),
            (after, base) => format!("{prefix}{log}.{after}.{base}"),
        }
    }
}

/// The files that the log has, in order.
pub fn places(disk: &Disk, log: &'static str) -> io::Result<Vec<Place>> {
    let files = disk.list_for(log)?;
    let mut places: Vec<Place> = files.iter().filter_map(|it| Place::parse(log, it)).collect();
    places.sort();
    Ok(places)
}

/// The names of the files that make up `log`, oldest first.
pub fn files_of(disk: &Disk, log: &'static str) -> io::Result<Vec<String>> {
    Ok(places(disk, log)?.iter().map(|place| place.file(log)).collect())
}
