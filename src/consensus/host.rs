//! Answers the effects that Malachite's core yields while it processes one input.

use std::collections::VecDeque;

use malachite_consensus::{
    Effect as Ask, Input, LivenessMsg, LocallyProposedValue, Resumable, Resume, State,
    r#gen::{CoResult, Gen},
};
use malachite_types::{SignedMessage, Timeout, TimeoutKind};

use super::{
    Consensus, Turn,
    context::{self, Context, CoreProposal, CoreVote, number},
};
use crate::{
    crypto::{Signature, ValueId},
    effect::{Effect, Log, Note},
    types::{Ballot, ConsensusMessage, Extension, Proposed, Round, Step, Vote, VoteKind, WalEvent},
};

/// Why the core cannot go on with this height.
enum Stop {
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
    pub(super) fn run(&mut self, input: Input<Context>, turn: &mut Turn) {
        let Some(mut core) = self.core.take() else { return };
        let mut inputs = VecDeque::from([input]);
        while let Some(input) = inputs.pop_front() {
            match self.process(&mut core, input, &mut inputs, turn) {
                Ok(()) => {}
                Err(Stop::Contradiction) => return self.sit_out(turn),
                Err(Stop::Broken(cause)) => {
                    let cause = format!("consensus broke at height {}: {cause}", self.height);
                    return turn.out.push(Effect::Fail(cause));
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
        core: &mut State<Context>,
        input: Input<Context>,
        inputs: &mut VecDeque<Input<Context>>,
        turn: &mut Turn,
    ) -> Result<(), Stop> {
        let mut task = Gen::new(|co| malachite_consensus::handle(co, core, &(), input));
        let mut resume = Resume::Start;
        loop {
            match task.resume_with(resume) {
                CoResult::Yielded(ask) => resume = self.answer(ask, inputs, turn)?,
                CoResult::Complete(done) => {
                    return done.map_err(|error| Stop::Broken(error.to_string()));
                }
            }
        }
    }

    fn answer(
        &mut self,
        ask: Ask<Context>,
        inputs: &mut VecDeque<Input<Context>>,
        turn: &mut Turn,
    ) -> Result<Resume<Context>, Stop> {
        match ask {
            Ask::SignProposal(proposal, reply) => {
                let signature = self.sign_proposal(&proposal, turn)?;
                return Ok(reply.resume_with(SignedMessage::new(proposal, signature)));
            }
            Ask::SignVote(vote, reply) => {
                let signature = self.sign_vote(&vote, turn)?;
                return Ok(reply.resume_with(SignedMessage::new(vote, signature)));
            }
            Ask::ExtendVote(_, round, value, _, reply) => {
                let extension = self.extend_vote(number(round), value, turn)?;
                return Ok(reply.resume_with(Some(context::core_extension(&extension))));
            }

            // Everything was verified before it was fed.
            Ask::VerifySignature(_, _, reply) => return Ok(reply.resume_with(true)),
            Ask::VerifyVoteExtension(.., reply) => return Ok(reply.resume_with(Ok(()))),
            Ask::VerifyCommitCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),
            Ask::VerifyExtendedCommitCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),
            Ask::VerifyPolkaCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),
            Ask::VerifyRoundCertificate(.., reply) => return Ok(reply.resume_with(Ok(()))),

            Ask::GetValue(height, round, ..) => {
                let value = match self.signed.get(&(number(round), Step::Propose)) {
                    Some(ConsensusMessage::Proposal(before)) => before.value.clone(),
                    _ => turn.rules.get_value(),
                };
                inputs.push_back(Input::Propose(LocallyProposedValue::new(height, round, value)));
            }
            Ask::StartRound(_, round, ..) => {
                self.round = number(round);
                if self.round > 0 {
                    turn.out.note(Note::LaterRound);
                }
            }
            Ask::ScheduleTimeout(timeout, _) => {
                if let Some((round, step)) = timer(timeout) {
                    self.timers.insert((round, step), turn.now + self.tuning.timeout(step, round));
                }
            }
            Ask::CancelTimeout(timeout, _) => {
                self.timers.retain(|it, _| Some(*it) != timer(timeout))
            }
            Ask::CancelAllTimeouts(_) => self.timers.clear(),
            Ask::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                let polka = ConsensusMessage::Polka(context::our_polka(polka));
                self.book.insert(&polka, turn.now);
                turn.out.send(turn.peers.clone(), polka.into());
            }

            // Messages are logged as they are fed and published as they are signed, repair makes
            // up for the rest, and `run` reads the decision off the core's state.
            Ask::PublishConsensusMsg(..)
            | Ask::PublishLivenessMsg(..)
            | Ask::RepublishVote(..)
            | Ask::RepublishRoundCertificate(..)
            | Ask::RestreamProposal(..)
            | Ask::WalAppend(..)
            | Ask::CertVerifiedSyncValue(..)
            | Ask::CertRejectedSyncValue(..)
            | Ask::Decide(..)
            | Ask::Finalize(..) => {}
        }
        Ok(Resume::Continue)
    }

    fn extend_vote(&self, round: Round, value: ValueId, turn: &Turn) -> Result<Extension, Stop> {
        match self.signed.get(&(round, Step::Precommit)) {
            // What is pending may have changed since; the extension must not.
            Some(ConsensusMessage::Vote(before)) => {
                before.extension.clone().ok_or(Stop::Contradiction)
            }
            _ => {
                let unknown = || Stop::Broken(format!("{value} was never proposed"));
                let ids = turn.rules.extend_vote(self.book.value(value).ok_or_else(unknown)?);
                let (height, kind, validator) = (self.height, VoteKind::Precommit, self.signer.id);
                let vote = Vote { height, round, kind, validator, value: Some(value) };
                Ok(self.signer.extension(vote, ids.into()))
            }
        }
    }

    fn sign_vote(&mut self, vote: &CoreVote, turn: &mut Turn) -> Result<Signature, Stop> {
        let ballot = Ballot { vote: self.signer.sign(vote.vote), extension: vote.our_extension() };
        let signature = ballot.vote.signature;
        self.publish(vote.vote.step(), ConsensusMessage::Vote(ballot), turn).map(|()| signature)
    }

    fn sign_proposal(
        &mut self,
        CoreProposal { proposal, value }: &CoreProposal,
        turn: &mut Turn,
    ) -> Result<Signature, Stop> {
        if proposal.valid_round.is_some() {
            turn.out.note(Note::Reproposed);
        }
        let proposed = Proposed { proposal: self.signer.sign(*proposal), value: value.clone() };
        let signature = proposed.proposal.signature;
        self.publish(Step::Propose, ConsensusMessage::Proposal(proposed), turn).map(|()| signature)
    }

    /// The only way out for a signature. Ed25519 is deterministic, so a statement that is signed
    /// again gives the same message.
    fn publish(
        &mut self,
        step: Step,
        message: ConsensusMessage,
        turn: &mut Turn,
    ) -> Result<(), Stop> {
        match self.signed.get(&(message.round(), step)) {
            Some(before) if *before != message => return Err(Stop::Contradiction),
            Some(_) => {}
            None => {
                if step == Step::Precommit {
                    // Whoever attests a payload must be able to serve it after a power loss.
                    turn.out.push(Effect::Sync(Log::Payloads));
                }
                self.log(WalEvent::Signed(message.clone()), turn);
                turn.out.push(Effect::Sync(Log::Wal));
                self.signed.insert((message.round(), step), message.clone());
            }
        }
        self.book.insert(&message, turn.now);
        turn.out.send(turn.peers.clone(), message.into());
        Ok(())
    }
}
