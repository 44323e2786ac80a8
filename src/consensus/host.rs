//! Answers the effects that Malachite's core yields while it processes one input.

use std::collections::VecDeque;

use malachite_consensus::{
    Effect as CoreEffect, Input, LivenessMsg, LocallyProposedValue, Resumable, Resume, State,
    r#gen::{CoResult, Gen},
};
use malachite_types::{SignedMessage, Timeout, TimeoutKind};

use super::{
    Consensus, ConsensusContext,
    core_types::{self, CoreContext, CoreProposal, CoreVote, number},
};
use crate::{
    crypto::{Signature, ValueId},
    effect::{Effect, Log, Note},
    types::{
        Attestation, Ballot, ConsensusMessage, Extension, Proposed, Round, Step, Vote, VoteKind,
        WalEvent,
    },
};

/// Why the core cannot go on with this height.
enum HaltReason {
    /// It wants a signature that contradicts one that the validator has already given.
    Contradiction,
    /// It has failed. It only ever gets authentic inputs, and ignores those that it has no use for,
    /// so this is a broken invariant.
    Broken(String),
}

/// Our timers stand in for the core's rebroadcast timer, and it is given no target time.
fn timer(timeout: Timeout) -> Option<(Round, Step)> {
    let step = match timeout.kind {
        TimeoutKind::Propose => Step::Propose,
        TimeoutKind::Prevote => Step::Prevote,
        TimeoutKind::Precommit => Step::Precommit,
        TimeoutKind::Rebroadcast | TimeoutKind::FinalizeHeight(_) => return None,
    };
    Some((number(timeout.round), step))
}

impl Consensus {
    /// Gives the core an input, and then the inputs that it asks for.
    pub(super) fn run(&mut self, input: Input<CoreContext>, context: &mut ConsensusContext) {
        let Some(mut core) = self.core.take() else { return };
        let mut inputs = VecDeque::from([input]);
        while let Some(input) = inputs.pop_front() {
            match self.process(&mut core, input, &mut inputs, context) {
                Ok(()) => {}
                Err(HaltReason::Contradiction) => return self.go_passive(context),
                Err(HaltReason::Broken(cause)) => {
                    let cause = format!("consensus broke at height {}: {cause}", self.height);
                    return context.out.push(Effect::Fail(cause));
                }
            }
            if let Some((round, value)) = core.decided_value() {
                self.decided = Some((number(round), value));
                return self.timers.clear();
            }
        }
        self.core = Some(core);
    }

    fn process(
        &mut self,
        core: &mut State<CoreContext>,
        input: Input<CoreContext>,
        inputs: &mut VecDeque<Input<CoreContext>>,
        context: &mut ConsensusContext,
    ) -> Result<(), HaltReason> {
        let mut task = Gen::new(|co| malachite_consensus::handle(co, core, &(), input));
        let mut resume = Resume::Start;
        loop {
            match task.resume_with(resume) {
                CoResult::Yielded(effect) => resume = self.answer(effect, inputs, context)?,
                CoResult::Complete(done) => {
                    return done.map_err(|error| HaltReason::Broken(error.to_string()));
                }
            }
        }
    }

