//! A proposal's or a vote's way from the wire to consensus: verified, compared with what its signer
//! said before, and passed on.

use super::{Validator, context::InputContext};
use crate::{
    consensus::FutureMessages,
    effect::{Effect, Refusal},
    limits,
    types::{ConsensusMessage, Height, NodeName, Proposed, Step, VoteKind},
};

impl Validator {
    pub(super) fn receive_consensus(
        &mut self,
        from: NodeName,
        message: ConsensusMessage,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let decided = self.algorithm.decided_height();
        match message.author() {
            // Consensus holds our own vote already, and a twin's must not pass for ours.
            Some((by, Step::Prevote | Step::Precommit)) if by == self.signer.id => return Ok(()),
            Some((by, _)) if from.as_validator() == Some(by) => {
                self.links.claim(from, message.height().saturating_sub(1));
            }
            _ => {}
        }
        match &self.consensus {
            Some(consensus) if consensus.height() == message.height() => {
                if message.round() > consensus.round().saturating_add(limits::FUTURE_ROUNDS) {
                    return Err(Refusal::TooFarAhead);
                }
                self.receive_current(from, message, context)
            }
            _ if message.height() <= decided => Ok(()),
            _ if FutureMessages::is_near(&message, decided) => {
                if !self.unverified.may_wait(from, &message, self.epochs()) {
                    self.signer.verifier.consensus(&message, self.epochs())?;
                }
                self.future_messages.keep(from, message)
            }
            _ => Err(Refusal::TooFarAhead),
        }
    }

    /// Takes the messages that were kept for `height`, which has now begun.
    pub(super) fn receive_kept(&mut self, height: Height, context: &mut InputContext) {
        for (from, message) in self.future_messages.take(height) {
            if !matches!(message, ConsensusMessage::Vote(_)) {
                self.admit(from, &message, context);
            } else if let Err(refusal) = self.receive_current(from, message, context) {
                context.out.push(Effect::Refused(from, refusal));
            }
        }
    }

    fn receive_current(
        &mut self,
        from: NodeName,
        message: ConsensusMessage,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let Some(consensus) = self.consensus.as_ref().filter(|it| !it.messages().holds(&message))
        else {
            return Ok(());
        };
        // Evidence, and a peer that depends on us to pass the vote on, must not be kept waiting.
        let waits = message.round() == consensus.round()
            && self.unverified.may_wait(from, &message, self.epochs())
            && consensus.messages().conflict(&message).is_none()
            && self.links.relay_targets(from.original(), from, context.now).is_empty();
        match message {
            ConsensusMessage::Vote(ballot) if waits && !self.unverified.has_like(&ballot) => {
                self.unverified.keep(from, ballot);
                return Ok(());
            }
            ConsensusMessage::Proposal(_) => {}
            // It may contradict a vote that waits, or end the round.
            _ => self.verify_waiting(None, context),
        }
        self.signer.verifier.consensus(&message, self.epochs())?;
        self.admit(from, &message, context);
        Ok(())
    }

    /// Verifies the votes that wait, as long as some of them may complete a quorum.
    pub(super) fn verify_decisive(&mut self, context: &mut InputContext) {
        while let Some(kind) = self.running().and_then(|it| {
            let validators = &self.epochs().at(it.height()).validators;
            self.unverified.decisive(it.messages(), it.round(), validators)
        }) {
            self.verify_waiting(Some(kind), context);
        }
    }

    /// Verifies the votes of `kind` that wait, or all, and lets consensus hear the good ones.
    pub(super) fn verify_waiting(&mut self, kind: Option<VoteKind>, context: &mut InputContext) {
        let votes = self.unverified.take(kind);
        if votes.is_empty() {
            return;
        }
        let are_good = self.signer.verifier.together(|verifier| {
            votes.iter().try_for_each(|(_, vote)| verifier.consensus(vote, self.epochs()))
        });
        for (from, vote) in votes {
            match are_good.or_else(|_| self.signer.verifier.consensus(&vote, self.epochs())) {
                Ok(()) => self.admit(from, &vote, context),
                Err(refusal) => {
                    self.unverified.distrust(from, vote.height());
                    context.out.push(Effect::Refused(from, refusal));
                }
            }
        }
    }

    /// Takes an authentic message of the current height.
    fn admit(&mut self, from: NodeName, message: &ConsensusMessage, context: &mut InputContext) {
        self.look_for_conflict(message, context);
        if let ConsensusMessage::Proposal(proposed) = message
            && self.running().is_some()
        {
            self.examine(proposed, context);
            if self.mode.holds_back(from, proposed, &self.algorithm, context) {
                return;
            }
        }
        self.hear(from, message, context);
    }

    fn look_for_conflict(&mut self, message: &ConsensusMessage, context: &mut InputContext) {
        if let Some(evidence) =
            self.consensus.as_ref().and_then(|it| it.messages().conflict(message))
        {
            self.accuse(evidence, context);
        }
    }

    /// Lets consensus hear the proposals that were held back and are now ready.
    pub(super) fn release(&mut self, context: &mut InputContext) {
        loop {
            // Hearing one can lead to a round in which we propose, so the mode is polled last.
            let ready = self.mode.poll(&self.algorithm, &self.links, context);
            if ready.is_empty() {
                return;
            }
            for (from, proposed) in ready {
                // Two that were held back at the same time have not met yet.
                let message = ConsensusMessage::Proposal(proposed);
                self.look_for_conflict(&message, context);
                self.hear(from, &message, context);
            }
        }
    }

    fn hear(&mut self, from: NodeName, message: &ConsensusMessage, context: &mut InputContext) {
        let is_new = self.drive(context, |consensus, context| consensus.hear(message, context));
        // A polka has no one author, so it goes on to whoever cannot hear the peer that brought it.
        let origin: NodeName = message.author().map_or(from.original(), |(by, _)| by.into());
        if is_new && origin != self.signer.id.into() {
            let targets = self.links.relay_targets(origin, from, context.now);
            context.out.send(targets, message.clone().into());
        }
    }

    /// Reports an invalid proposal. A valid one shows what others were told at the height before,
    /// which may not be what we were told.
    fn examine(&mut self, Proposed { proposal, value }: &Proposed, context: &mut InputContext) {
        if let Err(cause) = self.mode.check(value, &self.algorithm, context.archive) {
            let assembler: NodeName = proposal.assembler.into();
            context.out.push(Effect::Refused(assembler, Refusal::InvalidProposal));
            return context.out.push(Effect::Refused(assembler, cause));
        }
        for ballot in value.last_commit().into_iter().flat_map(|it| it.ballots()) {
            let message = ConsensusMessage::Vote(ballot);
            if let Some(evidence) =
                self.previous.as_ref().and_then(|it| it.messages().conflict(&message))
            {
                self.accuse(evidence, context);
            }
        }
    }
}
