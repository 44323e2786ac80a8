//! How a validator goes from one height to the next, by consensus or by catching up.

use super::{Validator, changes::Reporter, context::InputContext, mode::ModeRules};
use crate::{
    consensus::{Consensus, ConsensusContext},
    effect::{Effect, Log, Note, Record, Refusal, Time},
    gossip::{Kept, Message, Summary},
    limits,
    types::{Certificate, Decision, Height, NodeName, NodeSet, VoteKind},
};

impl Validator {
    /// The height in progress, unless it is decided.
    pub(super) fn running(&self) -> Option<&Consensus> {
        self.consensus.as_ref().filter(|it| it.height() > self.algorithm.decided_height())
    }

    pub(super) fn has_room_to_decide(&self) -> bool {
        self.algorithm.decided_height() - self.finalized < limits::BACKLOG_HEIGHTS
    }

    pub(super) fn may_begin_height(&self) -> bool {
        self.has_room_to_decide() && self.algorithm.decided_height() >= self.silent_through
    }

    /// When the next height may begin. One validator that begins it wakes the others.
    pub(super) fn start_time(&self) -> Time {
        let is_attested = |it: &Certificate| it.votes.iter().any(|it| !it.extension.ids.is_empty());
        let is_idle = self.next_idle_start > self.next_start
            && !self.stays_awake
            && self.pool.waiting().next().is_none()
            && !self.algorithm.last_commit().is_some_and(is_attested)
            && self.candidate.is_none()
            && !self.epochs().is_change_open()
            && self.future_messages.signers() == NodeSet::default();
        if is_idle { self.next_idle_start } else { self.next_start }
    }

    /// Gives `act` the current height's consensus, if any, and what that needs of the validator.
    fn with_consensus<T>(
        &mut self,
        context: &mut InputContext,
        act: impl FnOnce(&mut Option<Consensus>, &mut ConsensusContext) -> T,
    ) -> T {
        let peers = self.links.validators();
        let clock = (context.now, self.clock_skew_ms);
        let vouched: Height = self.algorithm.vouched().map_or(0, |it| it.id.height);
        let snapshot = self.snapshots.latest().filter(|it| it.height > vouched);
        let reporter = Reporter::new(clock, self.finalized, self.candidate.as_ref(), snapshot);
        let rules = &ModeRules {
            mode: &*self.mode,
            algorithm: &self.algorithm,
            pool: &self.pool,
            archive: context.archive,
            reporter: self.signer.genesis().format.has_epochs().then_some(reporter),
        };
        let mut consensus_context =
            ConsensusContext { rules, now: context.now, peers, out: &mut context.out };
        act(&mut self.consensus, &mut consensus_context)
    }

    /// Lets the current height act, and follows up if that decides it.
    pub(super) fn drive<T: Default>(
        &mut self,
        context: &mut InputContext,
        act: impl FnOnce(&mut Consensus, &mut ConsensusContext) -> T,
    ) -> T {
        let result = self.with_consensus(context, |consensus, context| {
            consensus.as_mut().map_or_else(T::default, |consensus| act(consensus, context))
        });
        if let Some(decision) = self.running().and_then(Consensus::decision) {
            let (height, round) = (decision.height(), decision.commit.round);
            if self.epochs().at(height).assembler(height, round) == self.signer.id {
                context.out.note(Note::Assembled);
            }
            self.decide(decision, context);
        }
        result
    }

    fn decide(&mut self, decision: Decision, context: &mut InputContext) {
        let epoch = self.epochs().latest().number;
        let ids = self.algorithm.decided(&decision);
        if self.epochs().latest().number > epoch
            && self.signer.genesis().snapshot_interval.is_some()
        {
            context.out.append(Record::Adoption(decision.clone()));
        }
        self.drop_outdated_change();
        // A payload that was just ordered may be on its way from the proposer; an old one is not.
        let grace = if self.consensus.is_some() { self.tuning.repair_interval } else { Time::ZERO };
        self.retrieval.require(
            &decision,
            &ids,
            context.now + grace,
            &mut self.pool,
            context.archive,
        );
        self.prune_payloads(&ids, context);
        self.serving.announce(&decision, context);
        context.out.append(Record::Decision(decision, ids));
        self.mark(context);
    }

    /// Begins the next height, if it is time to.
    pub(super) fn advance(&mut self, context: &mut InputContext) {
        // The archive does not hold a decision until the host has performed this input's effects.
        let is_decision =
            |it: &Effect| matches!(it, Effect::Append(Record::Decision(..) | Record::Mark { .. }));
        let has_just_decided = || context.out.0.iter().any(is_decision);
        if self.running().is_some() || !self.may_begin_height() {
            return;
        }
        let height = self.algorithm.decided_height() + 1;
        let epoch = self.epochs().at(height).clone();
        if epoch.validators.has_correct(self.future_messages.signers()) {
            self.next_start = self.next_start.min(context.now);
        }
        if context.now < self.start_time() || has_just_decided() {
            return;
        }
        // Its peers would refuse its votes while it counted them itself.
        if epoch.validators.get(self.signer.id).is_some_and(|it| it.key != self.signer.public_key())
        {
            let (number, id) = (epoch.number, self.signer.id);
            let cause = format!("epoch {number} gives {id} another key than the one in its home");
            return context.out.push(Effect::Fail(cause));
        }
        self.verify_waiting(Some(VoteKind::Precommit), context);
        self.unverified.clear();
        self.previous = self.consensus.take();
        if let Some(decision) = self.previous.as_ref().and_then(Consensus::decision) {
            self.algorithm.enlarge_commit(decision.commit);
        }
        // The WAL may forget a height only once its decision is durable.
        context.out.push(Effect::Sync(Log::Decisions));
        self.next_start = context.now + self.tuning.block_time;
        self.next_idle_start = context.now + self.tuning.longest_block_time();
        self.recovered = self.recovered.split_off(&height);
        let events = self.recovered.remove(&height).unwrap_or_default();
        let (signer, tuning) = (self.signer.clone(), self.tuning.clone());
        self.with_consensus(context, |consensus, context| {
            *consensus = Some(Consensus::start(signer, tuning, (epoch, height), events, context));
        });
        self.drive(context, |_, _| {});
        self.receive_kept(height, context);
    }

