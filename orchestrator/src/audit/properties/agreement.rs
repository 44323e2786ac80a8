//! Correct validators finalize the same block and state at each height, and the blocks form a
//! chain.

use amp::{
    crypto::{Hash, PayloadId},
    types::{Decision, NodeName},
};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    audit::{
        property::{Property, PropertyKind, saves_itself},
        reader::{BlockVersion, ChainReader, HeightRecords, LateRecord},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "agreement",
    needs_fault_budget: true,
    create: || Box::<Agreement>::default(),
};

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Agreement {
    parent: Option<Hash>,
}

fn signed_both(a: &Decision, b: &Decision) -> String {
    let both = a
        .commit
        .votes
        .iter()
        .filter(|vote| b.commit.votes.iter().any(|it| it.validator == vote.validator));
    format!("{} signed both", list(both.map(|vote| vote.validator)))
}

fn fork(records: &HeightRecords, a: &BlockVersion, b: &BlockVersion) -> Violation {
    let mut all = a.block.payloads.iter().chain(&b.block.payloads).copied();
    let odd: Option<PayloadId> =
        all.find(|id| a.block.payloads.contains(id) != b.block.payloads.contains(id));
    let cause = match (records.decision_of(a), records.decision_of(b), odd) {
        (Some(a), Some(b), _) if a.value != b.value => {
            format!("they come from different decided values, and {}", signed_both(a, b))
        }
        (.., Some(id)) => format!("only one of them has payload {}", id.short()),
        _ if a.block.receipts != b.block.receipts => "their transactions or receipts differ".into(),
        _ if a.block.state_hash != b.block.state_hash => format!(
            "their states differ: {} and {}",
            a.block.state_hash.short(),
            b.block.state_hash.short()
        ),
        _ => "their headers differ".into(),
    };
    let [first, second] =
        [a, b].map(|it| format!("{} finalized block {}", list(&it.nodes), it.hash));
    let nodes: Vec<NodeName> = [a.nodes.as_slice(), &b.nodes].concat();
    let message = format!("height {} has two blocks\n{first}\n{second}\n{cause}", records.height);
    Violation::new(records.height, &nodes, message).about(odd)
}

impl Property for Agreement {
    saves_itself!();
    fn visit(
        &mut self,
        records: &HeightRecords,
        _: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        for LateRecord { node, height, what, is_chains } in &records.late {
            match is_chains {
                Some(true) => {}
                Some(false) => {
                    let message = format!(
                        "{node} caught up with a {what} of height {height} that is not the chain's"
                    );
                    tally.violated(Violation::new(*height, &[*node], message));
                }
                None => tally.not_judged(|| {
                    format!("{node}'s {what} of height {height}, which came long after the others'")
                }),
            }
        }
        let height = records.height;
        // A fork shows in the decisions even if one side never got as far as a block.
        if let [(first, a), rest @ ..] = &records.decisions[..]
            && let Some((second, b)) = rest.iter().find(|(_, other)| other.value != a.value)
            && records.blocks.len() < 2
        {
            let (one, other) = (a.value.id(), b.value.id());
            let message = format!(
                "at height {height}, {first} decided {one} and {second} decided {other}\n{}",
                signed_both(a, b)
            );
            tally.violated(Violation::new(height, &[*first, *second], message));
        }
        let Some((chains, others)) = records.blocks.split_first() else { return Ok(()) };
        tally.checked += 1;
        others.iter().for_each(|other| tally.violated(fork(records, chains, other)));
        if (chains.block.height, chains.block.parent) != (height, self.parent.unwrap_or(Hash::ZERO))
        {
            let message = format!(
                "the block of {} at height {height} does not follow from the one before",
                list(&chains.nodes)
            );
            tally.violated(Violation::new(height, &chains.nodes, message));
        }
        self.parent = Some(chains.hash);
        Ok(())
    }
}
