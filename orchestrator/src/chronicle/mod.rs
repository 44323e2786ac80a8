//! What happened in a run, in a form that can be drawn: the chain's pace from the nodes' logs, and
//! the faults from the journal.
//!
//! It is for people to look at. It checks no signature, and no verdict rests on it. It remembers
//! where it stopped in each log, so a running chain can be followed, and its memory is bounded
//! however long the chain is.

mod intake;
mod story;

use std::collections::{BTreeMap, BTreeSet};

use amp::types::{Block, Decision, Height, NodeName, Round};
use amp_nodes::store::{
    BLOCKS, DECISIONS, Disk, Log, Name, StoreError,
    log::{Entry, Reader},
};
use borsh::{BorshDeserialize, BorshSerialize};
pub use intake::{Admission, Histogram, Intake};
pub use story::{Span, Story};

use crate::audit::Case;

/// With more beats than this, the older half are merged in pairs.
const BEATS: usize = 1 << 16;

/// One finalized height, or several old ones in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Beat {
    pub height: Height,
    /// When the first correct validator finalized it, in milliseconds since the Unix epoch.
    pub ms: u64,
    pub round: Round,
    /// Transactions that ran.
    pub txs: u64,
    pub latency: Latency,
}

/// From a proposer's accepting a transaction to the first finalization of its block.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Latency {
    pub count: u64,
    pub sum_ms: f64,
    pub most_ms: u64,
}

impl Latency {
    pub fn plus(self, other: Self) -> Self {
        let (count, sum_ms) = (self.count + other.count, self.sum_ms + other.sum_ms);
        Self { count, sum_ms, most_ms: self.most_ms.max(other.most_ms) }
    }

    pub fn mean_ms(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum_ms / self.count as f64)
    }
}

impl Beat {
    /// This and a later beat as one.
    pub fn plus(self, later: Self) -> Self {
        let (round, txs) = (self.round.max(later.round), self.txs + later.txs);
        Self { round, txs, latency: self.latency.plus(later.latency), ..later }
    }
}

/// A block, and the validators that finalized it.
pub struct Version {
    pub nodes: Vec<NodeName>,
    /// Its time is the earliest of theirs.
    pub block: Entry<Block>,
    pub decision: Option<Decision>,
}

#[derive(Default)]
pub struct Chronicle {
    pub beats: Vec<Beat>,
    pub intake: Intake,
    /// The first height at which two blocks were seen.
    pub fork: Option<Height>,
    /// Why some log could not be read to its end.
    pub unread: BTreeSet<String>,
    /// Validators that left the chain which most are on.
    strayed: BTreeSet<NodeName>,
    blocks: Shelf<Block>,
    decisions: Shelf<Decision>,
}

impl Chronicle {
    pub fn height(&self) -> Height {
        self.beats.last().map_or(0, |beat| beat.height)
    }

    /// Reads up to `most` new heights, and shows `visit` each one's blocks, the chain's first.
    pub fn advance(
        &mut self,
        case: &Case,
        most: usize,
        mut visit: impl FnMut(&[Version], &Intake),
    ) {
        let is_witness = |name: NodeName| name.is_validator() && case.facts.is_correct(name);
        let witnesses = case.disks.iter().filter(|(name, _)| is_witness(*name));
        // Blocks go first, so that all which they rest on is in the logs that are opened later.
        self.blocks.open(witnesses.clone(), &BLOCKS, &mut self.unread);
        self.decisions.open(witnesses.clone(), &DECISIONS, &mut self.unread);
        self.intake.open(case, &mut self.unread);
        for _ in 0..most {
            let versions = self.versions(witnesses.clone().map(|(name, _)| *name));
            let Some((chains, others)) = versions.split_first() else { break };
            let (height, last_ms) = (self.height() + 1, self.beats.last().map_or(0, |it| it.ms));
            let ms = last_ms.max(chains.block.time.as_millis() as u64);
            let latest =
                versions.iter().map(|it| it.block.time.as_millis() as u64).fold(ms, u64::max);
            self.intake.read_until(latest, &mut self.unread);
            visit(&versions, &self.intake);
            self.strayed.extend(others.iter().flat_map(|version| &version.nodes));
            self.fork = self.fork.or((!others.is_empty()).then_some(height));
            let block = &chains.block.record;
            let latency = self.intake.finalize(&block.payloads, height, ms, &self.beats);
            let round = chains.decision.as_ref().map_or(0, |it| it.commit.round);
            let txs = block.receipts.iter().filter(|it| it.status.ran()).count() as u64;
            self.push(Beat { height, ms, round, txs, latency });
        }
    }

