//! Prunes the journal. All that bears on a verdict, or on what the cluster is like, stays.

use std::{collections::BTreeSet, fs};

use amp::types::{Height, NodeName};
use amp_nodes::home::{self, Access, FileError};

use super::{Entry, Event, Journal, read};

/// A journal is rewritten once it has this size, and again whenever it has doubled.
pub const LEAST_BYTES: u64 = 256 * 1024;
/// The steps whose effect outlasts every fault.
const LASTING_STEPS: [&str; 6] = ["validators", "join", "leave", "twin", "load", "upgrade"];

#[derive(Default)]
struct Sieve {
    is_step_kept: bool,
    lost_power: BTreeSet<NodeName>,
}

impl Sieve {
    fn keeps(&mut self, Entry { height, event, .. }: &Entry, before: Height) -> bool {
        match event {
            Event::Step { step, .. } => {
                let is_lasting =
                    LASTING_STEPS.iter().any(|it| step["do"] == *it) || step.get("set").is_some();
                self.is_step_kept = *height >= before || is_lasting;
                self.is_step_kept
            }
            Event::Performed { .. } => self.is_step_kept,
            Event::PowerLoss { node } => self.lost_power.insert(*node),
            // The running audit has found these in their proposers' logs.
            Event::Acknowledged { .. } => *height >= before,
            _ => true,
        }
    }
}

impl Journal {
    /// Drops the steps that came before the height `before`, if the journal is large enough for
    /// that to matter. No fault may have been in force there. Returns whether the file is a new one.
    pub fn compact(&mut self, before: Height) -> Result<bool, FileError> {
        let length = |file: &fs::File| file.metadata().map_or(0, |it| it.len());
        if length(&self.file) < LEAST_BYTES.max(2 * self.compacted_bytes) {
            return Ok(false);
        }
        let (mut sieve, mut kept) = (Sieve::default(), String::new());
        read(&self.path, |entry| {
            if sieve.keeps(&entry, before) {
                kept += &format!("{}\n", serde_json::json!(entry));
            }
        })?;
        home::replace(&self.path, kept.as_bytes(), Access::Anyone)?;
        *self = Self { compacted_bytes: kept.len() as u64, ..Self::open(&self.path)? };
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::failure::Verdict;

    #[test]
    fn old_faults_go_and_what_the_auditor_needs_stays() {
        let directory = tempfile::tempdir().unwrap();
        let (path, node) = (directory.path().join("journal"), NodeName::validator(1));
        let mut journal = Journal::open(&path).unwrap();
        let step = |kind: &str| Event::Step { id: kind.into(), step: json!({"do": kind}) };
        let done = |result: String| Event::Performed { verdict: Verdict::Pass, result };
        let events = [
            (true, 1, Event::Began { seed: 0 }),
            (true, 2, Event::Faulty { node }),
            (true, 3, step("join")),
            (true, 3, done("joined".into())),
            (false, 4, step("crash")),
            (true, 4, Event::PowerLoss { node }),
            (false, 5, Event::PowerLoss { node }),
            (false, 12, done("x".repeat(LEAST_BYTES as usize))),
            (true, 12, step("crash")),
            (true, 13, done("crashed".into())),
        ];
        let mut expected = Vec::new();
        for (is_kept, height, event) in events {
            let entry = Entry::new(0, height, event);
            journal.append(&entry).unwrap();
            expected.extend(is_kept.then_some(entry));
        }
        assert!(journal.compact(10).unwrap());
        journal.append(expected.push_mut(Entry::new(0, 14, Event::Settling))).unwrap();
        assert!(!journal.compact(20).unwrap(), "a small journal is left alone");
        let mut found = Vec::new();
        read(&path, |entry| found.push(entry)).unwrap();
        assert_eq!(found, expected);
    }
}
