//! The two inclusion bounds, from what correct validators signed at a height h.
//!
//! *Next height.* A payload that is in every extension that any of them signed for h's decided
//! value is finalized at h+1.
//!
//! *Any round.* A payload that each of them attested in some round of h, and that none aged out or lost,
//! is finalized by h+2. One that needs h+2 has met a stale certificate, which is no violation.
//! Where another set votes at h+1, this holds only if those attesters have more than the new f in
//! each of its quorums.
//!
//! Both rest on the fault budget. In a run that exceeds it, they are held up to the height at which
//! it did so, and a validator that turned later counts as correct.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::PayloadId,
    types::{ConsensusMessage, Height, NodeName, Protocol},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    audit::{
        index::{Table, key_of},
        property::{Property, PropertyKind, saves_itself},
        reader::{BlockVersion, ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "bounded-inclusion",
    needs_fault_budget: true,
    create: || Box::<BoundedInclusion>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct BoundedInclusion {
    open: BTreeMap<PayloadId, InclusionDeadline>,
    /// Missed deadlines, held back until the end so that they can say when the payload did come.
    broken: Vec<(PayloadId, InclusionDeadline)>,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct InclusionDeadline {
    attested: Height,
    due: Height,
    /// Whether the next-height bound stands behind it, which ageing does not excuse.
    is_firm: bool,
    /// Whether an earlier pass saw a validator age the payload out.
    is_aged: bool,
    attesters: Vec<NodeName>,
    /// The assembler of the height after `attested`, once that is known.
    assembler: Option<NodeName>,
}

/// Missed deadlines past this many are reported at once.
const HELD_BACK: usize = 1000;

impl InclusionDeadline {
    /// Whether an attester has stopped attesting, because the payload aged or it was wiped.
    fn is_excused(&self, id: PayloadId, reader: &ChainReader) -> Result<bool, StoreError> {
        let mut wipes = reader.validators.iter().flat_map(|it| &it.wipes);
        Ok(self.is_aged
            || wipes.any(|decided| decided.abs_diff(self.attested) <= 1)
            || reader.index.get(Table::Aged, &key_of(&(id, self.attested)))?.is_some())
    }
    fn violation(&self, id: PayloadId, outcome: &str, reader: &ChainReader) -> Violation {
        let Self { attested, due, attesters, assembler, .. } = self;
        let premise = if *due == attested + 1 {
            "is in every correct extension of"
        } else {
            "was attested by every correct validator at"
        };
        let by = assembler
            .map(|it| format!("; {it} assembled height {}", attested + 1))
            .unwrap_or_default();
        let message = format!(
            "{} {premise} height {attested} ({})\n{outcome}{by}",
            reader.describe(&id),
            list(attesters)
        );
        Violation::new(*due, assembler.as_slice(), message).about(id)
    }

    fn breach(&self, id: PayloadId, reader: &ChainReader) -> Result<Violation, StoreError> {
        let came = reader
            .finalized_at(&id)?
            .map_or_else(|| "was never finalized".into(), |at| format!("was finalized at {at}"));
        Ok(self.violation(id, &format!("it was due at height {} and {came}", self.due), reader))
    }
}

/// Who assembled the block's value. A later round's assembler only proposes it again.
fn first_assembler(
    records: &HeightRecords,
    version: &BlockVersion,
    reader: &ChainReader,
) -> Option<NodeName> {
    let voted = records.signed.iter().filter_map(|(_, message)| match message {
        ConsensusMessage::Vote(it) if it.vote.value == Some(version.block.value) => {
            Some(it.vote.round)
        }
        _ => None,
    });
    let round = voted.chain(records.decision_of(version).map(|it| it.commit.round)).min()?;
    Some(reader.checker.epochs.at(records.height).assembler(records.height, round).into())
}

impl BoundedInclusion {
    fn collect(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let Some(chains) = records.blocks.first() else { return Ok(()) };
        let assembler = first_assembler(records, chains, reader);
        for (id, mut deadline) in std::mem::take(&mut self.open) {
            deadline.assembler = deadline.assembler.or(assembler);

            if chains.block.payloads.contains(&id) {
                tally.checked += 1;
                if records.height > deadline.attested + 1 {
                    let outcome = format!(
                        "it was finalized at {}, because the certificate came from an earlier round",
                        records.height
                    );
                    tally.delayed(deadline.violation(id, &outcome, reader));
                }
            } else if records.height < deadline.due {
                self.open.insert(id, deadline);
            } else if deadline.is_firm || !deadline.is_excused(id, reader)? {
                tally.checked += 1;
                if self.broken.len() < HELD_BACK {
                    self.broken.push((id, deadline));
                } else {
                    tally.violated(deadline.breach(id, reader)?);
                }
            }
        }
        Ok(())
    }

    fn deadline(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let Some(chains) = records.blocks.first() else { return Ok(()) };
        // The bounds hold whichever validators are left out, so long as the budget covers them, and
        // the more are left out, the more they promise.
        let [epoch, next] = [0, 1].map(|later| reader.checker.epochs.at(records.height + later));
        let covers = |horizon: &Height| {
            reader.is_within_budget(*horizon) && reader.is_epoch_within_budget(epoch, *horizon)
        };
        let horizon = [Height::MAX, records.height + 2].into_iter().find(covers);
        let Some(horizon) = horizon else {
            tally.not_judged(|| {
                format!("from height {} on, the fault budget is exceeded", records.height)
            });
            return Ok(());
        };
        let voters = || reader.correct_at(horizon).filter(|it| epoch.has(it.id));
        let correct: BTreeSet<NodeName> = voters().map(|it| it.name).collect();
        // The others, with no more than f of these, must fall short of a quorum.
        let others: u64 = next.power_without(voters().map(|it| it.id));
        let are_in_next_quorum = !next.is_quorum(others + next.f());
        let mut for_decided: Vec<(NodeName, &[PayloadId])> = Vec::new();
        let mut in_any_round: BTreeMap<PayloadId, BTreeSet<NodeName>> = BTreeMap::new();
        for (node, message) in records
            .signed
            .iter()
            .filter(|(node, it)| it.height() == records.height && correct.contains(node))
        {
            let ConsensusMessage::Vote(ballot) = message else { continue };
            let Some(extension) = &ballot.extension else { continue };
            if ballot.vote.value == Some(chains.block.value) {
                for_decided.push((*node, &extension.ids));
            }
            for id in extension.ids.iter() {
                in_any_round.entry(*id).or_default().insert(*node);
            }
        }
        for (id, attesters) in in_any_round {
            // Under FIFO, a proposer that signs two payloads for one sequence number gets only one
            // of them in.
            let is_forfeit = reader.input.genesis.fifo
                && !reader.input.journal.is_correct(id.fifo_place().0.into());
            if is_forfeit
                || chains.block.payloads.contains(&id)
                || reader.finalized_at(&id)?.is_some()
            {
                continue;
            }
            let is_in_all = !for_decided.is_empty()
                && for_decided.iter().all(|(_, ids)| ids.binary_search(&id).is_ok());
            if is_in_all || attesters.len() == correct.len() && are_in_next_quorum {
                let (attested, attesters) = (records.height, attesters.into_iter().collect());
                let due = attested + if is_in_all { 1 } else { 2 };
                // A deadline from the height before is no later than this one.
                let deadline = InclusionDeadline {
                    attested,
                    due,
                    is_firm: false,
                    is_aged: false,
                    attesters,
                    assembler: None,
                };
                self.open.entry(id).or_insert(deadline).is_firm |= is_in_all;
            }
        }
        Ok(())
    }
}

impl Property for BoundedInclusion {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        // After a fork, each side's attestations say nothing of the other's chain.
        if reader.has_forked() || reader.input.genesis.protocol == Protocol::Tendermint {
            return Ok(());
        }
        self.collect(records, reader, tally)?;
        self.deadline(records, reader, tally)
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some(match reader.input.genesis.protocol {
            Protocol::Amp => "no payload was attested by all correct validators".into(),
            Protocol::Tendermint => "tendermint does not promise it".into(),
        });
        for (id, deadline) in &mut self.open {
            deadline.is_aged = deadline.is_excused(*id, reader)?;
        }
        self.broken.iter().try_for_each(|(id, deadline)| {
            deadline.breach(*id, reader).map(|it| tally.violated(it))
        })
    }
}
