//! Each transaction that a correct, running proposer accepted is finalized.
//!
//! A finalized payload has a receipt for each of its transactions, by the ordering property. So it
//! is enough that what was accepted went, byte for byte, into payloads that were finalized. One
//! that came too late to run is no violation, and proves nothing: it is counted apart.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use amp::{
    crypto::Hash,
    types::{NodeName, ProposerRecord, Status, Transaction},
};
use amp_nodes::store::{Disk, Log, PROPOSER, StoreError};

use crate::audit::{
    index::Table,
    property::{Property, PropertyKind},
    reader::{ChainReader, HeightRecords},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "delivery",
    needs_fault_budget: true,
    create: || Box::<Delivery>::default(),
};

#[derive(Default)]
struct Delivery {
    /// The transactions that had to be finalized, and were finalized outside their lifetime.
    unrun: u64,
}

/// Checks the first `due` transactions that `node` accepted. Returns how many could not run.
fn check(
    node: NodeName,
    disk: &Disk,
    due: u64,
    reader: &ChainReader,
    tally: &mut Tally,
) -> Result<u64, StoreError> {
    let mut unrun: u64 = 0;
    let (mut queue, mut cut): (VecDeque<Transaction>, u64) = (VecDeque::new(), 0);
    for entry in Log::open(disk, &PROPOSER)?.reader() {
        match entry?.record {
            ProposerRecord::Accepted(transactions) => queue.extend(transactions),
            ProposerRecord::Cut { id, count, height } if cut < due => {
                let transactions: Vec<Transaction> =
                    queue.drain(..queue.len().min(count as usize)).collect();
                cut += transactions.len() as u64;
                let flaw = match (reader.finalized_at(&id)?, reader.payload(&id)?) {
                    (Some(_), Some(payload))
                        if payload.body == Transaction::join_all(&transactions) =>
                    {
                        unrun += reader.index.get(Table::Unrun, id.as_bytes())?.unwrap_or(0);
                        continue;
                    }
                    (Some(_), _) => "was finalized with other transactions than those",
                    (None, _) => "was never finalized",
                };
                let first = transactions.first().map(|it| it.hash().short()).unwrap_or_default();
                let message = format!(
                    "{node} accepted {count} transactions, from {first} on, by height {height}\ntheir payload {} {flaw}",
                    id.short()
                );
                tally.violated(Violation::new(height, &[node], message).about(id));
            }
            ProposerRecord::Cut { .. } => break,
            ProposerRecord::Ordered { .. } | ProposerRecord::Adopted(_) => {}
        }
    }
    tally.checked += due.saturating_sub(unrun);
    if cut < due {
        let message =
            format!("{node} accepted {due} transactions, and put only {cut} into payloads");
        tally.violated(Violation::new(None, &[node], message));
    }
    Ok(unrun)
}

/// A proposer counts what it has accepted from its own log, so it would not miss what it has lost.
fn check_acknowledged(
    node: NodeName,
    disk: &Disk,
    mut missing: BTreeSet<Hash>,
    tally: &mut Tally,
) -> Result<(), StoreError> {
    for entry in Log::open(disk, &PROPOSER)?.reader() {
        if let ProposerRecord::Accepted(transactions) = entry?.record {
            for transaction in transactions {
                missing.remove(&transaction.hash());
            }
        }
    }
    for hash in missing {
        let message = format!("{node} gave transaction {hash} a 202, and has lost it");
        tally.violated(Violation::new(None, &[node], message));
    }
    Ok(())
}

impl Property for Delivery {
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
        for (node, disk) in
            reader.input.disks.iter().filter(|(node, _)| reader.input.journal.is_correct(*node))
        {
            if let Some(acknowledged) = reader.input.journal.acknowledged.get(node) {
                check_acknowledged(*node, disk, acknowledged.clone(), tally)?;
            }
            if let Some(due) =
                obligations.ok().and_then(|obligations| obligations.accepted.get(node))
            {
                self.unrun += check(*node, disk, *due, reader, tally)?;
            }
        }
        if self.unrun > 0 {
            tally.not_judged(|| {
                format!("{} of the accepted transactions expired, or came too early", self.unrun)
            });
        }
        Ok(())
    }
}
