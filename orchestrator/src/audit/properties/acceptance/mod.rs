//! Whatever a correct node accepted verifies, and it held no more than its quotas.
//!
//! This file judges consensus messages. Payloads are in [`payloads`], and
//! proposers in [`proposers`]. Decisions come under `validity`, and evidence under
//! `accountability`.

mod payloads;

use std::collections::BTreeMap;

use amp::{
    limits::FUTURE_ROUNDS,
    types::{ConsensusMessage, NodeName, Round, ValidatorId, WalEntry, WalEvent},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use self::payloads::{Admission, BroadcastGuarantees, SavedAdmission};
use crate::audit::{
    checks,
    epochs::Epoch,
    property::{Property, PropertyKind, saves_itself},
    proposers,
    reader::{ChainReader, HeightRecords},
    report::{Tally, Violation},
};

pub const KIND: PropertyKind = PropertyKind {
    name: "acceptance",
    needs_fault_budget: false,
    create: || Box::<Acceptance>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Acceptance {
    admissions: BTreeMap<NodeName, SavedAdmission>,
}

/// The highest round that a validator can have been in, once it had logged `entries`.
fn highest_round<'a>(entries: impl Iterator<Item = &'a WalEntry>, epoch: &Epoch) -> Round {
    let (mut highest, mut voters): (Round, BTreeMap<Round, Vec<ValidatorId>>) = Default::default();
    for entry in entries {
        match &entry.event {
            WalEvent::TimedOut(round, _) => highest = highest.max(round.saturating_add(1)),
            WalEvent::Heard(ConsensusMessage::Vote(it)) => {
                voters.entry(it.vote.round).or_default().push(it.vote.validator);
            }
            WalEvent::Heard(ConsensusMessage::Proposal(_)) => {}
            WalEvent::Heard(it) | WalEvent::Signed(it) => highest = highest.max(it.round()),
        }
    }
    // Votes from over a third of the power take a validator to their round.
    voters.retain(|_, voters| 3 * epoch.power(voters.iter().copied()) > epoch.total_power);
    voters.into_keys().fold(highest, Round::max)
}

/// Whether the validator was right to hear `message`, which is the last of `wal`.
fn check_heard(
    message: &ConsensusMessage,
    wal: &[WalEntry],
    reader: &ChainReader,
) -> Result<(), String> {
    let Some((entry, before)) = wal.split_last() else { return Ok(()) };
    if message.height() != entry.height {
        return Err("it is for another height".into());
    }
    if message.round() > FUTURE_ROUNDS && !reader.is_live {
        let entries = before.iter().filter(|it| it.height == entry.height);
        let round = highest_round(entries, reader.checker.epochs.at(entry.height));
        if message.round() > round.saturating_add(FUTURE_ROUNDS) {
            return Err(format!("it was in round {round} at most"));
        }
    }
    reader.checker.message(message)
}

impl Property for Acceptance {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        tally.checked += (records.signed.len() + records.forged.len()) as u64;
        for (node, message, flaw) in &records.forged {
            let text =
                format!("{node} logged {} as signed, though {flaw}", checks::describe(message));
            tally.violated(Violation::new(message.height(), &[*node], text));
        }
        for (node, wal) in &records.wals {
            for (place, WalEntry { height, event }) in wal.iter().enumerate() {
                // Heights start at 1, so no replay ever reads an entry for height 0.
                let (WalEvent::Heard(message), 1..) = (event, height) else { continue };
                tally.checked += 1;
                if let Err(flaw) = check_heard(message, &wal[..=place], reader) {
                    let what = checks::describe(message);
                    let text = format!("at height {height}, {node} accepted {what}, though {flaw}");
                    tally.violated(Violation::new(*height, &[*node], text));
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        reader.proposers.iter().try_for_each(|log| proposers::check(log, reader, tally))?;
        let guarantees = BroadcastGuarantees::of(reader);
        for (place, validator) in reader.validators.iter().enumerate() {
            let saved = self.admissions.remove(&validator.name);
            let judged =
                Admission::new(place, guarantees, saved, reader).and_then(|it| it.run(tally));
            validator.ignore_error_if_faulty(
                judged.map(|it| drop(self.admissions.insert(validator.name, it))),
            )?;
        }
        Ok(())
    }
}
