//! The journal: what the orchestrator did to the cluster and saw happen, one JSON object a line.
//!
//! It is all that the auditor is told. From it, the auditor knows which nodes are correct, and
//! what every validator should have finalized when the cluster was stopped.

mod compaction;

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    path::{Path, PathBuf},
};

use amp::{
    crypto::Hash,
    types::{EpochNumber, Height, NodeName},
};
use amp_nodes::{
    home::FileError,
    store::{
        disk::{SECTOR, directory},
        unknown_format,
    },
};
use serde::{Deserialize, Serialize};

use crate::{failure::Verdict, spec::powers::PowerTable};

/// Each line has the lowest format that can hold it.
const LATEST_FORMAT: u32 = 2;
/// A step is the longest thing on a line, and it came in a file or a request.
const LINE_BYTES: u64 = 4 * amp_nodes::limits::HTTP_BODY_BYTES as u64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub format: u32,
    /// Milliseconds since the Unix epoch.
    pub ms: u64,
    /// The highest height that was known to be finalized.
    pub height: Height,
    #[serde(flatten)]
    pub event: Event,
}

impl Entry {
    pub fn new(ms: u64, height: Height, event: Event) -> Self {
        let format = match &event {
            Event::Opened { .. } | Event::Withdrawn | Event::Epoch(_) | Event::Skewed { .. } => 2,
            Event::Leaked { .. } | Event::Violated { .. } => 2,
            Event::OutOfRoom { .. } | Event::Lost { .. } => 2,
            Event::Settled(obligations) if obligations.epoch.is_some() => 2,
            _ => 1,
        };
        Self { format, ms, height, event }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// The cluster was started, or resumed.
    Began { seed: u64 },
    /// A step is about to be performed.
    Step { id: String, step: serde_json::Value },
    /// What came of the last step.
    Performed { verdict: Verdict, result: String },
    /// The node is about to be made Byzantine or given a twin. It never counts as correct again.
    Faulty { node: NodeName },
    /// The node's clock is about to be set wrong. From here on, it counts as a correct clock only
    /// where it agrees with the node's log.
    Skewed { node: NodeName },
    /// A correct validator has reported that an epoch has come so far.
    Epoch(EpochEvent),
    /// A change to `set` is about to be signed. A signature does not expire, so the change stays
    /// open when the cluster is resumed.
    Opened { set: PowerTable, rival: Option<PowerTable> },
    /// The change that the last step asked for was given to no validator.
    Withdrawn,
    /// The node is about to lose what it has not synced.
    PowerLoss { node: NodeName },
    /// A node ended, or stopped answering, though nobody told it to.
    Died { node: NodeName, cause: String, was_killed: bool },
    /// A pod is gone, and with it the logs of `node`, if it had any. What the run directory has of
    /// them stops short, so the node never counts as correct again, nor as ever having been.
    Lost { node: Option<NodeName>, cause: String },
    /// A node that had died is running again.
    Returned { node: NodeName },
    /// The last transactions for which a proposer that has now ended gave the load a 202.
    Acknowledged { node: NodeName, transactions: Vec<Hash> },
    /// A Byzantine validator has, for the first time, read a sealed transaction before it was
    /// ordered. `content` is the hash of what was inside.
    Leaked { node: NodeName, content: Hash },
    /// The running audit has found this first violation of a property. Nothing more is pruned.
    Violated { property: String, message: String },
    /// The run is about to be stopped, because its disk is almost full.
    OutOfRoom { cause: String },
    /// What a fault had done by the end of the run.
    Effect { id: String, took_effect: bool, proof: String },
    /// The run is over, and its link faults, blocks and pauses are about to be lifted.
    Settling,
    /// Faults were healed, and the cluster was given time to do this much.
    Settled(Obligations),
    /// The cluster could not be held to anything at the end.
    Unsettled { reason: String },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Obligations {
    /// These running, correct validators should have finalized every block up to `target`.
    pub validators: Vec<NodeName>,
    pub target: Height,
    /// These correct proposers, running or retired, had accepted so many transactions.
    pub accepted: BTreeMap<NodeName, u64>,
    /// If the validator set was changed, the handoff to this epoch should be over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<EpochNumber>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EpochEvent {
    pub epoch: EpochNumber,
    pub stage: EpochStage,
    /// The height that ended the handoff, or before that the epoch's first.
    #[serde(rename = "at_height")]
    pub height: Height,
    pub set: PowerTable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EpochStage {
    Adopted,
    Voting,
    HandedOver,
}

pub struct Journal {
    path: PathBuf,
    file: File,
    /// Its size when it was last rewritten.
    compacted_bytes: u64,
}

impl Journal {
    /// Opens the journal for appending, after cutting off a line that a crash left unfinished.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let fail = |cause| FileError::new(path, cause);
        let file = File::options().create(true).append(true).open(path).map_err(fail)?;
        file.set_len(read(path, |_| {})?).map_err(fail)?;
        // The bytes that were cut off must not come back under the next line.
        file.sync_data().and_then(|()| directory::sync_parent(path)).map_err(fail)?;
        Ok(Self { path: path.to_owned(), file, compacted_bytes: 0 })
    }

    /// The open file, which may since have been removed from its directory.
    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn append(&mut self, entry: &Entry) -> Result<(), FileError> {
        let line = format!("{}\n", serde_json::json!(entry));
        let written = self.file.write_all(line.as_bytes()).and_then(|()| self.file.sync_data());
        written.map_err(|cause| FileError::new(&self.path, cause))
    }
}

/// Shows each whole entry to `visit`, and returns the bytes that they take.
pub fn read(path: &Path, mut visit: impl FnMut(Entry)) -> Result<u64, FileError> {
    let mut reader = BufReader::new(File::open(path).map_err(|cause| FileError::new(path, cause))?);
    let (mut line, mut bytes): (Vec<u8>, u64) = (Vec::new(), 0);
    for number in 1.. {
        let fail =
            |cause: &dyn std::fmt::Display| FileError::new(path, format!("line {number}: {cause}"));
        line.clear();
        let length = reader
            .by_ref()
            .take(LINE_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(|it| fail(&it))?;
        if !line.ends_with(b"\n") && (length as u64) < LINE_BYTES {
            break;
        }
        // Each line is synced before the next is written, so only the last can have a hole.
        if has_hole(&line, bytes) && is_only_zeros(&mut reader).map_err(|it| fail(&it))? {
            break;
        }
        let json: serde_json::Value = serde_json::from_slice(&line).map_err(|it| fail(&it))?;
        let known = 1..=u64::from(LATEST_FORMAT);
        if let Some(found) = json["format"].as_u64().filter(|found| !known.contains(found)) {
            return Err(fail(&unknown_format(found, LATEST_FORMAT)));
        }
        visit(Entry::deserialize(json).map_err(|it| fail(&it))?);
        bytes += length as u64;
    }
    Ok(bytes)
}

/// Whether the line at `offset` has a sector that a power loss left as zeros.
fn has_hole(line: &[u8], offset: u64) -> bool {
    let (first, rest) = line.split_at(line.len().min((SECTOR - offset % SECTOR) as usize));
    let mut sectors = [first].into_iter().chain(rest.chunks(SECTOR as usize));
    sectors.any(|sector| sector.iter().all(|byte| *byte == 0))
}

fn is_only_zeros(reader: &mut impl BufRead) -> io::Result<bool> {
    let other = reader.bytes().find(|byte| !matches!(byte, Ok(0)));
    Ok(other.transpose()?.is_none())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn entry(letters: usize) -> Entry {
        Entry::new(0, 0, Event::Unsettled { reason: "x".repeat(letters) })
    }

    /// Damages a journal of two long lines, given the offset of the second. Then opens it and adds
    /// a line, and returns what it holds.
    fn reopened(damage: impl Fn(&mut Vec<u8>, usize)) -> Result<Vec<Entry>, FileError> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal.jsonl");
        Journal::open(&path)?.append(&entry(1200))?;
        let second = fs::read(&path).unwrap().len();
        Journal::open(&path)?.append(&entry(1500))?;
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes, second);
        fs::write(&path, bytes).unwrap();
        Journal::open(&path)?.append(&entry(1))?;
        let mut entries: Vec<Entry> = Vec::new();
        read(&path, |entry| entries.push(entry)).map(|_| entries)
    }

    #[test]
    fn a_last_line_that_a_power_loss_damaged_is_cut_off() {
        let losses: [fn(&mut Vec<u8>, usize); 5] = [
            |bytes, second| bytes.truncate(second + 9),
            |bytes, second| bytes[second..].fill(0),
            |bytes, second| bytes[second..1536].fill(0),
            |bytes, _| bytes[1536..2048].fill(0),
            |bytes, _| bytes[2048..].fill(0),
        ];
        for loss in losses {
            assert_eq!(reopened(loss).unwrap(), [entry(1200), entry(1)]);
        }
    }

    #[test]
    fn other_damage_is_refused_by_its_line() {
        let early = reopened(|bytes, _| bytes[512..1024].fill(0)).unwrap_err();
        assert!(early.cause.starts_with("line 1:"), "{early}");
        let one_byte = reopened(|bytes, _| bytes[2000] = 0).unwrap_err();
        assert!(one_byte.cause.starts_with("line 2:"), "{one_byte}");
    }
}
