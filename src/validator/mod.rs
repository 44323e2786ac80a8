//! A validator, as a state machine.
//!
//! This file routes inputs. [`heights`] moves from one height to the next, [`hearing`] takes a vote
//! from the wire to consensus, [`payloads`] takes a payload from the wire to its height,
//! [`assembling`] joins one that comes in stripes, [`offers`] helps along those that do not spread,
//! [`opening`] opens a height's sealed transactions for the finalizer, [`changes`] takes a change of
//! the validator set to its adoption, [`snapshots`] says what may be pruned, and [`state_sync`] gets
//! past what peers have pruned.

mod accusations;
mod admission;
mod assembling;
mod baseline;
mod catch_up;
mod changes;
mod context;
mod hearing;
mod heights;
mod mode;
mod offers;
mod opening;
mod payloads;
mod pool;
mod relaying;
mod reliable;
mod repair;
mod retrieval;
mod serving;
mod snapshots;
mod state_sync;
mod unverified;
mod waiting;

use std::{collections::BTreeMap, sync::Arc};

use self::{
    accusations::Accusations,
    admission::Admission,
    assembling::Assemblies,
    baseline::Tendermint,
    catch_up::CatchUp,
    changes::Candidate,
    context::InputContext,
    mode::{Amp, Mode},
    opening::OpeningQueue,
    pool::{Pool, State, WaitingPayload},
    relaying::Relaying,
    reliable::Reliable,
    repair::Repair,
    retrieval::Retrieval,
    serving::Serving,
    snapshots::Snapshots,
    state_sync::StateSync,
    unverified::UnverifiedVotes,
};
use crate::{
    algorithm::Algorithm,
    consensus::{Consensus, FutureMessages},
    crypto::{PayloadId, PublicKey, Signed},
    effect::{Archive, Effect, Effects, Note, Ordered, Record, Refusal, Time},
    epochs::Epochs,
    gossip::{Links, Message},
    sealing::OpeningResult,
    types::{
        Change, Decision, Evidence, Header, Height, NodeName, Payload, PayloadRecord, Protocol,
        Round, SnapshotBase, SnapshotId, Tuning, WalEntry, WalEvent,
    },
    verifier::Signer,
};

pub use self::waiting::{RoundFailure, RoundState, Wait};

#[derive(Clone, Debug)]
pub enum Input {
    Connected(NodeName),
    Disconnected(NodeName),
    Message(NodeName, Message),
    /// The answer to [`Job::Check`](crate::effect::Job::Check).
    Checked {
        payload: Payload,
        is_valid: bool,
    },
    /// The answer to [`Job::Open`](crate::effect::Job::Open).
    Opening(OpeningResult),
    /// The answer to [`Job::Finalize`](crate::effect::Job::Finalize).
    Finalized(Height),
    /// The answer to [`Job::Install`](crate::effect::Job::Install).
    Installed,
    /// The snapshot that followed a finalized height is durable.
    Snapshot(SnapshotId),
    /// The operator blocks a proposer, or lets it back in.
    Block {
        key: PublicKey,
        is_blocked: bool,
    },
    /// The operator opens a change that has passed [`Validator::check_change`].
    Change(Arc<Signed<Change>>),
    /// The deadline has come.
    Tick,
}

/// Where a validator stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The height that consensus is on, or has just decided.
    pub height: Height,
    pub round: Round,
    pub step: &'static str,
    pub decided: Height,
    pub pending: usize,
    pub syncing: bool,
    /// The height of its latest snapshot.
    pub snapshot: Option<Height>,
}

pub struct Validator {
    signer: Signer,
    tuning: Arc<Tuning>,
    algorithm: Algorithm,
    mode: Box<dyn Mode>,
    /// The height in progress, or the last one while it waits for late precommits.
    consensus: Option<Consensus>,
    /// The height before that, against which the next certificate is checked for equivocation.
    previous: Option<Consensus>,
    /// When the next height may begin.
    next_start: Time,
    /// When it may, if nothing comes to be ordered before then.
    next_idle_start: Time,
    /// It takes part in no height up to this one. After a wipe it has been through them already,
    /// and no longer knows all that it heard and signed there.
    silent_through: Height,
    /// WAL entries from before a restart, for heights that have not begun again.
    recovered: BTreeMap<Height, Vec<WalEvent>>,
    future_messages: FutureMessages,
    unverified: UnverifiedVotes,
    links: Links,
    next_summary: Time,
    repair: Repair,
    pool: Pool,
    admission: Admission,
    assemblies: Assemblies,
    relaying: Relaying,
    reliable: Reliable,
    retrieval: Retrieval,
    opening: OpeningQueue,
    catch_up: CatchUp,
    serving: Serving,
    accusations: Accusations,
    candidate: Option<Candidate>,
    snapshots: Snapshots,
    state_sync: StateSync,
    /// How far its wall clock is ahead of the time that it is given. Timers take no notice.
    clock_skew_ms: i64,
    /// Whether it begins heights at their usual pace even while nothing waits.
    stays_awake: bool,
    /// The last height handed to the finalizer, and the last that came back.
    finalizing: Height,
    finalized: Height,
}

