//! Each decided value is a valid certificate for the height before, its sound ids are exactly the
//! block's payloads, and each of those is valid. Under the baseline, a value names its parent and
//! lists the block's payloads itself.

use std::collections::{BTreeSet, HashMap};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{Height, NodeName, Protocol},
};
use amp_nodes::store::StoreError;

use crate::{
    audit::{
        Property, Violation,
        chain::Turns,
        checks,
        reader::{Level, Version, Walk},
        report::Tally,
    },
    console::list,
};

#[derive(Default)]
pub struct Validity {
    /// What each validator decided at the height before.
    previous: HashMap<NodeName, ValueId>,
    turns: Turns,
}

/// Why a payload of a block is not valid, if it is not.
fn payload_flaw(
    id: &PayloadId,
    version: &Version,
    height: Height,
    walk: &Walk,
) -> Result<Option<String>, StoreError> {
    match version.payloads.get(id) {
        Some((payload, _)) => checks::payload_flaw(payload, walk.is_within_budget(height), walk),
        None => Ok(Some("no correct validator holds it".into())),
    }
}

impl Property for Validity {
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let height = level.height;
        tally.checked += u64::from(!level.decisions.is_empty());
        let mut values: HashMap<(ValueId, Option<ValueId>), Result<(), String>> = HashMap::new();
        for (node, decision) in &level.decisions {
            let (value, parent) = (&decision.value, self.previous.get(node).copied());
            let outcome = checks::certificate(&decision.commit, height, Some(value.id()), walk)
                .map_err(|cause| format!("the commit is not valid: {cause}"))
                .and_then(|()| {
                    let check = || checks::value(value, height, parent, walk);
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
            level.decisions.iter().map(|(node, decision)| (*node, decision.value.id())).collect();

        let mut chains_turns: Option<Turns> = None;
        for version in &level.blocks {
            let mut fail = |payload: Option<PayloadId>, cause: String| {
                let message =
                    format!("the block of {} at height {height} {cause}", list(&version.nodes));
                tally.violated(Violation::new(height, &version.nodes, message).about(payload));
            };
            let Some(decision) = level.decision_of(version) else {
                // A power loss can take the last decisions and leave their blocks.
                if !version.nodes.iter().all(|node| walk.case.facts.lost_power.contains(node)) {
                    fail(None, "comes from no decision".into());
                }
                continue;
            };
            let mut turns: Turns = self.turns.clone();
            let sound: BTreeSet<PayloadId> = turns.order(&decision.value, walk);
            chains_turns.get_or_insert(turns);
            let is_in_order = match walk.case.genesis.protocol {
                Protocol::Amp => version.block.payloads.is_sorted(),
                Protocol::Tendermint => version.block.payloads == decision.value.parts(),
            };
            if version.block.value != decision.value.id() || !is_in_order {
                fail(None, "does not name the decided value and its payloads in order".into());
            }
            for id in sound.iter().filter(|id| !version.block.payloads.contains(id)) {
                fail(
                    Some(*id),
                    format!("lacks {}, which the decided value makes sound", walk.describe(id)),
                );
            }
            for id in &version.block.payloads {
                if !sound.contains(id) {
                    fail(
                        Some(*id),
                        format!(
                            "has {}, which the decided value does not make sound",
                            walk.describe(id)
                        ),
                    );
                } else if let Some(cause) = payload_flaw(id, version, height, walk)? {
                    fail(
                        Some(*id),
                        format!("has {}, which is not valid: {cause}", walk.describe(id)),
                    );
                }
            }
        }
        self.turns = chains_turns.unwrap_or_else(|| self.turns.clone());
        Ok(())
    }

    fn finish(&mut self, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        for (node, id) in
            walk.always_correct().flat_map(|it| it.spoilt.iter().map(|id| (it.name, id)))
        {
            let message =
                format!("{node} stored {} with bytes that do not match its id", walk.describe(id));
            tally.violated(Violation::new(walk.finalized_at(id)?, &[node], message).about(*id));
        }
        Ok(())
    }
}
