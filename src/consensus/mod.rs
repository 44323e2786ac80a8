//! One height of Tendermint, run by Malachite's core.
//!
//! Two things hold here. Every input is logged before the core sees it, and every signature is
//! logged and synced before it is sent. And the validator never signs two messages for one step:
//! after a restart it sends what it signed before, or, if replay leads elsewhere, nothing.

mod book;
mod context;
mod future;
mod host;

use std::{collections::BTreeMap, sync::Arc};

pub use book::Book;
pub use future::Future;
use malachite_consensus::{Input, Params, ProposedValue, State};
use malachite_types::{self as core, Validity, ValueOrigin, VoteExtensionPolicy};

use self::context::{Context, Members};
use crate::{
    crypto::PayloadId,
    effect::{Effects, Note, Record, Time},
    types::{
        ConsensusMessage, Decision, Height, NodeName, Round, Step, Tuning, Value, WalEntry,
        WalEvent,
    },
    verifier::Signer,
};

/// What the layer above Tendermint contributes to a height.
pub trait Rules {
    fn get_value(&self) -> Value;
    fn is_valid(&self, value: &Value) -> bool;
    fn extend_vote(&self, value: &Value) -> Vec<PayloadId>;
}

/// The surroundings of one call.
pub struct Turn<'a> {
    pub rules: &'a dyn Rules,
    pub now: Time,
    /// The validators to publish to.
    pub peers: Vec<NodeName>,
    pub out: &'a mut Effects,
}

pub struct Consensus {
    signer: Signer,
    tuning: Arc<Tuning>,
    height: Height,
    round: Round,
    /// `None` once the height is decided, or if the validator sits it out.
    core: Option<Box<State<Context>>>,
    book: Book,
    /// What this validator signed at this height, in this life or an earlier one.
    signed: BTreeMap<(Round, Step), ConsensusMessage>,
    timers: BTreeMap<(Round, Step), Time>,
    decided: Option<(Round, Value)>,
}

impl Consensus {
    /// Begins `height`, or resumes it if the WAL has `events` for it.
    pub fn start(
        signer: Signer,
        tuning: Arc<Tuning>,
        height: Height,
        events: Vec<WalEvent>,
        turn: &mut Turn,
    ) -> Self {
        let genesis = signer.genesis().clone();
        let members = Members::at(&genesis, height);
        let params = Params {
            address: signer.id,
            threshold_params: core::ThresholdParams::default(),
            // With `ProposalOnly` the core takes every value to be valid.
            value_payload: core::ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let at = context::Height(height);
        // The core is given no input for a later height, so it needs no room to queue any.
        let core = Some(Box::new(State::new(Context(genesis), at, members.clone(), params, 1, 1)));
        let signed = events.iter().filter_map(|event| match event {
            WalEvent::Signed(it) => Some(((it.round(), it.author()?.1), it.clone())),
            _ => None,
        });
        let (book, signed, timers) = (Book::default(), signed.collect(), BTreeMap::new());
        let mut this =
            Self { signer, tuning, height, round: 0, core, book, signed, timers, decided: None };
        this.run(Input::StartHeight(at, members, false, None, VoteExtensionPolicy::Required), turn);
        if !events.is_empty() {
            this.replay(events, turn);
        }
        this
    }

    fn replay(&mut self, events: Vec<WalEvent>, turn: &mut Turn) {
        turn.out.note(Note::Replayed);
        for event in events {
            match event {
                WalEvent::Heard(message) => {
                    self.book.insert(&message, turn.now);
                    self.feed(&message, turn);
                }
                WalEvent::TimedOut(round, step) => self.time_out(round, step, turn),
                WalEvent::Signed(_) => {}
            }
        }
        // A message that replay did not lead back to may stand for a lock that the core lacks.
        let signed: Vec<ConsensusMessage> = self.signed.values().cloned().collect();
        for message in signed {
            if self.book.insert(&message, turn.now) {
                self.sit_out(turn);
            }
        }
    }

    fn sit_out(&mut self, turn: &mut Turn) {
        self.core = None;
        self.timers.clear();
        turn.out.note(Note::Passive);
    }

    /// Takes an authentic message of this height. Returns whether it was new.
    pub fn hear(&mut self, message: &ConsensusMessage, turn: &mut Turn) -> bool {
        let is_new = self.book.insert(message, turn.now);
        if is_new && self.core.is_some() {
            self.log(WalEvent::Heard(message.clone()), turn);
            self.feed(message, turn);
        }
        is_new
    }

    fn feed(&mut self, message: &ConsensusMessage, turn: &mut Turn) {
        match message {
            ConsensusMessage::Vote(ballot) => {
                self.run(Input::Vote(context::core_vote(ballot)), turn)
            }
            ConsensusMessage::Polka(polka) => {
                self.run(Input::PolkaCertificate(context::core_polka(polka)), turn);
            }
            ConsensusMessage::Proposal(proposed) => {
                let proposal = context::core_proposal(proposed);
                let value = ProposedValue {
                    height: context::Height(self.height),
                    round: core::Round::new(proposed.proposal.round),
                    valid_round: core::Proposal::pol_round(&proposal.message),
                    proposer: proposed.proposal.assembler,
                    value: proposed.value.clone(),
                    validity: Validity::from_bool(turn.rules.is_valid(&proposed.value)),
                };
                self.run(Input::Proposal(proposal), turn);
                self.run(Input::ProposedValue(value, ValueOrigin::Consensus), turn);
            }
        }
    }

    /// Makes this round's wait for a proposal end now, and so its wait for more precommits, if a
    /// quorum has precommitted nil and no value can be decided in it.
    pub fn cut_round_short(&mut self, now: Time) {
        let validators = self.signer.genesis().validators_at(self.height);
        let is_lost = validators.is_quorum(self.book.nil_precommits(self.round));
        for step in [Step::Propose].into_iter().chain(is_lost.then_some(Step::Precommit)) {
            self.timers.entry((self.round, step)).and_modify(|due| *due = now.min(*due));
        }
    }

    /// Fires the timeouts that are due.
    pub fn tick(&mut self, turn: &mut Turn) {
        while let Some((&(round, step), _)) = self.timers.iter().find(|(_, at)| **at <= turn.now) {
            self.log(WalEvent::TimedOut(round, step), turn);
            self.time_out(round, step, turn);
        }
    }

    fn time_out(&mut self, round: Round, step: Step, turn: &mut Turn) {
        self.timers.remove(&(round, step));
        let timeout = match step {
            Step::Propose => core::Timeout::propose,
            Step::Prevote => core::Timeout::prevote,
            Step::Precommit => core::Timeout::precommit,
        };
        self.run(Input::TimeoutElapsed(timeout(core::Round::new(round))), turn);
    }

    fn log(&self, event: WalEvent, turn: &mut Turn) {
        turn.out.append(Record::Wal(WalEntry { height: self.height, event }));
    }

    /// The decision, with every precommit for it that has come so far.
    pub fn decision(&self) -> Option<Decision> {
        let (round, value) = self.decided.clone()?;
        Some(Decision { commit: self.book.commit(self.height, round, value.id()), value })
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

    pub fn step(&self) -> &'static str {
        match &self.core {
            Some(core) if core.driver.step_is_propose() => "propose",
            Some(core) if core.driver.step_is_prevote() => "prevote",
            Some(_) => "precommit",
            None if self.decided.is_some() => "commit",
            None => "passive",
        }
    }

    pub fn book(&self) -> &Book {
        &self.book
    }
}
