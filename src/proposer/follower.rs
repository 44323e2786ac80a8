//! How a proposer learns that its payloads are ordered: as a light client.
//!
//! It takes no validator's word. Requests go to the validators in turn, and only a quorum's
//! signatures move it on. It may skip heights, but never an epoch: for each, it checks the decision
//! that adopted it, against the set before.

use std::sync::Arc;

use super::effect::Effects;
use crate::{
    algorithm,
    crypto::PayloadId,
    effect::{Refusal, Time},
    epochs::Epochs,
    fifo::Fifo,
    gossip::{Links, Message},
    retry::Requests,
    snapshot_fetch::{Extent, SnapshotFetch},
    spent::Spent,
    types::{
        ChainState, Decision, EpochHistory, Height, NodeName, ProposerRecord, SnapshotOffer,
        Tuning, Value,
    },
    verifier::Verifier,
};

pub struct Follower {
    verifier: Verifier,
    /// Every epoch that was adopted up to `decided`, and perhaps later ones.
    epochs: Epochs,
    /// No open payload was ordered at or below this height.
    decided: Option<Height>,
    /// The validator asked last.
    last_asked: Option<NodeName>,
    /// There is only ever one, for what comes next.
    request: Requests<()>,
    /// For when the heights in which an open payload may have been ordered are pruned.
    pub snapshot: SnapshotFetch,
}

impl Follower {
    pub fn new(verifier: Verifier, tuning: &Arc<Tuning>) -> Self {
        // A validator answers a request for the next height once it has decided it.
        let request = Requests::new(tuning.block_time + tuning.repair_interval, tuning);
        let epochs = Epochs::new(verifier.genesis().clone());
        let snapshot = SnapshotFetch::new(verifier.clone(), tuning.clone(), Extent::ChainState);
        Self { verifier, epochs, decided: None, last_asked: None, request, snapshot }
    }

    pub fn resume(&mut self, height: Height) {
        self.decided = self.decided.max(Some(height));
    }

    pub fn resume_epoch(&mut self, adopting: &Value) {
        self.epochs.follow(adopting);
    }

    pub fn resume_epochs(&mut self, history: &EpochHistory) {
        self.epochs = Epochs::resume(self.verifier.genesis().clone(), history);
    }

    pub fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    pub fn decided(&self) -> Option<Height> {
        self.decided
    }

    /// Asks for more decisions if none are awaited. With nothing open, the latest will do.
    pub fn poll(&mut self, is_idle: bool, links: &Links, now: Time, out: &mut Effects) {
        self.request.abandon(|peer| !links.hears(peer, now));
        self.request.lapse(now);
        if let Some(decided) = self.decided.filter(|_| !is_idle) {
            for (peer, request) in self.snapshot.poll(decided, &self.epochs, links, now) {
                out.send(vec![peer], request);
            }
        }
        // One that is behind would keep us waiting, so those that claim to be ahead come first.
        let is_ahead = |(_, claim): &(NodeName, Height)| *claim > self.decided.unwrap_or(0);
        let is_any_ahead = links.claims(now).any(|peer| is_ahead(&peer));
        let mut candidates: Vec<(NodeName, Height)> =
            links.claims(now).filter(|peer| !is_any_ahead || is_ahead(peer)).collect();
        let next = self.decided.map(|decided| decided + 1);
        candidates
            .retain(|(peer, _)| is_idle || next.is_none_or(|it| !links.has_pruned(*peer, it)));
        candidates.sort_by_key(|(peer, _)| Some(*peer) <= self.last_asked);
        let chosen = self.request.choose(&(), 0, candidates.iter().map(|(peer, _)| *peer));
        let Some((chosen, claim)) = candidates.into_iter().find(|it| Some(it.0) == chosen) else {
            return;
        };
        let from = next.filter(|next| !is_idle || claim <= *next);
        let request = match self.verifier.genesis().format.has_epochs() {
            true => Message::Follow { from, epoch: self.epochs.latest().number },
            false => Message::CatchUp(from),
        };
        out.send(vec![chosen], request);
        self.last_asked = Some(chosen);
        self.request.ask((), chosen, 0, now);
    }

