//! What a correct proposer's log says, held against the chain.

use amp::{
    crypto::{PayloadId, PublicKey},
    types::{Header, Height, NodeName, Payload, ProposerId, ProposerRecord, Transaction},
};
use amp_nodes::store::{Disk, Log, PROPOSER, StoreError, log::Entry};

use super::{
    chain::OrderKey,
    incarnations::{self, Incarnations, open_if_present},
    index::Table,
    reader::ChainReader,
    report::{Tally, Violation},
};

pub fn correct<'a>(reader: &'a ChainReader) -> impl Iterator<Item = &'a (NodeName, Disk)> {
    let is_correct = |name: NodeName| !name.is_validator() && reader.input.journal.is_correct(name);
    reader.input.disks.iter().filter(move |(name, _)| is_correct(*name))
}

/// The validator, or the correct proposer, that has `key`.
///
/// No record names a guest's key. But the id of its first payload is a hash over that key, and a
/// guest that has cut no payload has signed nothing.
pub fn owner_of(key: &PublicKey, reader: &ChainReader) -> Result<Option<NodeName>, StoreError> {
    let genesis = &reader.input.genesis;
    if let Some(validator) = reader.checker.epochs.owner_of(key) {
        return Ok(Some(validator.into()));
    }
    for (node, disk) in correct(reader) {
        let mut queue: Vec<Transaction> = Vec::new();
        for entry in open_if_present(disk, &PROPOSER)?.iter().flat_map(Log::reader) {
            match entry?.record {
                ProposerRecord::Accepted(transactions) => queue.extend(transactions),
                ProposerRecord::Cut { id, count, .. } => {
                    queue.truncate(count as usize);
                    let body_hash = Payload::hash_body(&Transaction::join_all(&queue));
                    let (proposer, fifo) = (ProposerId(node.index), genesis.fifo);
                    if (Header { proposer, key: *key, sequence: 0, fifo, body_hash }).id() == id {
                        return Ok(Some(*node));
                    }
                    break;
                }
                ProposerRecord::Ordered { .. } | ProposerRecord::Adopted(_) => {}
            }
        }
    }
    Ok(None)
}

/// A proposer believes only what was decided, misses no decision of its own payloads, and keeps at
/// most half a quota open.
pub fn check(
    node: NodeName,
    disk: &Disk,
    reader: &ChainReader,
    tally: &mut Tally,
) -> Result<(), StoreError> {
    let Some(log) = open_if_present(disk, &PROPOSER)? else { return Ok(()) };
    let (incarnations, tip) =
        (Incarnations::read(disk, &reader.input.genesis)?, reader.chain.height);
    // Beyond the budget, a quorum can show the proposer a chain that no correct validator has.
    let has_one_chain = reader.is_within_budget(Height::MAX) && !reader.chain.is_split;
    let mut open: Vec<(PayloadId, Option<Height>)> = Vec::new();
    for entry in log.reader() {
        let Entry { offset, record, .. } = entry?;
        let mut flaws: Vec<(Option<PayloadId>, String)> = Vec::new();
        let height: Height = match record {
            ProposerRecord::Accepted(_) | ProposerRecord::Adopted(_) => continue,
            ProposerRecord::Cut { id, height, .. } => {
                reader.index.set(Table::Cut, id.as_bytes(), 1)?;
                if let Some(start) = incarnations.start(incarnations.of_payload_record(offset)) {
                    let window: u64 =
                        (incarnations::quota(start, &reader.input.genesis) / 2).max(1);
                    if open.len() as u64 >= window {
                        let (payload, count) = (reader.describe(&id), open.len());
                        flaws.push((
                            Some(id),
                            format!("cut {payload} with {count} open, of {window}"),
                        ));
                    }
                }
                open.push((
                    id,
                    OrderKey::of(&id, &reader.input.genesis).ordered_at(&reader.index)?,
                ));
                height
            }
            ProposerRecord::Ordered { ids, height } => {
                for (id, at) in open.extract_if(.., |(id, _)| ids.contains(id)) {
                    if has_one_chain && height <= tip && at.is_none_or(|at| at > height) {
                        let payload = reader.describe(&id);
                        flaws.push((
                            Some(id),
                            format!("took {payload} for ordered, and it was not"),
                        ));
                    }
                }
                height
            }
        };
        if has_one_chain {
            for (id, _) in open.extract_if(.., |(_, at)| at.is_some_and(|at| at <= height)) {
                flaws.push((
                    Some(id),
                    format!("had missed that {} was ordered", reader.describe(&id)),
                ));
            }
            // The commit after the last that is logged may exist, and have reached no correct log.
            if height > tip + 1 && !reader.is_live {
                flaws.push((None, format!("believed in a chain that ends at height {tip}")));
            }
        }
        tally.checked += 1;
        for (payload, flaw) in flaws {
            let message = format!("at height {height}, {node} {flaw}");
            tally.violated(Violation::new(height, &[node], message).about(payload));
        }
    }
    Ok(())
}