impl Validator {
    /// A validator before its first height. To resume one, restore its snapshots, the decisions
    /// after them in order, and then its other logs, before the first input.
    pub fn new(name: NodeName, signer: Signer, tuning: Arc<Tuning>) -> Self {
        let algorithm = Algorithm::new(signer.verifier.clone());
        let first_epoch = algorithm.epochs().latest().clone();
        Self {
            algorithm,
            mode: match signer.genesis().protocol {
                Protocol::Amp => Box::new(Amp),
                Protocol::Tendermint => Box::new(Tendermint::new(signer.clone(), tuning.clone())),
            },
            consensus: None,
            previous: None,
            next_start: Time::ZERO,
            next_idle_start: Time::ZERO,
            silent_through: 0,
            recovered: BTreeMap::new(),
            future_messages: FutureMessages::default(),
            unverified: UnverifiedVotes::default(),
            links: Links::new(name, tuning.retry_timeout()),
            next_summary: Time::ZERO,
            repair: Repair::new(tuning.clone()),
            pool: Pool::default(),
            admission: Admission::new(signer.genesis().clone(), &tuning),
            assemblies: Assemblies::new(signer.genesis().clone(), tuning.clone()),
            relaying: Relaying::default(),
            reliable: Reliable::new(signer.clone(), tuning.clone(), first_epoch),
            retrieval: Retrieval::new(&tuning),
            opening: OpeningQueue::new(&tuning),
            catch_up: CatchUp::new(&tuning),
            serving: Serving::default(),
            accusations: Accusations::default(),
            candidate: None,
            snapshots: Snapshots::default(),
            state_sync: StateSync::new(signer.verifier.clone(), tuning.clone()),
            clock_skew_ms: 0,
            stays_awake: false,
            finalizing: 0,
            finalized: 0,
            signer,
            tuning,
        }
    }

    /// Goes on from `base`. `held` are all the snapshots that the validator has.
    pub fn restore_snapshot(&mut self, base: &SnapshotBase, held: &[SnapshotId]) {
        self.algorithm.resume(base);
        self.skip_finalizing(base.chain.height);
        held.iter().for_each(|id| self.snapshots.hold(*id));
        self.snapshots.note_vouched(self.algorithm.vouched());
    }

    /// Takes note of a snapshot that was made while decisions were restored.
    pub fn restore_taken(&mut self, id: SnapshotId) {
        self.snapshots.hold(id);
    }

    /// Returns what the decision orders. If that and every earlier height can be finalized from
    /// `archive`, the caller does so at once, and is given the height to do it with.
    pub fn restore_decision(
        &mut self,
        decision: &Decision,
        archive: &dyn Archive,
    ) -> (Vec<PayloadId>, Option<Ordered>) {
        let ids = self.algorithm.decided(decision);
        self.snapshots.note_vouched(self.algorithm.vouched());
        self.retrieval.require(decision, &ids, Time::ZERO, &mut self.pool, archive);
        self.queue_heights(&mut InputContext { now: Time::ZERO, archive, out: Effects::default() });
        let ready = self.opening.pop();
        if let Some(ordered) = &ready {
            (self.finalizing, self.finalized) = (ordered.height, ordered.height);
        }
        (ids, ready)
    }

    pub fn restore_payload(&mut self, record: &PayloadRecord, archive: &dyn Archive) {
        match record {
            PayloadRecord::Held(_) | PayloadRecord::Carried { pending_since: None, .. } => {}
            PayloadRecord::Pending { header, height } => {
                self.restore_pending(header, *height, archive);
            }
            PayloadRecord::Carried { payload, pending_since: Some(height) } => {
                self.restore_pending(&payload.header, *height, archive);
            }
            PayloadRecord::Aged { ids, .. } => {
                for id in ids.iter().filter(|id| self.algorithm.age(id)) {
                    self.pool.take(id);
                }
            }
        }
    }

