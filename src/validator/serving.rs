//! Answers peers' requests from the archive, within an allowance for each peer.

use std::collections::BTreeMap;

use super::{context::InputContext, pool::Pool};
use crate::{
    crypto::PayloadId,
    effect::Refusal,
    epochs::Epochs,
    gossip::Message,
    limits,
    types::{Decision, EpochNumber, Height, Lack, NodeName, NodeSet, Payload, ValidatorId},
};

/// What a lookup counts for, so that asking for small or absent things is not free.
const LOOKUP_BYTES: usize = 4096;

#[derive(Default)]
pub struct Serving {
    spent: BTreeMap<NodeName, usize>,
    /// Proposers that have asked for a height which is not decided yet.
    waiting: BTreeMap<NodeName, Height>,
}

impl Serving {
    /// Starts a new interval.
    pub fn renew(&mut self) {
        self.spent.clear();
    }

    /// Counts `bytes` against `peer`, unless it has used up its allowance.
    pub fn spend(&mut self, peer: NodeName, bytes: usize) -> Result<(), Refusal> {
        let spent = self.spent.entry(peer).or_default();
        if *spent >= limits::SERVED_BYTES_PER_INTERVAL {
            return Err(Refusal::OverBudget);
        }
        *spent += bytes.max(LOOKUP_BYTES);
        Ok(())
    }

    /// Counts the `bytes` of an answer for which [`Self::spend`] has found room.
    pub fn charge(&mut self, peer: NodeName, bytes: usize) {
        self.spent.entry(peer).and_modify(|spent| *spent += bytes);
    }

    pub fn payloads(
        &mut self,
        peer: NodeName,
        ids: &[PayloadId],
        pool: &mut Pool,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        for id in ids {
            self.spend(peer, 0)?;
            if let Some(payload) = context.archive.payload(id) {
                self.charge(peer, payload.body.len());
                context.out.send(vec![peer], Message::Payload(payload));
            } else {
                pool.note_wanted(id, peer);
            }
        }
        Ok(())
    }

    pub fn stripes(
        &mut self,
        peer: NodeName,
        lack: &Lack,
        pool: &mut Pool,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.spend(peer, 0)?;
        let Some(payload) = context.archive.payload(&lack.layout.id) else {
            pool.note_wanted(&lack.layout.id, peer);
            return Ok(());
        };
        // The whole body is read and hashed, however few stripes go out.
        self.charge(peer, payload.body.len());
        Message::answers(lack, &payload)
            .into_iter()
            .for_each(|it| context.out.send(vec![peer], it));
        Ok(())
    }

    /// Answers those who asked for `payload` while it was missing. Left to ask again, each validator
    /// along a line would back off for longer than the one before it.
    pub fn answer_late(
        &mut self,
        payload: &Payload,
        wanted_by: NodeSet,
        context: &mut InputContext,
    ) {
        let askers = wanted_by.iter().map(|index| NodeName::from(ValidatorId(index)));
        let to = askers.filter(|peer| self.spend(*peer, payload.body.len()).is_ok()).collect();
        context.out.send(to, Message::Payload(payload.clone()));
    }

    pub fn decisions(
        &mut self,
        peer: NodeName,
        from: Option<Height>,
        decided: Height,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.spend(peer, 0)?;
        let from = from.unwrap_or(decided).max(1);
        if from > decided && !peer.is_validator() {
            self.waiting.insert(peer, from);
            return Ok(());
        }
        // The peer learns from summaries what is pruned, and asks for a snapshot instead.
        if from < context.archive.oldest() {
            return Ok(());
        }
        let decisions = self.read(from..=decided, peer, context);
        context.out.send(vec![peer], Message::Decisions(decisions));
        Ok(())
    }

    /// Proves to a light client the epochs that come after the one that it knows.
    pub fn epochs_after(
        &mut self,
        known: EpochNumber,
        peer: NodeName,
        epochs: &Epochs,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.spend(peer, 0)?;
        let later = (known + 1..).map_while(|number| epochs.get(number));
        let proofs = self.read(later.map(|epoch| epoch.adopted_at()), peer, context);
        context.out.send(vec![peer], Message::Epochs(proofs));
        Ok(())
    }

    /// The decisions of as many of `heights` as fit one answer.
    fn read(
        &mut self,
        heights: impl Iterator<Item = Height>,
        peer: NodeName,
        context: &InputContext,
    ) -> Vec<Decision> {
        let (mut decisions, mut weight): (Vec<Decision>, usize) = (Vec::new(), 0);
        for height in heights.take(limits::SYNC_DECISIONS) {
            let Some(decision) = context.archive.decision(height) else { break };
            weight += decision.weight();
            decisions.push(decision);
            if weight >= limits::SYNC_BYTES {
                break;
            }
        }
        self.charge(peer, weight);
        decisions
    }

    /// Answers the proposers that wait for this decision.
    pub fn announce(&mut self, decision: &Decision, context: &mut InputContext) {
        let waiting = self.waiting.extract_if(.., |_, height| *height <= decision.height());
        let waiting: Vec<NodeName> = waiting.map(|(peer, _)| peer).collect();
        if !waiting.is_empty() {
            context.out.send(waiting, Message::Decisions(vec![decision.clone()]));
        }
    }
}
