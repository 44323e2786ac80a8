//! A proposer's log: how it resumes from its records, and sums them up so that they can be pruned.

use super::{Effect, Inconsistent, OpenPayload, Proposer, ProposerLog, effect::Effects};
use crate::{
    time::Time,
    types::{Height, ProposerRecord, ProposerState},
};

/// A summing-up repeats what is open and queued, so it waits until the log has grown by this many
/// times as much.
const GROWTH_BEFORE_CARRYING: usize = 4;

/// The last summing-up.
#[derive(Default)]
pub struct Carried {
    height: Height,
    /// The bytes of the transactions that have been accepted since.
    pub bytes_since: usize,
}

impl Proposer {
    pub fn restore(&mut self, record: ProposerRecord) -> Result<(), Inconsistent> {
        match record {
            ProposerRecord::Accepted(transactions) => self.enqueue(transactions),
            ProposerRecord::Cut { id, count, height } => {
                let count = count as usize;
                if count > self.queue.len() || self.seal(count, height, Time::ZERO).id != id {
                    return Err(Inconsistent);
                }
                self.follower.resume(height);
            }
            ProposerRecord::Ordered { ids, height } => {
                self.open.retain(|open| !ids.contains(&open.id));
                self.follower.resume(height);
            }
            ProposerRecord::Adopted(value) => self.follower.resume_epoch(&value),
            ProposerRecord::Renewed { old, id, height } => {
                let place = self.open.iter().position(|open| open.id == old).ok_or(Inconsistent)?;
                if self.renew(place, height, Time::ZERO).id != id {
                    return Err(Inconsistent);
                }
                self.follower.resume(height);
            }
            ProposerRecord::Carried(state) => self.restore_state(state)?,
        }
        Ok(())
    }

    fn restore_state(&mut self, state: ProposerState) -> Result<(), Inconsistent> {
        let ProposerState { height, epochs, sequence, accepted, open, queue, .. } = state;
        let cut: u64 = accepted.checked_sub(queue.len() as u64).ok_or(Inconsistent)?;
        (self.sequence, self.accepted, self.queued_bytes) = (sequence, cut, 0);
        self.queue.clear();
        self.enqueue(queue);
        let reopen = |(first, payload)| OpenPayload::new(payload, first, Time::ZERO);
        self.open = open.into_iter().map(reopen).collect();
        self.follower.resume(height);
        self.follower.resume_epochs(&epochs);
        self.carried = Carried { height, bytes_since: 0 };
        Ok(())
    }

    /// Sums up the log, once in each of the chain's snapshot intervals.
    pub(super) fn carry(&mut self, height: Height, out: &mut Effects) {
        let Some(interval) = self.verifier.genesis().snapshot_interval else { return };
        let open_bytes: usize = self.open.iter().map(|it| it.payload.body.len()).sum();
        let has_grown =
            self.carried.bytes_since >= GROWTH_BEFORE_CARRYING * (open_bytes + self.queued_bytes);
        if height / interval > self.carried.height / interval && has_grown {
            self.carried = Carried { height, bytes_since: 0 };
            out.append(ProposerRecord::Carried(ProposerState {
                key: self.key.public(),
                height,
                epochs: self.epochs().history(),
                sequence: self.sequence,
                accepted: self.accepted,
                open: self.open.iter().map(|it| (it.first, it.payload.clone())).collect(),
                queue: self.queue.iter().cloned().collect(),
            }));
            out.push(Effect::Sync(ProposerLog));
        }
    }
}
