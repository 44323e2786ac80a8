//! One height of Tendermint, run by Malachite's core.
//!
//! Two things hold here. Every input is logged before the core sees it, and every signature is
//! logged and synced before it is sent. And the validator never signs two messages for one step:
//! after a restart it sends what it signed before, or, if replay leads elsewhere, nothing.

mod core_types;
mod future;
mod host;
mod messages;

use std::{collections::BTreeMap, sync::Arc};

pub use future::FutureMessages;
use malachite_consensus::{Input, Params, ProposedValue, State};
use malachite_types::{self as core, Validity, ValueOrigin, VoteExtensionPolicy};
pub use messages::HeightMessages;

use self::core_types::{CoreContext, Members};
use crate::{
    crypto::{PayloadId, ValueId},
    effect::{Effects, Note, Record, Time},
    epochs::Epoch,
    types::{
        ConsensusMessage, Decision, Height, NodeName, Report, Round, Step, Tuning, Value, VoteKind,
        WalEntry, WalEvent,
    },
    verifier::Signer,
};

/// What the layer above Tendermint contributes to a height.
pub trait Rules {
    fn get_value(&self) -> Value;
    fn is_valid(&self, value: &Value) -> bool;
    fn extend_vote(&self, value: &Value) -> Vec<PayloadId>;
    /// What the extension says besides, if the chain's format has it say more.
    fn report(&self, value: &Value) -> Option<Report>;
}

/// What consensus is given while it handles one input.
pub struct ConsensusContext<'a> {
    pub rules: &'a dyn Rules,
    pub now: Time,
    /// The validators to publish to.
    pub peers: Vec<NodeName>,
    pub out: &'a mut Effects,
}

pub struct Consensus {
    signer: Signer,
    tuning: Arc<Tuning>,
    epoch: Arc<Epoch>,
    height: Height,
    round: Round,
    /// `None` once the height is decided, or if the validator sits it out.
    core: Option<Box<State<CoreContext>>>,
    messages: HeightMessages,
    /// What this validator signed at this height, in this incarnation or an earlier one.
    signed: BTreeMap<(Round, Step), ConsensusMessage>,
    timers: BTreeMap<(Round, Step), Time>,
    decided: Option<(Round, Value)>,
}

