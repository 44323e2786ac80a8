//! How a proposer learns that its payloads are ordered: as a light client.
//!
//! It takes no validator's word. Requests go to the validators in turn, and only a quorum's
//! signatures move it on. It may skip heights, but never an epoch: for each, it checks the decision
//! that adopted it, against the set before.

use super::effect::Effects;
use crate::{
    algorithm,
    crypto::PayloadId,
    effect::{Refusal, Time},
    epochs::Epochs,
    gossip::{Links, Message},
    retry::Requests,
    types::{Certificate, Decision, Height, NodeName, ProposerRecord, Tuning, Value},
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
}

impl Follower {
    pub fn new(verifier: Verifier, tuning: &Tuning) -> Self {
        // A validator answers a request for the next height once it has decided it.
        let request = Requests::new(tuning.block_time + tuning.repair_interval, tuning);
        let epochs = Epochs::new(verifier.genesis().clone());
        Self { verifier, epochs, decided: None, last_asked: None, request }
    }

    pub fn resume(&mut self, height: Height) {
        self.decided = self.decided.max(Some(height));
    }

    pub fn resume_epoch(&mut self, adopting: &Value) {
        self.epochs.follow(adopting);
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
        // One that is behind would keep us waiting, so those that claim to be ahead come first.
        let is_ahead = |(_, claim): &(NodeName, Height)| *claim > self.decided.unwrap_or(0);
        let is_any_ahead = links.claims(now).any(|peer| is_ahead(&peer));
        let mut candidates: Vec<(NodeName, Height)> =
            links.claims(now).filter(|peer| !is_any_ahead || is_ahead(peer)).collect();
        candidates.sort_by_key(|(peer, _)| Some(*peer) <= self.last_asked);
        let chosen = self.request.choose(&(), 0, candidates.iter().map(|(peer, _)| *peer));
        let Some((chosen, claim)) = candidates.into_iter().find(|it| Some(it.0) == chosen) else {
            return;
        };
        let next = self.decided.map(|decided| decided + 1);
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
        }
        Ok(())
    }

    /// Adopts the next epoch, if `decision` does.
    fn adopt_epoch(&mut self, decision: &Decision, out: &mut Effects) -> Result<(), Refusal> {
        if self.epochs.adopted_by(&decision.value).is_some() {
            self.verify(decision)?;
            self.epochs.follow(&decision.value);
            out.append(ProposerRecord::Adopted(decision.value.clone()));
        }
        Ok(())
    }

    fn verify(&self, Decision { value, commit }: &Decision) -> Result<(), Refusal> {
        if commit.value != value.id() {
            return Err(Refusal::InvalidDecision);
        }
        self.verifier.precommits(commit, &self.epochs).or(Err(Refusal::InvalidDecision))
    }

    /// Whether no unknown epoch was adopted in the heights that are skipped to get to `commit`.
    ///
    /// A later set may share enough members with the known one for its commit to pass as theirs.
    /// But more than f of any quorum are correct, and their reports name the latest epoch.
    fn check_skip(&self, commit: &Certificate) -> Result<(), Refusal> {
        if !self.verifier.genesis().format.has_epochs() {
            return Ok(());
        }
        self.verifier.certificate(commit, &self.epochs).or(Err(Refusal::InvalidDecision))?;
        let known = self.epochs.latest().number;
        let ahead = commit.reports().filter(|(_, report)| report.latest_epoch > known);
        let validators = &self.epochs.at(commit.height).validators;
        match validators.has_correct(ahead.map(|(by, _)| by).collect()) {
            true => Err(Refusal::MissingEpoch),
            false => Ok(()),
        }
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
        self.verify(last)?;
        if first.height() != known + 1 {
            self.check_skip(&last.commit)?;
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