    /// Spares a round its timeouts if its assembler is plainly not there: nobody near hears it, and
    /// it cast no vote in the round before. A timeout may fire at any time without harm to safety.
    /// From round n on every timeout runs in full, so a wrong guess cannot cost liveness either.
    pub(super) fn pass_over_absent_assembler(&mut self, now: Time) {
        let Some(consensus) = self.running() else { return };
        let (height, round) = (consensus.height(), consensus.round());
        let epoch = self.algorithm.epochs().at(height);
        let assembler = epoch.assembler(height, round);
        if assembler == self.signer.id || self.links.reaches(assembler.into(), now) {
            return;
        }
        let may_be_there = match round.checked_sub(1) {
            Some(before) => consensus.messages().has_voted(assembler, before),
            None => self.previous.as_ref().is_none_or(|it| it.messages().has_voted(assembler, 0)),
        };
        if !may_be_there
            && (round as usize) < epoch.validators.members.len()
            && let Some(consensus) = &mut self.consensus
        {
            consensus.cut_round_short(now);
        }
    }

    pub(super) fn summary(&self, context: &InputContext) -> Summary {
        let mut summary = self.links.summary(self.algorithm.decided_height(), context.now);
        let kept = |_| Kept { oldest: context.archive.oldest(), finalized: self.finalized };
        summary.kept = self.signer.genesis().snapshot_interval.map(kept);
        if let Some(consensus) = self.running() {
            summary.round = Some(consensus.round());
            summary.rounds = consensus.messages().summarize(consensus.round());
        }
        summary
    }

    pub(super) fn receive_summary(
        &mut self,
        from: NodeName,
        summary: &Summary,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        self.links.learn(from, summary);
        let is_at_same_height =
            from.is_validator() && summary.decided == self.algorithm.decided_height();
        let Some(consensus) = self.running().filter(|_| is_at_same_height) else { return Ok(()) };
        let cutoff = context.now.saturating_sub(self.tuning.repair_interval / 2);
        let cutoff = cutoff.max(self.links.connected_at(from));
        let (height, lacking) = (consensus.height(), consensus.messages().lacking(summary, cutoff));
        for message in self.repair.due(from, height, lacking, context.now) {
            self.serving.spend(from, message.weight())?;
            context.out.note(Note::Repaired);
            context.out.send(vec![from], message.into());
        }
        Ok(())
    }

    pub(super) fn receive_decisions(
        &mut self,
        from: NodeName,
        decisions: Vec<Decision>,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if !self.has_room_to_decide() {
            return Ok(());
        }
        let (first, decided) =
            (decisions.first().map(Decision::height), self.algorithm.decided_height());
        let mut news = decisions.into_iter().skip_while(|decision| decision.height() <= decided);
        match (first, news.try_for_each(|decision| self.adopt(decision, context))) {
            (Some(first), Ok(())) => {
                self.catch_up.answered(from, first, context.now);
                Ok(())
            }
            _ => {
                self.catch_up.answered_wrongly(from, context.now);
                Err(Refusal::InvalidDecision)
            }
        }
    }

    /// Decides the next height on a peer's proof. The extensions are verified too, because this
    /// validator may assemble the height after.
    fn adopt(&mut self, decision: Decision, context: &mut InputContext) -> Result<(), Refusal> {
        if decision.height() != self.algorithm.decided_height() + 1 {
            return Err(Refusal::WrongHeight);
        }
        if decision.commit.value != decision.value.id() {
            return Err(Refusal::WrongValue);
        }
        self.mode.follows_last(&decision.value, &self.algorithm)?;
        self.signer.verifier.certificate(&decision.commit, self.epochs())?;
        self.leave_height(decision.height(), context.now);
        context.out.note(Note::Synced);
        self.decide(decision, context);
        Ok(())
    }

    /// Gives up the height in progress, since peers have proved all up to `decided`.
    pub(super) fn leave_height(&mut self, decided: Height, now: Time) {
        (self.consensus, self.previous, self.next_start) = (None, None, now);
        self.next_idle_start = now + self.tuning.idle_block_time.unwrap_or_default();
        self.future_messages.take(decided);
        self.unverified.clear();
    }

    /// Asks peers for the decisions and the payloads that are missing here.
    pub(super) fn fetch(&mut self, context: &mut InputContext) {
        let (decided, has_room) = (self.algorithm.decided_height(), self.has_room_to_decide());
        if let Some(peer) = self.catch_up.poll(decided, has_room, &self.links, context.now) {
            context.out.send(vec![peer], Message::CatchUp(Some(decided + 1)));
        }
        let overdue = self.mode.take_overdue().into_iter();
        for (id, holder) in overdue.filter(|(id, _)| !context.out.stores(id)).collect::<Vec<_>>() {
            self.retrieval.offered(id, holder, &mut self.pool);
        }
        self.retrieval.poll(&mut self.pool, &self.links, |id| self.assemblies.lack(id), context);
    }
}
