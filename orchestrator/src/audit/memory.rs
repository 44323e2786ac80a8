//! What a checkpoint keeps of the heights before it.
//!
//! It needs each ordered payload until that expires. It needs each height's value and block for as
//! long as a validator that is behind may still come to log them.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{PayloadId, ValueId},
    limits,
    types::{Genesis, Height, ProposerId},
};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    chain::{NextSequences, OrderKey},
    index::{ScratchIndex, Table, fingerprint, key_of_height},
};

/// No payload that was ordered longer ago can be ordered again.
const HEIGHTS: u64 = limits::PAYLOAD_LIFETIME_HEIGHTS + limits::BACKLOG_HEIGHTS;

fn oldest_kept(height: Height, retain: Height) -> Height {
    height.saturating_sub(HEIGHTS.saturating_add(retain))
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Memory(pub BTreeMap<Height, PastHeight>);

/// The numbers in it are fingerprints.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct PastHeight {
    pub value: ValueId,
    pub block: u64,
    pub snapshot: Option<u64>,
    pub payloads: Vec<PastPayload>,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct PastPayload {
    pub id: PayloadId,
    pub body: u64,
    /// How many of its transactions were outside their lifetime.
    pub unrun: u32,
}

/// What the nodes' logs may still refer to, after the parts that have been read.
pub struct Needs<'a> {
    pub height: Height,
    pub retain: Height,
    /// For each correct validator, the height that it has been read to.
    pub validators: Vec<Height>,
    /// The payloads that are in proposers' logs.
    pub payloads: BTreeSet<PayloadId>,
    pub next_sequences: &'a NextSequences,
}

impl Memory {
    /// Puts it all where this pass would have, had it read those heights itself.
    pub fn recall(&self, genesis: &Genesis, index: &mut ScratchIndex) {
        for (height, PastHeight { value, block, snapshot, payloads }) in &self.0 {
            index.recall(Table::Value, *value.as_bytes(), *height);
            index.recall(Table::Decided, key_of_height(*height), fingerprint(value.as_bytes()));
            index.recall(Table::Block, key_of_height(*height), *block);
            snapshot
                .iter()
                .for_each(|it| index.recall(Table::Snapshot, key_of_height(*height), *it));
            for PastPayload { id, body, unrun } in payloads {
                index.recall(Table::Ordered, OrderKey::of(id, genesis).bytes(), *height);
                index.recall(Table::Finalized, *id.as_bytes(), *height);
                index.recall(Table::Body, *id.as_bytes(), *body);
                if *unrun > 0 {
                    index.recall(Table::Unrun, *id.as_bytes(), u64::from(*unrun));
                }
            }
        }
    }

    /// Whether a checkpoint of `resumed` may lack what a validator had pending at `height`. It may
    /// then have fetched payloads as old as its backlog.
    pub fn may_lack(height: Height, resumed: Height, retain: Height) -> bool {
        let oldest: Height = oldest_kept(resumed, retain);
        oldest > 1 && height < oldest + limits::BACKLOG_HEIGHTS
    }

    pub fn forget(&mut self, needs: &Needs, genesis: &Genesis) {
        let oldest: Height = oldest_kept(needs.height, needs.retain);
        // Under FIFO, a payload is judged by those of its proposer's that came before it.
        let mut firsts: BTreeMap<ProposerId, u64> = BTreeMap::new();
        for it in
            self.0.range(oldest..).flat_map(|(_, past)| &past.payloads).filter(|_| genesis.fifo)
        {
            let (proposer, sequence) = it.id.fifo_place();
            firsts.entry(proposer).or_insert(sequence.into());
        }
        let reach: Height =
            limits::BACKLOG_HEIGHTS + genesis.snapshot_interval.map_or(0, u64::from);
        let is_needed = |PastPayload { id, .. }: &PastPayload| {
            let (proposer, sequence) = id.fifo_place();
            let next = firsts.get(&proposer).copied().unwrap_or(needs.next_sequences.of(proposer));
            needs.payloads.contains(id)
                || genesis.fifo && u64::from(sequence) + 2 * limits::EXTENSION_IDS as u64 >= next
        };
        self.0.retain(|height, past| {
            *height >= oldest
                || needs
                    .validators
                    .iter()
                    .any(|from| (*from..=from.saturating_add(reach)).contains(height))
                || past.payloads.iter().any(is_needed)
        });
    }
}