impl Consensus {
    /// Begins `height`, or resumes it if the WAL has `events` for it. A validator that is not in
    /// the epoch's set follows the others' votes, and signs nothing.
    pub fn start(
        signer: Signer,
        tuning: Arc<Tuning>,
        (epoch, height): (Arc<Epoch>, Height),
        events: Vec<WalEvent>,
        context: &mut ConsensusContext,
    ) -> Self {
        let members = Members::of(&epoch.validators);
        let params = Params {
            address: signer.id,
            threshold_params: core::ThresholdParams::default(),
            // With `ProposalOnly` the core takes every value to be valid.
            value_payload: core::ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let at = core_types::Height(height);
        // The core is given no input for a later height, so it needs no room to queue any.
        let core = State::new(CoreContext(epoch.clone()), at, members.clone(), params, 1, 1);
        let signed = events.iter().filter_map(|event| match event {
            WalEvent::Signed(it) => Some(((it.round(), it.author()?.1), it.clone())),
            _ => None,
        });
        let (messages, signed, timers) =
            (HeightMessages::default(), signed.collect(), BTreeMap::new());
        let mut this = Self {
            signer,
            tuning,
            epoch,
            height,
            round: 0,
            core: Some(Box::new(core)),
            messages,
            signed,
            timers,
            decided: None,
        };
        this.run(
            Input::StartHeight(at, members, false, None, VoteExtensionPolicy::Required),
            context,
        );
        if !events.is_empty() {
            this.replay(events, context);
        }
        this
    }

    fn replay(&mut self, events: Vec<WalEvent>, context: &mut ConsensusContext) {
        context.out.note(Note::Replayed);
        for event in events {
            match event {
                WalEvent::Heard(message) => {
                    self.messages.insert(&message, context.now);
                    self.feed(&message, context);
                }
                WalEvent::TimedOut(round, step) => self.time_out(round, step, context),
                WalEvent::Signed(_) => {}
            }
        }
        // A message that replay did not lead back to may stand for a lock that the core lacks.
        let signed: Vec<ConsensusMessage> = self.signed.values().cloned().collect();
        for message in signed {
            if self.messages.insert(&message, context.now) {
                self.go_passive(context);
            }
        }
    }

    fn go_passive(&mut self, context: &mut ConsensusContext) {
        self.core = None;
        self.timers.clear();
        context.out.note(Note::Passive);
    }

    /// Takes an authentic message of this height. Returns whether it was new.
    pub fn hear(&mut self, message: &ConsensusMessage, context: &mut ConsensusContext) -> bool {
        let is_new = self.messages.insert(message, context.now);
        if is_new && self.core.is_some() {
            self.log(WalEvent::Heard(message.clone()), context);
            self.feed(message, context);
        }
        is_new
    }

    fn feed(&mut self, message: &ConsensusMessage, context: &mut ConsensusContext) {
        match message {
            ConsensusMessage::Vote(ballot) => {
                self.run(Input::Vote(core_types::core_vote(ballot)), context)
            }
            ConsensusMessage::Polka(polka) => {
                self.run(Input::PolkaCertificate(core_types::core_polka(polka)), context);
            }
            ConsensusMessage::Proposal(proposed) => {
                let proposal = core_types::core_proposal(proposed);
                let value = ProposedValue {
                    height: core_types::Height(self.height),
                    round: core::Round::new(proposed.proposal.round),
                    valid_round: core::Proposal::pol_round(&proposal.message),
                    proposer: proposed.proposal.assembler,
                    value: proposed.value.clone(),
                    validity: Validity::from_bool(context.rules.is_valid(&proposed.value)),
                };
                self.run(Input::Proposal(proposal), context);
                self.run(Input::ProposedValue(value, ValueOrigin::Consensus), context);
            }
        }
    }

    /// Makes this round's wait for a proposal end now, and so its wait for more precommits, if a
    /// quorum has precommitted nil and no value can be decided in it.
    pub fn cut_round_short(&mut self, now: Time) {
        let nil_voters = self.messages.nil_voters(self.round, VoteKind::Precommit);
        let is_lost = self.epoch.validators.is_quorum(nil_voters);
        for step in [Step::Propose].into_iter().chain(is_lost.then_some(Step::Precommit)) {
            self.timers.entry((self.round, step)).and_modify(|due| *due = now.min(*due));
        }
    }

    /// Fires the timeouts that are due.
    pub fn tick(&mut self, context: &mut ConsensusContext) {
        while let Some((&(round, step), _)) = self.timers.iter().find(|(_, at)| **at <= context.now)
        {
            self.log(WalEvent::TimedOut(round, step), context);
            self.time_out(round, step, context);
        }
    }

    fn time_out(&mut self, round: Round, step: Step, context: &mut ConsensusContext) {
        self.timers.remove(&(round, step));
        let timeout = match step {
            Step::Propose => core::Timeout::propose,
            Step::Prevote => core::Timeout::prevote,
            Step::Precommit => core::Timeout::precommit,
        };
        self.run(Input::TimeoutElapsed(timeout(core::Round::new(round))), context);
    }

    fn log(&self, event: WalEvent, context: &mut ConsensusContext) {
        context.out.append(Record::Wal(WalEntry { height: self.height, event }));
    }

    /// The decision, with every precommit for it that has come so far.
    pub fn decision(&self) -> Option<Decision> {
        let (round, value) = self.decided.clone()?;
        Some(Decision { commit: self.messages.commit(self.height, round, value.id()), value })
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.values().min().copied()
    }

    pub fn height(&self) -> Height {
        self.height
    }

    pub fn round(&self) -> Round {
        self.round
    }

    /// The step whose messages the core waits for, unless it has decided or sits the height out.
    pub fn awaited_step(&self) -> Option<Step> {
        Some(match &self.core.as_ref()?.driver {
            driver if driver.step_is_propose() => Step::Propose,
            driver if driver.step_is_prevote() => Step::Prevote,
            _ => Step::Precommit,
        })
    }

    pub fn step(&self) -> &'static str {
        match self.awaited_step() {
            Some(step) => step.into(),
            None if self.decided.is_some() => "commit",
            None => "passive",
        }
    }

    /// The round in which the validator locked, and the value, while the height is undecided.
    pub fn locked(&self) -> Option<(Round, ValueId)> {
        let lock = self.core.as_ref()?.driver.round_state().locked.as_ref()?;
        Some((core_types::number(lock.round), lock.value.id()))
    }

    pub fn messages(&self) -> &HeightMessages {
        &self.messages
    }
}
