//! Each decided value is a valid certificate for the height before, its sound ids are exactly the
//! block's payloads, and each of those is valid. Under the baseline, a value names its parent and
//! lists the block's payloads itself.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use amp::{
    crypto::{PayloadId, ValueId},
    types::{Certificate, Content, Decision, Height, NodeName, ProposerId, Protocol, ValidatorId},
};
use amp_nodes::store::StoreError;

use super::{Level, Property, Tally, Violation, Walk, walk::Version};
use crate::console::list;

#[derive(Default)]
pub struct Validity {
    /// What each validator decided at the height before.
    previous: HashMap<NodeName, ValueId>,
    /// Under FIFO, each proposer's next sequence number.
    turns: BTreeMap<ProposerId, u64>,
}

fn check_certificate(
    certificate: &Certificate,
    height: Height,
    value: Option<ValueId>,
    walk: &Walk,
) -> Result<(), String> {
    if (certificate.height, Some(certificate.value)) != (height, value) {
        return Err(format!("it is not for the value decided at height {height}"));
    }
    let mut signers: BTreeSet<ValidatorId> = BTreeSet::new();
    for ballot in certificate.ballots() {
        let signer = ballot.vote.validator;
        if !signers.insert(signer) {
            return Err(format!("it lists {signer} twice"));
        }
        if !walk.is_signed_by(signer, &ballot.vote)
            || !ballot.attestation().is_some_and(|it| walk.is_signed_by(signer, &it))
        {
            return Err(format!(
                "{signer} did not sign the precommit or the extension that it shows"
            ));
        }
    }
    let (power, total) = (walk.power(signers), walk.power(walk.case.genesis.validators.ids()));
    if 3 * power > 2 * total {
        Ok(())
    } else {
        Err(format!("its signers have power {power} of {total}, which is no quorum"))
    }
}

impl Validity {
    fn check_decision(
        &self,
        node: NodeName,
        decision: &Decision,
        height: Height,
        walk: &Walk,
    ) -> Result<(), String> {
        check_certificate(&decision.commit, height, Some(decision.value.id()), walk)
            .map_err(|cause| format!("the commit is not valid: {cause}"))?;
        let is_baseline = walk.case.genesis.protocol == Protocol::Tendermint;
        match decision.value.content() {
            Content::Block { parent, .. } if is_baseline => {
                let before = self.previous.get(&node).map(|value| (height - 1, *value));
                (*parent == before).then_some(()).ok_or("the value has another parent".into())
            }
            _ if is_baseline => Err("the value is no block".into()),
            Content::Genesis if height == 1 => Ok(()),
            Content::Genesis | Content::Block { .. } => Err("the value is no certificate".into()),
            Content::Certificate(it) => {
                check_certificate(it, height - 1, self.previous.get(&node).copied(), walk)
                    .map_err(|cause| format!("the value is no valid certificate: {cause}"))
            }
        }
    }

    /// The ids that `decision` orders, and the turns after it.
    fn orders(
        &self,
        decision: &Decision,
        walk: &Walk,
    ) -> (BTreeSet<PayloadId>, BTreeMap<ProposerId, u64>) {
        let mut attesters: BTreeMap<PayloadId, Vec<ValidatorId>> = BTreeMap::new();
        for vote in decision.value.certificate().into_iter().flat_map(|it| &it.votes) {
            vote.extension
                .ids
                .iter()
                .for_each(|id| attesters.entry(*id).or_default().push(vote.validator));
        }
        let f = walk.case.genesis.validators.faulty_power;
        let mut sound: Vec<PayloadId> = attesters
            .into_iter()
            .filter(|(_, by)| walk.power(by.clone()) > f)
            .map(|it| it.0)
            .collect();
        sound.extend(decision.value.parts());
        let mut turns = self.turns.clone();
        if walk.case.genesis.fifo {
            sound.sort_by_key(PayloadId::fifo_place);
            sound.retain(|id| {
                let (proposer, sequence) = id.fifo_place();
                let turn = turns.entry(proposer).or_default();
                let is_next = *turn == u64::from(sequence);
                *turn += u64::from(is_next);
                is_next
            });
        }
        (sound.into_iter().collect(), turns)
    }
}

fn check_payload(id: &PayloadId, version: &Version, walk: &Walk) -> Result<(), String> {
    let (payload, _) = version.payloads.get(id).ok_or("no correct validator holds it")?;
    let (genesis, header) = (&walk.case.genesis, &payload.header);
    if !genesis.admits(header.proposer.into(), &header.key)
        || !header.is_by(&header.key, &genesis.chain_id)
    {
        return Err("its proposer did not sign it".into());
    }
    amp::app::valid_payload(&*walk.case.app, &genesis.chain_id, payload)
        .map_err(|cause| cause.to_string())
}

impl Property for Validity {
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let height = level.height;
        tally.checked += u64::from(!level.decisions.is_empty());
        for (node, decision) in &level.decisions {
            if let Err(cause) = self.check_decision(*node, decision, height, walk) {
                tally.violated(Violation::new(
                    height,
                    &[*node],
                    format!("in {node}'s decision of height {height}, {cause}"),
                ));
            }
        }
        self.previous =
            level.decisions.iter().map(|(node, decision)| (*node, decision.value.id())).collect();

        let mut chains_turns: Option<BTreeMap<ProposerId, u64>> = None;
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
            let (sound, turns) = self.orders(decision, walk);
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
                } else if let Err(cause) = check_payload(id, version, walk) {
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
            walk.witnesses.iter().flat_map(|it| it.spoilt.iter().map(|id| (it.name, id)))
        {
            let message =
                format!("{node} stored {} with bytes that do not match its id", walk.describe(id));
            tally.violated(Violation::new(walk.finalized_at(id)?, &[node], message).about(*id));
        }
        Ok(())
    }
}
