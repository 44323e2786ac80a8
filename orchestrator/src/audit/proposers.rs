//! What a correct proposer's log says, held against the chain.

use amp::{
    crypto::{PayloadId, PublicKey},
    types::{Header, Height, NodeName, Payload, ProposerId, ProposerRecord, Transaction},
};
use amp_nodes::store::{StoreError, log::Entry};

use super::{
    chain::OrderKey,
    incarnations::{self, Incarnations},
    reader::{ChainReader, ProposerLog},
    report::{Tally, Violation},
};

/// The validator, or the correct proposer, that has `key`.
///
/// No record names a guest's key. But the id of its first payload is a hash over that key, and a
/// guest that has cut no payload has signed nothing.
pub fn owner_of(key: &PublicKey, reader: &ChainReader) -> Result<Option<NodeName>, StoreError> {
    let genesis = &reader.input.genesis;
    if let Some(validator) = reader.checker.epochs.owner_of(key) {
        return Ok(Some(validator.into()));
    }
    for log @ ProposerLog { name: node, .. } in &reader.proposers {
        let mut queue: Vec<Transaction> = Vec::new();
        for entry in log.all_records() {
            match entry?.record {
                ProposerRecord::Accepted(transactions) => queue.extend(transactions),
                ProposerRecord::Carried(state) if state.key == *key => return Ok(Some(*node)),
                ProposerRecord::Carried(_) => break,
                ProposerRecord::Cut { id, count, height } => {
                    queue.truncate(count as usize);
                    let body_hash = Payload::hash_body(&Transaction::join_all(&queue));
                    let (proposer, fifo) = (ProposerId(node.index), genesis.fifo);
                    let expiry = genesis.payload_expiry(height);
                    if (Header { proposer, key: *key, sequence: 0, fifo, expiry, body_hash }).id()
                        == id
                    {
                        return Ok(Some(*node));
                    }
                    break;
                }
                _ => {}
            }
        }
    }
    Ok(None)
}

/// A proposer believes only what was decided, misses no decision of its own payloads, and keeps at
/// most half a quota open.
pub fn check(log: &ProposerLog, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
    let (node, disk) = (log.name, log.disk);
    let with_height = |id: PayloadId| {
        OrderKey::of(&id, &reader.input.genesis).ordered_at(&reader.index).map(|at| (id, at))
    };
    let is_past_expiry =
        |id: &PayloadId, height: Height| reader.checker.has_expired(id, height.saturating_sub(1));
    let (incarnations, tip) =
        (Incarnations::read(disk, &reader.input.genesis)?, reader.chain.height);
    // Beyond the budget, a quorum can show the proposer a chain that no correct validator has.
    let has_one_chain = reader.is_within_budget(Height::MAX) && !reader.chain.is_split;
    let mut open: Vec<(PayloadId, Option<Height>)> = Vec::new();
    for entry in log.records() {
        let Entry { offset, record, .. } = entry?;
        let mut flaws: Vec<(Option<PayloadId>, String)> = Vec::new();
        let height: Height = match record {
            ProposerRecord::Accepted(_) | ProposerRecord::Adopted(_) => continue,
            ProposerRecord::Carried(state) => {
                let ids: Vec<PayloadId> = state.open.iter().map(|(_, it)| it.id()).collect();
                if offset == log.from {
                    open = ids.into_iter().map(with_height).collect::<Result<_, _>>()?;
                    continue;
                }
                if !open.iter().map(|(id, _)| id).eq(&ids) {
                    flaws.push((
                        None,
                        "summed up its log with other payloads than were open".into(),
                    ));
                }
                state.height
            }
            ProposerRecord::Renewed { old, id, height } => {
                match open.iter_mut().find(|it| it.0 == old && is_past_expiry(&old, height)) {
                    Some(place) => *place = with_height(id)?,
                    None => {
                        let payload = reader.describe(&old);
                        flaws.push((
                            Some(old),
                            format!("cut {payload} again, before it had expired"),
                        ));
                    }
                }
                height
            }
            ProposerRecord::Cut { id, height, .. } => {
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
                open.push(with_height(id)?);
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
            // A snapshot says nothing of a payload that has expired.
            let is_missed = |(id, at): &mut (PayloadId, Option<Height>)| {
                at.is_some_and(|at| at <= height) && !reader.checker.has_expired(id, height)
            };
            for (id, _) in open.extract_if(.., is_missed) {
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