    /// A new connection takes the place of any old one, with the request that was on its way.
    pub fn reconnect(&mut self, peer: NodeName) {
        self.request.abandon(|other| other == peer);
        self.snapshot.disconnect(peer);
    }

    /// Takes the proofs of later epochs.
    pub fn learn_epochs(
        &mut self,
        from: NodeName,
        proofs: &[Decision],
        now: Time,
        out: &mut Effects,
    ) -> Result<(), Refusal> {
        let known = self.epochs.latest().number;
        proofs.iter().try_for_each(|proof| self.adopt_epoch(proof, out))?;
        if self.epochs.latest().number > known {
            self.request.answered(&(), from, 0, now);
            if self.snapshot.take_answer(from) {
                self.snapshot.ask_again(now);
            }
        }
        Ok(())
    }

    /// Adopts the next epoch, if `decision` does.
    fn adopt_epoch(&mut self, decision: &Decision, out: &mut Effects) -> Result<(), Refusal> {
        if self.epochs.adopted_by(&decision.value).is_some() {
            self.verifier.decision(decision, &self.epochs)?;
            self.epochs.follow(&decision.value);
            out.append(ProposerRecord::Adopted(decision.value.clone()));
        }
        Ok(())
    }

    pub fn receive_offer(&mut self, from: NodeName, offer: SnapshotOffer) -> Result<(), Refusal> {
        self.snapshot.receive_offer(from, offer, &self.epochs)
    }

    /// Goes on from a snapshot. Returns the `open` ids that it shows to be ordered. Of one that has
    /// expired it shows nothing, so its transactions go out again, and at worst count as duplicates.
    pub fn skip(&mut self, chain: ChainState, open: &[PayloadId]) -> Vec<PayloadId> {
        self.resume(chain.height);
        let (fifo, spent) = (Fifo(chain.turns), Spent::of(&chain.ordered));
        let is_fifo = self.verifier.genesis().fifo;
        let is_ordered =
            |id: &PayloadId| if is_fifo { fifo.is_passed(id) } else { spent.contains(id) };
        open.iter().copied().filter(is_ordered).collect()
    }

    /// Follows `decisions`. Returns the last height and the `open` ids that they order, if any.
    pub fn follow(
        &mut self,
        from: NodeName,
        decisions: &[Decision],
        open: &[PayloadId],
        now: Time,
        out: &mut Effects,
    ) -> Result<Option<(Height, Vec<PayloadId>)>, Refusal> {
        let known = self.decided.unwrap_or(0);
        let fresh = &decisions[decisions.iter().take_while(|it| it.height() <= known).count()..];
        let (Some(first), Some(last)) = (fresh.first(), fresh.last()) else { return Ok(None) };
        if !open.is_empty() && first.height() != known + 1 {
            // We asked for the latest, and have cut a payload since.
            self.request.close(|()| self.last_asked == Some(from));
            return Ok(None);
        }
        // Each value names the one before, so the last commit vouches for them all.
        let is_chain = fresh.windows(2).all(|pair| {
            pair[1].value.parent() == Some((pair[0].height(), pair[0].value.id()))
                && pair[0].height().checked_add(1) == Some(pair[1].height())
        });
        if !is_chain {
            return Err(Refusal::InvalidDecision);
        }
        fresh.iter().try_for_each(|decision| self.adopt_epoch(decision, out))?;
        self.verifier.decision(last, &self.epochs)?;
        if first.height() != known + 1 {
            self.verifier.skip_to(&last.commit, &self.epochs)?;
        }
        self.decided = Some(last.height());
        self.request.answered(&(), from, 0, now);

        let mut ordered: Vec<PayloadId> = Vec::new();
        for decision in fresh.iter().filter(|_| !open.is_empty()) {
            let sound = algorithm::ordered_ids(&decision.value, &self.epochs);
            let is_sound = |id: &&PayloadId| sound.contains(id);
            if self.verifier.genesis().fifo {
                // A sound payload still waits for the ones before it.
                ordered.extend(open[ordered.len()..].iter().take_while(is_sound));
            } else {
                ordered.extend(open.iter().filter(is_sound));
            }
        }
        Ok((!ordered.is_empty()).then_some((last.height(), ordered)))
    }
}

#[cfg(test)]
mod tests;
