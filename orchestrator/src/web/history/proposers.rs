//! The proposers' side of the history: when transactions were accepted and cut into payloads,
//! and how long those then waited for a block.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use amp::{
    crypto::{Hash, PayloadId},
    sealing,
    types::{Height, NodeName, ProposerRecord},
};
use amp_nodes::store::{Disk, Log, PROPOSER, StoreError, log::Entry};

use super::{
    log_readers::LogReaders,
    sample::{HeightSample, Latency},
};
use crate::audit::AuditInput;

/// Payloads that are remembered while they wait for a block. Further ones are not timed.
const OPEN_PAYLOADS: usize = 1 << 16;

#[derive(Default)]
pub struct ProposerHistory {
    pub proposers: BTreeMap<NodeName, ProposerStats>,
    open: BTreeMap<PayloadId, OpenPayload>,
    logs: LogReaders<ProposerRecord>,
}

/// One proposer's record.
#[derive(Default)]
pub struct ProposerStats {
    /// Payloads cut.
    pub cut: u64,
    /// From cut to finalized, for each payload that got there.
    pub delay_ms: Histogram,
    pub delay_heights: Histogram,
    /// The batches that are in no payload yet: when each came, and its size.
    queue: VecDeque<(u64, u64)>,
    /// A record that was read before its time.
    early: Option<Entry<ProposerRecord>>,
}

struct OpenPayload {
    proposer: NodeName,
    cut_ms: u64,
    /// What its transactions had waited by then.
    waited: Latency,
}

/// Counts of values, each rounded down to three significant digits, which bounds its size.
#[derive(Default)]
pub struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    pub fn add(&mut self, value: u64) {
        let unit = 10_u64.pow(value.max(1).ilog10().saturating_sub(2));
        *self.0.entry(value / unit * unit).or_default() += 1;
    }

    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// The least value that `percent` of them do not exceed.
    pub fn percentile(&self, percent: u64) -> Option<u64> {
        let (rank, mut seen) = ((self.count() * percent).div_ceil(100), 0);
        self.0.iter().find_map(|(value, count)| {
            seen += count;
            (seen >= rank).then_some(*value)
        })
    }
}

impl ProposerStats {
    /// Takes the oldest `count` transactions off the queue.
    fn take(&mut self, mut count: u64, now_ms: u64) -> Latency {
        let mut waited = Latency::default();
        while count > 0
            && let Some((ms, left)) = self.queue.front_mut()
        {
            let (taken, most_ms) = (count.min(*left), now_ms.saturating_sub(*ms));
            waited = waited.plus(Latency {
                count: taken,
                sum_ms: taken as f64 * most_ms as f64,
                most_ms,
            });
            (count, *left) = (count - taken, *left - taken);
            self.queue.pop_front_if(|(_, left)| *left == 0);
        }
        waited
    }
}

impl ProposerHistory {
    pub(super) fn open(&mut self, input: &AuditInput, unread: &mut BTreeSet<String>) {
        let disks = input.disks.iter().filter(|(name, _)| !name.is_validator());
        self.logs.open(disks.clone(), &PROPOSER, unread);
        for (name, _) in disks {
            self.proposers.entry(*name).or_default();
        }
    }

    /// Who cut a payload that no block has yet.
    pub fn origin(&self, id: &PayloadId) -> Option<NodeName> {
        self.open.get(id).map(|open| open.proposer)
    }

    pub fn read_until(&mut self, until_ms: u64, unread: &mut BTreeSet<String>) {
        for (&proposer, stats) in &mut self.proposers {
            while let Some(entry) = stats.early.take().or_else(|| self.logs.next(proposer, unread))
            {
                let ms = entry.time.as_millis() as u64;
                if ms > until_ms {
                    stats.early = Some(entry);
                    break;
                }
                match entry.record {
                    ProposerRecord::Accepted(all) => stats.queue.push_back((ms, all.len() as u64)),
                    ProposerRecord::Cut { id, count, .. } => {
                        stats.cut += 1;
                        let waited = stats.take(count.into(), ms);
                        if self.open.len() < OPEN_PAYLOADS {
                            self.open.insert(id, OpenPayload { proposer, cut_ms: ms, waited });
                        }
                    }
                    ProposerRecord::Renewed { old, id, .. } => {
                        if let Some(open) = self.open.remove(&old) {
                            self.open.insert(id, open);
                        }
                    }
                    _ => {}
                }
            }
        }
    }

    /// Times the payloads of the block at `height`. `samples` is the chain before it.
    pub(super) fn finalize(
        &mut self,
        ids: &[PayloadId],
        height: Height,
        ms: u64,
        samples: &[HeightSample],
    ) -> Latency {
        let mut latency = Latency::default();
        for OpenPayload { proposer, cut_ms, waited } in
            ids.iter().filter_map(|id| self.open.remove(id))
        {
            let before = samples[..samples.partition_point(|sample| sample.ms <= cut_ms)].last();
            let (stats, delay_ms) =
                (self.proposers.entry(proposer).or_default(), ms.saturating_sub(cut_ms));
            stats.delay_ms.add(delay_ms);
            stats.delay_heights.add(height - before.map_or(0, |sample| sample.height));
            latency = latency.plus(Latency {
                count: waited.count,
                sum_ms: waited.sum_ms + waited.count as f64 * delay_ms as f64,
                most_ms: waited.most_ms + delay_ms,
            });
        }
        latency
    }
}

/// How one transaction came in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Submission {
    pub proposer: NodeName,
    pub accepted_ms: u64,
    /// The length of its ciphertext, if it is sealed.
    pub sealed_bytes: Option<usize>,
    /// Its payload, and when that was cut.
    pub cut: Option<(PayloadId, u64)>,
}

impl Submission {
    /// Searches a proposer's whole log for the first time that it accepted `hash`.
    pub fn find(proposer: NodeName, disk: &Disk, hash: &Hash) -> Result<Option<Self>, StoreError> {
        let (mut found, mut accepted, mut cut): (Option<(u64, Self)>, u64, u64) = (None, 0, 0);
        for entry in Log::open(disk, &PROPOSER)?.reader() {
            let Entry { time, record, .. } = entry?;
            let ms = time.as_millis() as u64;
            match record {
                // A log that is pruned begins with what was queued.
                ProposerRecord::Carried(state) if found.is_none() => {
                    (accepted, cut) = (state.queue.len() as u64, 0)
                }
                ProposerRecord::Accepted(all) if found.is_none() => {
                    let place = all.iter().position(|transaction| transaction.hash() == *hash);
                    let sealed = place.map(|place| &all[place]).filter(|it| sealing::is_sealed(it));
                    let sealed_bytes = sealed.map(|it| it.body.len());
                    let submission = Self { proposer, accepted_ms: ms, sealed_bytes, cut: None };
                    found = place.map(|place| (accepted + place as u64, submission));
                    accepted += all.len() as u64;
                }
                ProposerRecord::Cut { id, count, .. } => {
                    cut += u64::from(count);
                    if let Some((_, submission)) = found.filter(|(place, _)| *place < cut) {
                        return Ok(Some(Self { cut: Some((id, ms)), ..submission }));
                    }
                }
                _ => {}
            }
        }
        Ok(found.map(|(_, submission)| submission))
    }
}
