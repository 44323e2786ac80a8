//! What happened in a run, in a form that can be drawn: the chain's pace from the nodes' logs, and
//! the faults from the journal.
//!
//! It is for people to look at. It checks no signature, and no verdict rests on it. It remembers
//! where it stopped in each log, so a running chain can be followed, and its memory is bounded
//! however long the chain is.

mod log_readers;
mod proposers;
mod sample;
mod steps;

use std::{collections::BTreeSet, sync::Arc};

use amp::{
    epochs::Epochs,
    types::{Block, Decision, Height, NodeName},
};
use amp_nodes::store::{BLOCKS, DECISIONS, EPOCHS, Log, log::Entry};

use self::log_readers::LogReaders;
use crate::audit::AuditInput;

pub use proposers::{Histogram, ProposerHistory, Submission};
pub use sample::HeightSample;
pub use steps::{FaultSpan, StepHistory};

/// With more samples than this, the older half are merged in pairs.
const MOST_SAMPLES: usize = 1 << 16;

/// A block, and the validators that finalized it.
pub struct BlockVersion {
    pub nodes: Vec<NodeName>,
    /// Its time is the earliest of theirs.
    pub block: Entry<Block>,
    pub decision: Option<Decision>,
}

#[derive(Default)]
pub struct ChainHistory {
    pub samples: Vec<HeightSample>,
    pub payloads: ProposerHistory,
    /// Known once a height has been read.
    pub epochs: Option<Epochs>,
    /// The first height at which two blocks were seen.
    pub fork: Option<Height>,
    /// Why some log could not be read to its end.
    pub unread: BTreeSet<String>,
    /// Validators that left the chain which most are on.
    forked: BTreeSet<NodeName>,
    blocks: LogReaders<Block>,
    decisions: LogReaders<Decision>,
}

impl ChainHistory {
    pub fn height(&self) -> Height {
        self.samples.last().map_or(0, |sample| sample.height)
    }

    /// Reads up to `most` new heights, and shows `visit` each one's blocks, the chain's first.
    pub fn advance(
        &mut self,
        input: &AuditInput,
        most: usize,
        mut visit: impl FnMut(&[BlockVersion], &ProposerHistory, &Epochs),
    ) {
        let is_correct_validator =
            |name: NodeName| name.is_validator() && input.journal.is_correct(name);
        let validators = input.disks.iter().filter(|(name, _)| is_correct_validator(*name));
        // Blocks go first, so that all which they rest on is in the logs that are opened later.
        self.blocks.open(validators.clone(), &BLOCKS, &mut self.unread);
        self.decisions.open(validators.clone(), &DECISIONS, &mut self.unread);
        self.payloads.open(input, &mut self.unread);
        for _ in 0..most {
            let names =
                validators.clone().map(|(name, _)| *name).filter(|it| !self.forked.contains(it));
            let names: Vec<NodeName> = names.collect();
            let wanted: (Height, fn(&Block) -> Height) = (self.height() + 1, |it| it.height);
            let next =
                names.iter().filter_map(|name| self.blocks.seek(*name, wanted, &mut self.unread));
            let Some(height) = next.min() else { break };
            let versions = self.versions(&names, height);
            let Some((chains, others)) = versions.split_first() else { break };
            let last_ms = self.samples.last().map_or(0, |it| it.ms);
            let ms = last_ms.max(chains.block.time.as_millis() as u64);
            let latest =
                versions.iter().map(|it| it.block.time.as_millis() as u64).fold(ms, u64::max);
            self.payloads.read_until(latest, &mut self.unread);
            let first = || Epochs::new(Arc::new(input.genesis.clone()));
            let epochs = self.epochs.get_or_insert_with(first);
            if height > wanted.0 {
                // The epochs of heights that are pruned are in a log of their own.
                let logs = validators.clone().filter_map(|(_, disk)| Log::open(disk, &EPOCHS).ok());
                let adoptions = logs.flat_map(|log| log.reader()).flatten().map(|it| it.record);
                adoptions.filter(|it| it.height() < height).for_each(|it| epochs.follow(&it.value));
            }
            chains.decision.iter().for_each(|decision| epochs.follow(&decision.value));
            visit(&versions, &self.payloads, epochs);
            self.forked.extend(others.iter().flat_map(|version| &version.nodes));
            self.fork = self.fork.or((!others.is_empty()).then_some(height));
            let block = &chains.block.record;
            let latency = self.payloads.finalize(&block.payloads, height, ms, &self.samples);
            let round = chains.decision.as_ref().map_or(0, |it| it.commit.round);
            let txs = block.receipts.iter().filter(|it| it.status.ran()).count() as u64;
            self.push(HeightSample { height, ms, round, txs, latency });
        }
    }

    fn versions(&mut self, validators: &[NodeName], height: Height) -> Vec<BlockVersion> {
        let mut versions: Vec<BlockVersion> = Vec::new();
        for name in validators.iter().copied() {
            let Some(block) = self.blocks.at(name, (height, |it| it.height), &mut self.unread)
            else {
                continue;
            };
            match versions.iter_mut().find(|version| version.block.record == block.record) {
                Some(version) => {
                    version.nodes.push(name);
                    version.block.time = version.block.time.min(block.time);
                }
                None => {
                    let decision =
                        self.decisions.at(name, (height, Decision::height), &mut self.unread);
                    let decision = decision.map(|entry| entry.record);
                    versions.push(BlockVersion { nodes: vec![name], block, decision });
                }
            }
        }
        versions.sort_by_key(|version| std::cmp::Reverse(version.nodes.len()));
        versions
    }

    fn push(&mut self, sample: HeightSample) {
        if self.samples.len() == MOST_SAMPLES {
            let pairs = self.samples[..MOST_SAMPLES / 2].chunks_exact(2);
            let merged: Vec<HeightSample> = pairs.map(|pair| pair[0].plus(pair[1])).collect();
            self.samples.splice(..MOST_SAMPLES / 2, merged);
        }
        self.samples.push(sample);
    }

    /// The samples after `from_ms`, up to `to_ms`.
    pub fn between(&self, from_ms: u64, to_ms: u64) -> &[HeightSample] {
        let place = |ms: u64| self.samples.partition_point(|sample| sample.ms <= ms);
        &self.samples[place(from_ms)..place(to_ms.max(from_ms))]
    }
}

#[cfg(test)]
mod tests;
