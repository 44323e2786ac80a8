//! Plain single-proposer Tendermint, against which AMP is measured.
//!
//! Proposers only carry clients' transactions into the validators' mempools, a batch at a time.
//! The assembler alone chooses a block's batches and their order, and sends the whole block, one
//! batch to a part. Each part goes to one peer, which relays it to the rest, so no link carries
//! a block more than once. A validator votes when all the parts have come, and attests nothing.

mod parts;

use std::{collections::BTreeSet, sync::Arc};

use self::parts::Parts;
use super::{context::InputContext, mode::Mode, pool::Pool};
use crate::{
    algorithm::Algorithm,
    crypto::{PayloadId, ValueId},
    effect::{Archive, Refusal, Time},
    gossip::{Links, Part},
    limits,
    types::{Content, Height, NodeName, Proposed, Round, Tuning, Value},
    verifier::Signer,
};

pub struct Tendermint {
    block_parts: usize,
    /// Whether a block has the commit before it, or only names it.
    has_commits: bool,
    parts: Parts,
}

impl Tendermint {
    pub fn new(signer: Signer, tuning: Arc<Tuning>) -> Self {
        let has_commits = signer.genesis().format.has_epochs();
        Self { block_parts: tuning.block_parts, has_commits, parts: Parts::new(signer, tuning) }
    }
}

fn parent(algorithm: &Algorithm) -> Option<(Height, ValueId)> {
    algorithm.last_commit().map(|commit| (commit.height, commit.value))
}

impl Mode for Tendermint {
    /// The mempool's oldest batches, in the order in which they came.
    fn get_value(&self, algorithm: &Algorithm, pool: &Pool) -> Value {
        let mut mempool: Vec<_> =
            pool.waiting().filter(|(id, _)| algorithm.pending().contains(id)).collect();
        mempool.sort_by_key(|(id, it)| (it.time, it.header.sequence, *id));
        let parts = mempool.into_iter().take(self.block_parts).map(|(id, _)| id).collect();
        Value::new(match algorithm.last_commit().filter(|_| self.has_commits).cloned() {
            Some(last_commit) => Content::BlockWithCommit { last_commit, parts },
            None => Content::Block { parent: parent(algorithm), parts },
        })
    }

    fn follows_last(&self, value: &Value, algorithm: &Algorithm) -> Result<(), Refusal> {
        let needs_commit = self.has_commits && algorithm.last_commit().is_some();
        let is_block = match value.content() {
            Content::Block { .. } => !needs_commit,
            Content::BlockWithCommit { .. } => needs_commit,
            Content::Genesis | Content::Certificate(_) => false,
        };
        let is_next = is_block && value.parent() == parent(algorithm);
        if is_next { Ok(()) } else { Err(Refusal::WrongValue) }
    }

    /// The parts' contents are not judged here: one that is not valid is never stored, so its
    /// block is held back until the round times out.
    fn check(
        &self,
        value: &Value,
        algorithm: &Algorithm,
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        self.follows_last(value, algorithm)?;
        algorithm.verify_last_commit(value)?;
        if value.parts().len() > limits::BLOCK_PARTS {
            return Err(Refusal::TooLarge);
        }
        if value.parts().iter().any(|id| algorithm.is_premature(id)) {
            return Err(Refusal::TooFarAhead);
        }
        let mut seen: BTreeSet<&PayloadId> = BTreeSet::new();
        let are_new =
            value.parts().iter().all(|id| seen.insert(id) && !algorithm.is_spent(id, archive));
        if are_new { Ok(()) } else { Err(Refusal::InvalidPayload) }
    }

    fn extend_vote(&self, _: &Value, _: &Algorithm) -> Vec<PayloadId> {
        Vec::new()
    }

    /// A mempool is a queue, and what aged out would come back at its end every time.
    fn ages_pending(&self) -> bool {
        false
    }

    fn holds_back(
        &mut self,
        from: NodeName,
        proposed: &Proposed,
        algorithm: &Algorithm,
        context: &mut InputContext,
    ) -> bool {
        let must_wait = !proposed.value.parts().is_empty()
            && self.check(&proposed.value, algorithm, context.archive).is_ok();
        if must_wait {
            self.parts.await_block(from, proposed, context.now);
        }
        must_wait
    }

    fn receive_part(
        &mut self,
        from: NodeName,
        part: &Part,
        algorithm: &Algorithm,
        links: &Links,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.parts.receive(from, part, algorithm.decided_height(), links, context)
    }

    fn poll(
        &mut self,
        algorithm: &Algorithm,
        links: &Links,
        context: &mut InputContext,
    ) -> Vec<(NodeName, Proposed)> {
        self.parts.poll(algorithm.decided_height(), algorithm.epochs(), links, context)
    }

    fn awaits(&self, id: &PayloadId) -> bool {
        self.parts.awaits(id)
    }

    fn missing_parts(&self, height: Height, round: Round) -> Option<usize> {
        self.parts.missing(height, round)
    }

    fn take_overdue(&mut self) -> Vec<(PayloadId, NodeName)> {
        std::mem::take(&mut self.parts.overdue)
    }

    fn deadline(&self) -> Option<Time> {
        self.parts.deadline()
    }
}
