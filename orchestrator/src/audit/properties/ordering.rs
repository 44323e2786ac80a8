//! Each block is the sort of its payloads. Under FIFO, each proposer's payloads come in sequence.
//! A sealed transaction is sorted by its content, and comes last if it has no valid one.
//! The baseline promises no sort: its block must only run what its assembler laid out, as laid out.

use std::{cmp, collections::BTreeMap};

use amp::{
    crypto::{Hash, PayloadId},
    types::{ProposerId, Protocol, Transaction},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    audit::{
        property::{Property, PropertyKind, saves_itself},
        reader::{BlockVersion, ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "ordering",
    needs_fault_budget: true,
    create: || Box::<Ordering>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Ordering {
    /// Under FIFO, how many payloads of each proposer the chain has.
    counts: BTreeMap<ProposerId, u64>,
}

/// The applications of `amp` itself use the paper's rule. Another application is its own authority.
fn priority(a: &Transaction, b: &Transaction, reader: &ChainReader) -> cmp::Ordering {
    if !matches!(reader.input.app.name(), "ledger" | "bytes") {
        return reader.input.app.order(a, b);
    }
    let (a_per_gas, b_per_gas) = (
        u128::from(a.priority_fee) * u128::from(b.gas),
        u128::from(b.priority_fee) * u128::from(a.gas),
    );
    b_per_gas.cmp(&a_per_gas)
}

impl Ordering {
    /// The first thing that is out of place, and the payload that it belongs to.
    fn check(
        &self,
        version: &BlockVersion,
        reader: &ChainReader,
    ) -> Result<(), (Option<PayloadId>, String)> {
        let mut expected: Vec<(u64, &PayloadId, &Hash, &Transaction)> = Vec::new();
        for (id, (payload, transactions)) in &version.payloads {
            let (header, mut wave) = (&payload.header, 0);
            if reader.input.genesis.fifo {
                let headers = version.payloads.values().map(|(other, _)| &other.header);
                let earlier = headers
                    .filter(|it| it.proposer == header.proposer && it.sequence < header.sequence);
                wave = earlier.count() as u64;
                let expected = self.counts.get(&header.proposer).copied().unwrap_or(0) + wave;
                if u64::from(header.sequence) != expected {
                    return Err((
                        Some(*id),
                        format!(
                            "{} has number {}, and it is the turn of {expected}",
                            reader.describe(id),
                            header.sequence
                        ),
                    ));
                }
            }
            expected.extend(
                transactions.iter().map(|(hash, transaction)| (wave, id, hash, transaction)),
            );
        }
        let in_block = |id: &PayloadId| version.block.payloads.iter().position(|it| it == id);
        let mut unsorted: Vec<_> = expected
            .extract_if(.., |it| it.3.gas == 0 && version.contents.contains_key(it.2))
            .collect();
        unsorted.sort_by_cached_key(|it| in_block(it.1));
        match reader.input.genesis.protocol {
            Protocol::Amp => expected.sort_by(|a, b| {
                a.0.cmp(&b.0)
                    .then_with(|| priority(a.3, b.3, reader))
                    .then_with(|| (a.1, a.2).cmp(&(b.1, b.2)))
            }),
            Protocol::Tendermint => expected.sort_by_cached_key(|it| in_block(it.1)),
        }
        expected.append(&mut unsorted);

        let block = &version.block;
        for (place, (_, id, hash, transaction)) in expected.iter().enumerate() {
            let found = block.receipts.get(place).map(|it| {
                (
                    block.payloads.get(it.payload as usize),
                    &it.hash,
                    it.priority_fee,
                    it.gas,
                    it.is_sealed,
                )
            });
            let is_sealed = version.contents.contains_key(hash);
            if found
                != Some((Some(*id), *hash, transaction.priority_fee, transaction.gas, is_sealed))
            {
                return Err((
                    Some(**id),
                    format!(
                        "place {place} belongs to transaction {} of {}",
                        hash.short(),
                        reader.describe(id)
                    ),
                ));
            }
        }
        match block.receipts.get(expected.len()) {
            Some(extra) => Err((
                block.payloads.get(extra.payload as usize).copied(),
                format!("transaction {} is in none of its payloads", extra.hash.short()),
            )),
            None => Ok(()),
        }
    }
}

impl Property for Ordering {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let is_promised = reader.input.genesis.protocol == Protocol::Amp;
        if !is_promised {
            tally.no_cases_reason =
                Some("tendermint does not promise it; the assembler chooses".into());
        }
        for version in records
            .blocks
            .iter()
            .filter(|it| !it.block.payloads.is_empty() || !it.block.receipts.is_empty())
        {
            tally.checked += u64::from(is_promised);
            if let Err((payload, cause)) = self.check(version, reader) {
                let message = format!(
                    "the block of {} at height {} is out of order\n{cause}",
                    list(&version.nodes),
                    records.height
                );
                tally.violated(
                    Violation::new(records.height, &version.nodes, message).about(payload),
                );
            }
        }
        for (payload, _) in records
            .blocks
            .iter()
            .take(1)
            .flat_map(|chains| chains.payloads.values())
            .filter(|it| it.0.header.fifo)
        {
            *self.counts.entry(payload.header.proposer).or_default() += 1;
        }
        tally.no_cases_reason.get_or_insert_with(|| "every block was empty".into());
        Ok(())
    }
}
