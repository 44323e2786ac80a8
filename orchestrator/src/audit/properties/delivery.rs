//! Each transaction that a correct, running proposer accepted is finalized.
//!
//! A finalized payload has a receipt for each of its transactions, by the ordering property. So it
//! is enough that what was accepted went, byte for byte, into payloads that were finalized. One
//! that came too late to run is no violation, and proves nothing: it is counted apart.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use amp::{
    crypto::{Hash, PayloadId},
    types::{Height, NodeName, Payload, ProposerRecord, Status, Transaction},
};
use amp_nodes::store::{StoreError, log::Entry};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::audit::{
    index::{Table, fingerprint},
    property::{Property, PropertyKind, saves_itself},
    reader::{ChainReader, HeightRecords, ProposerLog},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "delivery",
    needs_fault_budget: true,
    create: || Box::<Delivery>::default(),
};

/// A 202 may reach the orchestrator after a pass has gone by its batch. So many batches are kept.
const LAST_BATCHES: usize = 64;

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Delivery {
    /// The transactions that had to be finalized, and were finalized outside their lifetime.
    unrun: u64,
    /// Of the transactions in the parts of a proposer's log that have been read, those that are
    /// known to be acknowledged, and the last of each of the latest batches.
    logged: BTreeMap<NodeName, (BTreeSet<Hash>, VecDeque<Hash>)>,
}

/// Accepted transactions that are in a payload.
struct Batch {
    id: PayloadId,
    height: Height,
    /// How many were accepted before them.
    first: u64,
    transactions: Vec<Transaction>,
}

impl Delivery {
    /// Checks a batch as far as it is among the first `due` transactions that `node` accepted.
    fn check_batch(
        &mut self,
        (node, due): (NodeName, u64),
        Batch { id, height, first, transactions }: Batch,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let (count, body) = (transactions.len() as u64, Transaction::join_all(&transactions));
        if first >= due {
            return Ok(());
        }
        let is_whole = match reader.payload(&id)? {
            Some(payload) => payload.body == body,
            None => {
                reader.index.get(Table::Body, id.as_bytes())?
                    == Some(fingerprint(Payload::hash_body(&body).as_bytes()))
            }
        };
        let unrun: u64 = reader.index.get(Table::Unrun, id.as_bytes())?.unwrap_or(0);
        self.unrun += unrun;
        tally.checked += count.min(due - first).saturating_sub(unrun);
        let flaw = match reader.finalized_at(&id)? {
            Some(_) if is_whole => return Ok(()),
            Some(_) => "was finalized with other transactions than those",
            None => "was never finalized",
        };
        let first = transactions.first().map(|it| it.hash().short()).unwrap_or_default();
        let message = format!(
            "{node} accepted {count} transactions, from {first} on, by height {height}\ntheir payload {} {flaw}",
            id.short()
        );
        tally.violated(Violation::new(height, &[node], message).about(id));
        Ok(())
    }

    /// Checks the first `due` transactions that a proposer accepted. A pass that is not the last
    /// checks only those that the proposer has let go of.
    fn check(
        &mut self,
        log: &ProposerLog,
        due: u64,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let (node, mut open) = (log.name, Vec::<Batch>::new());
        let (mut queue, mut cut): (VecDeque<Transaction>, u64) = (VecDeque::new(), 0);
        for entry in log.records() {
            let Entry { offset, record, .. } = entry?;
            match record {
                ProposerRecord::Accepted(transactions) => queue.extend(transactions),
                ProposerRecord::Cut { id, count, height } => {
                    let transactions = queue.drain(..queue.len().min(count as usize)).collect();
                    cut += open
                        .push_mut(Batch { id, height, first: cut, transactions })
                        .transactions
                        .len() as u64;
                }
                ProposerRecord::Renewed { old, id, .. } => {
                    open.iter_mut().filter(|it| it.id == old).for_each(|it| it.id = id);
                }
                ProposerRecord::Ordered { ids, .. } => {
                    for batch in open.extract_if(.., |it| ids.contains(&it.id)) {
                        self.check_batch((node, due), batch, reader, tally)?;
                    }
                }
                ProposerRecord::Carried(state) if offset == log.from => {
                    let batch = |(first, payload): &(u64, Payload)| Batch {
                        id: payload.id(),
                        height: state.height,
                        first: *first,
                        transactions: payload.transactions().unwrap_or_default(),
                    };
                    open = state.open.iter().map(batch).collect();
                    cut = state.accepted.saturating_sub(state.queue.len() as u64);
                    queue = state.queue.into();
                }
                ProposerRecord::Carried(state) => {
                    if state.accepted != cut + queue.len() as u64 || queue != state.queue {
                        let message = format!(
                            "{node} summed up its log with other transactions than it had accepted"
                        );
                        tally.violated(Violation::new(state.height, &[node], message));
                    }
                }
                ProposerRecord::Adopted(_) => {}
            }
        }
        if !reader.is_last_pass() {
            return Ok(());
        }
        open.into_iter()
            .try_for_each(|batch| self.check_batch((node, due), batch, reader, tally))?;
        if cut < due {
            tally.checked += due - cut;
            let message =
                format!("{node} accepted {due} transactions, and put only {cut} into payloads");
            tally.violated(Violation::new(None, &[node], message));
        }
        Ok(())
    }