    fn restore_pending(&mut self, header: &Header, height: Height, archive: &dyn Archive) {
        if self.algorithm.deliver(header.id(), archive) {
            let waiting = WaitingPayload::new(header, height, Time::ZERO);
            self.pool.set(header.id(), State::Pending(waiting));
        }
    }

    /// Keeps the validator out of the heights up to `height`, for which its record may not be whole.
    pub fn restore_silence(&mut self, height: Height) {
        self.silent_through = self.silent_through.max(height);
        self.recovered = self.recovered.split_off(&self.silent_through.saturating_add(1));
    }

    pub fn restore_wal(&mut self, WalEntry { height, event }: WalEntry) {
        // Format 1 cannot be wiped. If its decisions are lost, the WAL may be all that has them.
        if matches!(event, WalEvent::Signed(_)) && self.signer.genesis().format.has_epochs() {
            self.restore_silence(height.saturating_sub(1));
        }
        if height > self.algorithm.decided_height().max(self.silent_through) {
            self.recovered.entry(height).or_default().push(event);
        }
    }

    pub fn restore_evidence(&mut self, evidence: &Evidence) {
        self.accusations.admit(evidence);
    }

    pub fn handle(&mut self, input: Input, now: Time, archive: &dyn Archive) -> Vec<Effect> {
        let context = &mut InputContext { now, archive, out: Effects::default() };
        let decided: Height = self.algorithm.decided_height();
        self.recount_supports(context);
        self.admit_deferred(context);
        match input {
            Input::Connected(peer) => {
                // A new connection takes the place of any old one, with what was on its way.
                self.disconnect(peer, now);
                self.links.connect(peer, now);
                context.out.send(vec![peer], Message::Summary(self.summary(context)));
                self.offer_to_new_peer(peer, context);
                self.offer_change_to(peer, context);
            }
            Input::Disconnected(peer) => self.disconnect(peer, now),
            Input::Message(from, message) => {
                if self.links.hear(from, now)
                    && let Err(refusal) = self.receive(from, message, context)
                {
                    context.out.push(Effect::Refused(from, refusal));
                }
            }
            Input::Checked { payload, is_valid } => self.checked(payload, is_valid, context),
            Input::Opening(result) => self.receive_opening_result(result, context),
            Input::Finalized(height) => self.finalized = height,
            Input::Installed => self.installed(context),
            Input::Snapshot(id) => {
                self.snapshots.hold(id);
                context.out.note(Note::Snapshot);
            }
            Input::Block { key, is_blocked } => self.admission.block(key, is_blocked),
            Input::Change(change) => _ = self.receive_change(change, context),
            Input::Tick => self.tick(context),
        }
        self.advance(context);
        self.release(context);
        self.verify_decisive(context);
        self.pass_over_absent_assembler(now);
        if self.algorithm.decided_height() > decided && self.running().is_none() {
            self.prune(context);
        }
        self.finalize(context);
        self.fetch(context);
        self.fetch_snapshot(context);
        std::mem::take(&mut context.out.0)
    }

    fn disconnect(&mut self, peer: NodeName, now: Time) {
        self.links.disconnect(peer);
        self.state_sync.fetch.disconnect(peer);
        self.abandon_silent_peers(now);
    }

    /// Nothing waits for an answer from a peer that is not heard.
    fn abandon_silent_peers(&mut self, now: Time) {
        let is_gone = |peer: NodeName| !self.links.hears(peer, now);
        self.retrieval.abandon(is_gone, &mut self.pool);
        self.catch_up.abandon(is_gone);
        self.opening.abandon(is_gone);
        self.repair.abandon(is_gone);
    }

