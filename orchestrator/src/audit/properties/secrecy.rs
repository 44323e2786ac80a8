//! No correct validator released a share before it had decided the height that orders the
//! ciphertext, nor for one that was expired or premature there. And each validator that finalized a
//! sealed transaction logged true shares of power above f, which open it to what it ran.
//!
//! Byzantine validators with power above f need no correct one in order to read early. Their logs
//! prove nothing, so that violation is found only if a behaviour has reported it.

use std::collections::BTreeSet;

use amp::{
    crypto::Point,
    types::{BatchId, Height, ShareRecord},
};
use amp_nodes::store::StoreError;

use crate::audit::{
    index::{Table, key_of},
    property::{Property, PropertyKind},
    reader::{ChainReader, Content, Goal, HeightRecords, ValidatorLogs, lifetime_bar},
    report::{Tally, Violation},
    sealing,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "secrecy",
    needs_fault_budget: false,
    create: || Box::<Secrecy>::default(),
};

#[derive(Default)]
struct Secrecy {
    /// The heights that order a payload which no correct validator holds. The chain ends within its
    /// backlog of the first.
    incomplete: BTreeSet<Height>,
}

impl Secrecy {
    /// Notes the ciphertexts that the height's decision orders. It may have no block yet.
    fn note_ordered(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
    ) -> Result<(), StoreError> {
        let Some(value) = records.decided().filter(|_| reader.follows_chain(records)) else {
            return Ok(());
        };
        for id in reader.chain.next_sequences.clone().order(value, &reader.checker) {
            let Some(payload) = reader.payload(&id)? else {
                self.incomplete.insert(records.height);
                continue;
            };
            for transaction in payload.transactions().unwrap_or_default() {
                let Some(point) = sealing::first_point(&transaction) else { continue };
                let key = key_of(&(records.height, point));
                // Whoever has made a ciphertext can give its point to another, with another expiry.
                match lifetime_bar(transaction.expiry, records.height) {
                    None => reader.index.set(Table::Ciphertext, &key, transaction.expiry)?,
                    Some(_) => {
                        reader.index.set_if_absent(Table::Ciphertext, &key, transaction.expiry)?
                    }
                }
            }
        }
        Ok(())
    }

    /// Why `validator` must not have released its shares for `ciphertexts`, if it must not.
    fn release_flaw(
        &self,
        validator: &ValidatorLogs,
        (height, ciphertexts, decided): (Height, &[Point], Height),
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<Option<String>, StoreError> {
        if decided < height {
            return Ok(Some(format!("it had decided only height {decided}")));
        }
        // The pass that reads a height judges the shares that are there for it by then.
        if height <= reader.resumed || height > reader.chain.height && reader.goal != Goal::End {
            return Ok(None);
        }
        if height > reader.chain.height {
            // A power loss can take the last decisions, and leave the shares that followed.
            let is_sure = !reader.chain.is_split
                && !reader.input.journal.lost_power.contains(&validator.name);
            if !is_sure {
                tally.not_judged(|| {
                    format!("{}'s shares for height {height}, past the chain's end", validator.name)
                });
            }
            return Ok(is_sure.then(|| "no correct validator has decided that height".into()));
        }
        for point in ciphertexts {
            let flaw = match reader.index.get(Table::Ciphertext, &key_of(&(height, point)))? {
                Some(expiry) => lifetime_bar(expiry, height).map(|(_, why)| why),
                None => (!self.incomplete.contains(&height))
                    .then(|| "that height does not order it".into()),
            };
            if let Some(flaw) = flaw {
                return Ok(Some(format!(
                    "one is for the ciphertext {}, and {flaw}",
                    point.short()
                )));
            }
        }
        Ok(None)
    }

    fn check_releases(
        &self,
        validator: &ValidatorLogs,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        for entry in
            validator.shares.iter().flat_map(|log| log.reader_from(validator.from.offsets.shares))
        {
            if let ShareRecord::Released { batch: BatchId { height, .. }, ciphertexts, decided } =
                entry?.record
                && height.max(decided) <= validator.until
            {
                if height > reader.resumed
                    && reader.goal.limit().is_none_or(|limit| height <= limit)
                {
                    tally.checked += ciphertexts.len() as u64;
                }
                if let Some(flaw) =
                    self.release_flaw(validator, (height, &ciphertexts, decided), reader, tally)?
                {
                    let node = validator.name;
                    let message =
                        format!("{node} released shares for height {height}, though {flaw}");
                    tally.violated(Violation::new(height, &[node], message));
                }
            }
        }
        Ok(())
    }
}

fn check_leaks(reader: &ChainReader, tally: &mut Tally) {
    let mut epochs = reader.checker.epochs.all.iter();
    let has_past_set_turned = reader.is_within_budget(Height::MAX)
        && epochs.any(|epoch| !reader.is_epoch_within_budget(epoch, Height::MAX));
    for (node, (height, content)) in &reader.input.journal.leaks {
        if has_past_set_turned {
            tally.not_judged(|| {
                format!("what {node} read early, since more than f of a past set are Byzantine")
            });
        } else {
            let message = format!(
                "{node} read the sealed transaction {} before it was ordered",
                content.short()
            );
            tally.checked += 1;
            tally.violated(Violation::new(*height, &[*node], message));
        }
    }
}

impl Property for Secrecy {
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let height = records.height;
        for version in &records.blocks {
            tally.checked +=
                version.contents.values().filter(|it| **it != Content::Unopened).count() as u64;
            for (node, flaw) in &version.wrong_openings {
                let message =
                    format!("{node} opened the sealed transactions of height {height} {flaw}");
                tally.violated(Violation::new(height, &[*node], message));
            }
        }
        if reader.input.genesis.sealing.is_some() {
            self.note_ordered(records, reader)
        } else {
            Ok(())
        }
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        tally.no_cases_reason = Some(match reader.input.genesis.sealing {
            Some(_) => "no sealed transaction was opened".into(),
            None => "the chain takes no sealed transactions".into(),
        });
        check_leaks(reader, tally);
        reader
            .validators
            .iter()
            .try_for_each(|it| it.ignore_error_if_faulty(self.check_releases(it, reader, tally)))
    }
}