    /// A proposer counts what it has accepted from its own log, so it would not miss what it has lost.
    fn check_acknowledged(
        &mut self,
        log: &ProposerLog,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let node = log.name;
        let mut missing = reader.input.journal.acknowledged.get(&node).cloned().unwrap_or_default();
        let (found, last) = self.logged.entry(node).or_default();
        *found = missing.extract_if(.., |it| found.contains(it) || last.contains(it)).collect();
        if missing.is_empty() && reader.is_last_pass() {
            return Ok(());
        }
        for entry in log.all_records() {
            if let Entry { offset, record: ProposerRecord::Accepted(transactions), .. } = entry? {
                let hashes: Vec<Hash> = transactions.iter().map(Transaction::hash).collect();
                let acknowledged: Vec<Hash> =
                    hashes.iter().copied().filter(|it| missing.remove(it)).collect();
                if offset < log.to {
                    found.extend(acknowledged);
                    last.truncate(LAST_BATCHES - 1);
                    hashes.last().into_iter().for_each(|hash| last.push_front(*hash));
                }
            }
        }
        for hash in missing {
            let message = format!("{node} gave transaction {hash} a 202, and has lost it");
            tally.violated(Violation::new(None, &[node], message));
        }
        Ok(())
    }
}

impl Property for Delivery {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let Some(block) = records.blocks.first().map(|it| &it.block) else { return Ok(()) };
        let mut unrun: BTreeMap<usize, u64> = BTreeMap::new();
        for receipt in &block.receipts {
            tally.expired += u64::from(receipt.status == Status::Expired);
            if matches!(receipt.status, Status::Expired | Status::Premature) {
                *unrun.entry(receipt.payload as usize).or_default() += 1;
            }
        }
        unrun
            .into_iter()
            .filter_map(|(place, count)| Some((block.payloads.get(place)?, count)))
            .try_for_each(|(id, count)| reader.index.set(Table::Unrun, id.as_bytes(), count))
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        let obligations = reader.input.journal.obligations().and_then(|obligations| {
            if reader.has_forked() { Err("the chain has forked") } else { Ok(obligations) }
        });
        tally.no_cases_reason = Some(
            obligations
                .err()
                .unwrap_or("no correct, running proposer accepted a transaction")
                .into(),
        );
        let is_binding = !reader.is_last_pass() && reader.is_within_budget(Height::MAX);
        for log in &reader.proposers {
            let due = obligations.ok().and_then(|obligations| obligations.accepted.get(&log.name));
            if due.is_some() || reader.input.journal.acknowledged.contains_key(&log.name) {
                log.require()?;
            }
            self.check_acknowledged(log, reader, tally)?;
            if let Some(due) = due.copied().or(is_binding.then_some(u64::MAX)) {
                self.check(log, due, reader, tally)?;
            }
        }
        if self.unrun > 0 && reader.is_last_pass() {
            tally.not_judged(|| {
                format!("{} of the accepted transactions expired, or came too early", self.unrun)
            });
        }
        Ok(())
    }
}
