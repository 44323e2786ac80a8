//! Each decided value is a valid certificate for the height before, its sound ids are exactly the
//! block's payloads, and each of those is valid. Under the baseline, a value names its parent and
//! lists the block's payloads itself.

use std::collections::{BTreeSet, HashMap};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{Height, NodeName, Protocol},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    audit::{
        chain::NextSequences,
        property::{Property, PropertyKind, saves_itself},
        reader::{BlockVersion, ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "validity",
    needs_fault_budget: true,
    create: || Box::<Validity>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Validity {
    /// What each validator decided at the height before.
    previous: HashMap<NodeName, ValueId>,
    next_sequences: NextSequences,
}

/// Why a payload of a block is not valid, if it is not.
fn payload_flaw(
    id: &PayloadId,
    version: &BlockVersion,
    height: Height,
    reader: &ChainReader,
) -> Result<Option<String>, StoreError> {
    match version.payloads.get(id) {
        _ if reader.input.genesis.payload_lifetime.is_some() && id.expiry() < height => {
            Ok(Some(format!("it expired at height {}", id.expiry())))
        }
        Some((payload, _)) => {
            reader.checker.payload_flaw(payload, reader.is_within_budget(height), &reader.index)
        }
        None => Ok(Some("no correct validator holds it".into())),
    }
}

impl Property for Validity {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        let height = records.height;
        tally.checked += u64::from(!records.decisions.is_empty());
        let mut values: HashMap<(ValueId, Option<ValueId>), Result<(), String>> = HashMap::new();
        for (node, decision) in &records.decisions {
            // One that has fetched a snapshot has no decision of the height before.
            let chains = reader.chain.value.filter(|_| reader.follows_chain(records));
            let has_skipped =
                reader.input.genesis.format.has_epochs() && !self.previous.contains_key(node);
            let named = decision.value.parent().map(|(_, id)| id).filter(|_| has_skipped);
            let (value, parent) =
                (&decision.value, self.previous.get(node).copied().or(chains).or(named));
            let outcome = reader
                .checker
                .certificate(&decision.commit, height, Some(value.id()))
                .map_err(|cause| format!("the commit is not valid: {cause}"))
                .and_then(|()| {
                    let check = || reader.checker.value(value, height, parent);
                    values.entry((value.id(), parent)).or_insert_with(check).clone()
                });
            if let Err(cause) = outcome {
                tally.violated(Violation::new(
                    height,
                    &[*node],
                    format!("in {node}'s decision of height {height}, {cause}"),
                ));
            }
        }
        self.previous =
            records.decisions.iter().map(|(node, decision)| (*node, decision.value.id())).collect();

        let mut chains_turns: Option<NextSequences> = None;
        for version in &records.blocks {
            let mut fail = |payload: Option<PayloadId>, cause: String| {
                let message =
                    format!("the block of {} at height {height} {cause}", list(&version.nodes));
                tally.violated(Violation::new(height, &version.nodes, message).about(payload));
            };
            let Some(decision) = records.decision_of(version) else {
                // A power loss can take the last decisions and leave their blocks.
                if !version.nodes.iter().all(|node| reader.input.journal.lost_power.contains(node))
                {
                    fail(None, "comes from no decision".into());
                }
                continue;
            };
            let mut next_sequences: NextSequences = self.next_sequences.clone();
            let sound: BTreeSet<PayloadId> = next_sequences.order(&decision.value, &reader.checker);
            chains_turns.get_or_insert(next_sequences);
            let is_in_order = match reader.input.genesis.protocol {
                Protocol::Amp => version.block.payloads.is_sorted(),
                Protocol::Tendermint => version.block.payloads == decision.value.parts(),
            };
            if version.block.value != decision.value.id() || !is_in_order {
                fail(None, "does not name the decided value and its payloads in order".into());
            }
            for id in sound.iter().filter(|id| !version.block.payloads.contains(id)) {
                fail(
                    Some(*id),
                    format!("lacks {}, which the decided value makes sound", reader.describe(id)),
                );
            }
            for id in &version.block.payloads {
                if !sound.contains(id) {
                    fail(
                        Some(*id),
                        format!(
                            "has {}, which the decided value does not make sound",
                            reader.describe(id)
                        ),
                    );
                } else if let Some(cause) = payload_flaw(id, version, height, reader)? {
                    fail(
                        Some(*id),
                        format!("has {}, which is not valid: {cause}", reader.describe(id)),
                    );
                }
            }
        }
        self.next_sequences = chains_turns.unwrap_or_else(|| self.next_sequences.clone());
        Ok(())
    }

    fn finish(&mut self, reader: &ChainReader, tally: &mut Tally) -> Result<(), StoreError> {
        for (node, id) in
            reader.always_correct().flat_map(|it| it.corrupt.iter().map(|id| (it.name, id)))
        {
            let message = format!(
                "{node} stored {} with bytes that do not match its id",
                reader.describe(id)
            );
            tally.violated(Violation::new(reader.finalized_at(id)?, &[node], message).about(*id));
        }
        Ok(())
    }
}