    fn answer(
        &mut self,
        effect: CoreEffect<CoreContext>,
        inputs: &mut VecDeque<Input<CoreContext>>,
        context: &mut ConsensusContext,
    ) -> Result<Resume<CoreContext>, HaltReason> {
        match effect {
            CoreEffect::SignProposal(proposal, reply) => {
                let signature = self.sign_proposal(&proposal, context)?;
                return Ok(reply.resume_with(SignedMessage::new(proposal, signature)));
            }
            CoreEffect::SignVote(vote, reply) => {
                let signature = self.sign_vote(&vote, context)?;
                return Ok(reply.resume_with(SignedMessage::new(vote, signature)));
            }
            CoreEffect::ExtendVote(_, round, value, _, reply) => {
                let extension = self.extend_vote(number(round), value, context)?;
                return Ok(reply.resume_with(Some(core_types::core_extension(&extension))));
            }

            // Everything was verified before it was fed.
            CoreEffect::VerifySignature(_, _, reply) => return Ok(reply.resume_with(true)),
            CoreEffect::VerifyVoteExtension(.., reply) => return Ok(reply.resume_with(Ok(()))),
            CoreEffect::VerifyCommitCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),
            CoreEffect::VerifyExtendedCommitCertificate(.., reply) => {
                return Ok(reply.resume_with(Ok(())));
            }
            CoreEffect::VerifyPolkaCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),
            CoreEffect::VerifyRoundCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),

            CoreEffect::GetValue(height, round, ..) => {
                let value = match self.signed.get(&(number(round), Step::Propose)) {
                    Some(ConsensusMessage::Proposal(before)) => before.value.clone(),
                    _ => context.rules.get_value(),
                };
                inputs.push_back(Input::Propose(LocallyProposedValue::new(height, round, value)));
            }
            CoreEffect::StartRound(_, round, ..) => {
                self.round = number(round);
                if self.round > 0 {
                    context.out.note(Note::LaterRound);
                }
            }
            CoreEffect::ScheduleTimeout(timeout, _) => {
                if let Some((round, step)) = timer(timeout) {
                    self.timers
                        .insert((round, step), context.now + self.tuning.timeout(step, round));
                }
            }
            CoreEffect::CancelTimeout(timeout, _) => {
                self.timers.retain(|it, _| Some(*it) != timer(timeout))
            }
            CoreEffect::CancelAllTimeouts(_) => self.timers.clear(),
            CoreEffect::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                let polka = ConsensusMessage::Polka(core_types::our_polka(polka));
                self.messages.insert(&polka, context.now);
                context.out.send(context.peers.clone(), polka.into());
            }

            // Messages are logged as they are fed and published as they are signed, repair makes
            // up for the rest, and `run` reads the decision off the core's state.
            CoreEffect::PublishConsensusMsg(..)
            | CoreEffect::PublishLivenessMsg(..)
            | CoreEffect::RepublishVote(..)
            | CoreEffect::RepublishRoundCertificate(..)
            | CoreEffect::RestreamProposal(..)
            | CoreEffect::WalAppend(..)
            | CoreEffect::CertVerifiedSyncValue(..)
            | CoreEffect::CertRejectedSyncValue(..)
            | CoreEffect::Decide(..)
            | CoreEffect::Finalize(..) => {}
        }
        Ok(Resume::Continue)
    }

    fn extend_vote(
        &self,
        round: Round,
        value: ValueId,
        context: &ConsensusContext,
    ) -> Result<Extension, HaltReason> {
        match self.signed.get(&(round, Step::Precommit)) {
            // What is pending may have changed since; the extension must not.
            Some(ConsensusMessage::Vote(before)) => {
                before.extension.clone().ok_or(HaltReason::Contradiction)
            }
            _ => {
                let unknown = || HaltReason::Broken(format!("{value} was never proposed"));
                let voted = self.messages.value(value).ok_or_else(unknown)?;
                let (ids, report) = (context.rules.extend_vote(voted), context.rules.report(voted));
                let (height, kind, validator) = (self.height, VoteKind::Precommit, self.signer.id);
                let vote = Vote { height, round, kind, validator, value: Some(value) };
                Ok(self.signer.sign(Attestation { vote, ids: ids.into(), report }).into())
            }
        }
    }

    fn sign_vote(
        &mut self,
        vote: &CoreVote,
        context: &mut ConsensusContext,
    ) -> Result<Signature, HaltReason> {
        let ballot = Ballot { vote: self.signer.sign(vote.vote), extension: vote.our_extension() };
        let signature = ballot.vote.signature;
        self.publish(vote.vote.step(), ConsensusMessage::Vote(ballot), context).map(|()| signature)
    }

    fn sign_proposal(
        &mut self,
        CoreProposal { proposal, value }: &CoreProposal,
        context: &mut ConsensusContext,
    ) -> Result<Signature, HaltReason> {
        if proposal.valid_round.is_some() {
            context.out.note(Note::Reproposed);
        }
        let proposed = Proposed { proposal: self.signer.sign(*proposal), value: value.clone() };
        let signature = proposed.proposal.signature;
        self.publish(Step::Propose, ConsensusMessage::Proposal(proposed), context)
            .map(|()| signature)
    }

    /// The only way out for a signature. Ed25519 is deterministic, so a statement that is signed
    /// again gives the same message.
    fn publish(
        &mut self,
        step: Step,
        message: ConsensusMessage,
        context: &mut ConsensusContext,
    ) -> Result<(), HaltReason> {
        match self.signed.get(&(message.round(), step)) {
            Some(before) if *before != message => return Err(HaltReason::Contradiction),
            Some(_) => {}
            None => {
                if step == Step::Precommit {
                    // Whoever attests a payload must be able to serve it after a power loss.
                    context.out.push(Effect::Sync(Log::Payloads));
                }
                self.log(WalEvent::Signed(message.clone()), context);
                context.out.push(Effect::Sync(Log::Wal));
                self.signed.insert((message.round(), step), message.clone());
            }
        }
        self.messages.insert(&message, context.now);
        context.out.send(context.peers.clone(), message.into());
        Ok(())
    }
}