    fn versions(&mut self, witnesses: impl Iterator<Item = NodeName>) -> Vec<Version> {
        let (height, mut versions) = (self.height() + 1, Vec::<Version>::new());
        for name in witnesses.filter(|name| !self.strayed.contains(name)) {
            let Some(block) = self.blocks.nth(name, height, &mut self.unread) else { continue };
            match versions.iter_mut().find(|version| version.block.record == block.record) {
                Some(version) => {
                    version.nodes.push(name);
                    version.block.time = version.block.time.min(block.time);
                }
                None => {
                    let decision = self.decisions.nth(name, height, &mut self.unread);
                    let decision = decision.map(|entry| entry.record);
                    versions.push(Version { nodes: vec![name], block, decision });
                }
            }
        }
        versions.sort_by_key(|version| std::cmp::Reverse(version.nodes.len()));
        versions
    }

    fn push(&mut self, beat: Beat) {
        if self.beats.len() == BEATS {
            let pairs = self.beats[..BEATS / 2].chunks_exact(2);
            let merged: Vec<Beat> = pairs.map(|pair| pair[0].plus(pair[1])).collect();
            self.beats.splice(..BEATS / 2, merged);
        }
        self.beats.push(beat);
    }

    /// The beats after `from_ms`, up to `to_ms`.
    pub fn between(&self, from_ms: u64, to_ms: u64) -> &[Beat] {
        let place = |ms: u64| self.beats.partition_point(|beat| beat.ms <= ms);
        &self.beats[place(from_ms)..place(to_ms.max(from_ms))]
    }
}

/// One log of each of several nodes, with the number of records read from it.
struct Shelf<T>(BTreeMap<NodeName, (Reader<T>, u64)>);

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: BorshSerialize + BorshDeserialize> Shelf<T> {
    /// Opens the logs as they now are, each at the place where reading stopped.
    fn open<'a>(
        &mut self,
        disks: impl Iterator<Item = &'a (NodeName, Disk)>,
        log: &Name<T>,
        unread: &mut BTreeSet<String>,
    ) {
        for (name, disk) in disks {
            match Log::open(disk, log) {
                Ok(log) => {
                    let (mut reader, mut count) = (log.reader(), 0);
                    if let Some((old, read)) = self.0.get(name) {
                        (reader.offset, count) = (old.offset, *read);
                    }
                    self.0.insert(*name, (reader, count));
                }
                // The node has not started yet.
                Err(StoreError::Io { cause, .. })
                    if cause.kind() == std::io::ErrorKind::NotFound => {}
                Err(error) => drop(unread.insert(error.to_string())),
            }
        }
    }

    fn next(&mut self, name: NodeName, unread: &mut BTreeSet<String>) -> Option<Entry<T>> {
        let (reader, count) = self.0.get_mut(&name)?;
        let entry = reader.next()?.map_err(|error| unread.insert(error.to_string())).ok()?;
        *count += 1;
        Some(entry)
    }

    /// The record with this number, counted from 1. Those before it are passed over.
    fn nth(
        &mut self,
        name: NodeName,
        number: u64,
        unread: &mut BTreeSet<String>,
    ) -> Option<Entry<T>> {
        loop {
            let entry = self.next(name, unread)?;
            if self.0.get(&name)?.1 >= number {
                return Some(entry);
            }
        }
    }
}

#[cfg(test)]
mod tests;