    fn receive(
        &mut self,
        from: NodeName,
        message: Message,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if !message.is_within_limits() {
            return Err(Refusal::TooLarge);
        }
        match message {
            Message::Summary(summary) => self.receive_summary(from, &summary, context),
            Message::Payload(payload) => self.receive_payload(from, payload, context),
            Message::Stripe(stripe) => self.receive_stripe(from, stripe, context),
            Message::Offer(ids) => self.receive_offer(from, ids, context),
            Message::Follow { epoch, .. } if epoch < self.epochs().latest().number => {
                self.serving.epochs_after(epoch, from, self.algorithm.epochs(), context)
            }
            Message::CatchUp(height) | Message::Follow { from: height, .. } => {
                self.serving.decisions(from, height, self.algorithm.decided_height(), context)
            }
            Message::WantSnapshot(epoch) => self.serve_snapshot(from, epoch, context),
            Message::WantChunk(snapshot, index) => {
                self.serve_chunk(from, (snapshot, index), context)
            }
            Message::Want(ids) => self.serving.payloads(from, &ids, &mut self.pool, context),
            Message::Withheld(_) => Err(Refusal::Malformed),
            Message::WantStripes(_) if !self.signer.genesis().format.has_stripes() => {
                Err(Refusal::Malformed)
            }
            _ if !from.is_validator() => Err(Refusal::Malformed),
            Message::Consensus(message) => self.receive_consensus(from, message, context),
            Message::WantStripes(lack) => {
                self.serving.stripes(from, &lack, &mut self.pool, context)
            }
            Message::Shares(shares) => self.receive_shares(from, shares, context),
            Message::WantShares(batch) => self.serve_shares(from, batch, context),
            Message::HeldShares(all) => self.receive_held_shares(from, all, context),
            Message::Decisions(decisions) => self.receive_decisions(from, decisions, context),
            Message::Epochs(proofs) => self.receive_epochs(from, proofs, context),
            Message::Snapshot(offer) => self.receive_snapshot(from, *offer),
            Message::Chunk(chunk) => self.receive_chunk(from, chunk, context),
            Message::Support(support) => self.receive_support(from, support, context),
            Message::Change(change) => self.receive_change(change, context),
            Message::Part(part) => {
                self.mode.receive_part(from, &part, &self.algorithm, &self.links, context)?;
                self.receive_payload(from, part.payload, context)
            }
            Message::Evidence(evidence) => {
                if self.accusations.has_room_for(&evidence) {
                    let epochs = self.algorithm.epochs();
                    let verify = || self.signer.verifier.evidence(&evidence, epochs);
                    self.accusations.judge(from, &evidence, verify)?;
                    self.accuse(*evidence, context);
                }
                Ok(())
            }
        }
    }

    /// Keeps verified evidence, and tells the other validators once.
    fn accuse(&mut self, evidence: Evidence, context: &mut InputContext) {
        if self.accusations.admit(&evidence) {
            context.out.append(Record::Evidence(evidence.clone()));
            context.out.send(self.links.validators(), Message::Evidence(Box::new(evidence)));
        }
    }

    fn tick(&mut self, context: &mut InputContext) {
        // A timeout may end the round, and a summary should list all that has come.
        let next_summary: Time = self.next_summary;
        let due = self.running().map(|it| it.deadline().unwrap_or(next_summary).min(next_summary));
        if due.is_some_and(|due| due <= context.now) {
            self.verify_waiting(None, context);
        }
        self.drive(context, |consensus, context| consensus.tick(context));
        self.assemblies.complain(context);
        if self.next_summary <= context.now {
            self.next_summary = context.now + self.tuning.repair_interval;
            context.out.send(self.links.all(), Message::Summary(self.summary(context)));
            self.serving.renew();
            self.relaying.forgive(self.tuning.longest_wait(), context.now);
            self.abandon_silent_peers(context.now);
            self.repair_payloads(context);
            self.offer_change(context);
        }
    }

    /// When the host must give [`Input::Tick`], unless another input comes first.
    pub fn deadline(&self) -> Time {
        let consensus = match self.running() {
            Some(consensus) => consensus.deadline(),
            None => self.may_begin_height().then(|| self.start_time()),
        };
        let others = [
            consensus,
            self.mode.deadline(),
            self.assemblies.deadline(),
            self.retrieval.deadline(),
            self.catch_up.deadline(),
            self.opening.deadline(),
        ];
        others.into_iter().flatten().fold(self.next_summary, Time::min)
    }

    pub fn progress(&self) -> Progress {
        let decided = self.algorithm.decided_height();
        let (height, round, step) = match &self.consensus {
            Some(consensus) => (consensus.height(), consensus.round(), consensus.step()),
            None => (decided, 0, "commit"),
        };
        let syncing = self.catch_up.is_far_behind() || self.state_sync.fetch.progress().is_some();
        let (pending, snapshot) =
            (self.algorithm.pending().len(), self.snapshots.latest().map(|it| it.height));
        Progress { height, round, step, decided, pending, syncing, snapshot }
    }

    pub fn epochs(&self) -> &Epochs {
        self.algorithm.epochs()
    }

    pub fn set_clock_skew(&mut self, skew_ms: i64) {
        self.clock_skew_ms = skew_ms;
    }

    pub fn set_awake(&mut self, stays_awake: bool) {
        self.stays_awake = stays_awake;
    }

    pub fn is_pending(&self, id: &PayloadId) -> bool {
        self.algorithm.pending().contains(id)
    }

    pub fn blocked(&self) -> Vec<PublicKey> {
        self.admission.blocked()
    }
}

#[cfg(test)]
mod tests;
