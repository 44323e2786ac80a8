//! How a block gets from its assembler to the other validators.
//!
//! A proposal is released only when all its parts are stored, valid and durable. As in Tendermint,
//! a copy in the mempool does not stand in for a part. Only when parts have stopped coming does a
//! validator make do with its mempool, and ask for the rest.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    crypto::{PayloadId, ValueId},
    effect::{Effect, Log, Note, Record, Refusal, Time},
    epochs::Epochs,
    gossip::{Links, Message, Part},
    limits,
    types::{ConsensusMessage, Height, NodeName, Proposed, Round, Tuning, ValidatorId, WalEvent},
    validator::context::InputContext,
    verifier::Signer,
};

pub struct Parts {
    signer: Signer,
    tuning: Arc<Tuning>,
    heights: BTreeMap<Height, Progress>,
    /// Parts that are to be asked for, each with a peer that should hold it.
    pub overdue: Vec<(PayloadId, NodeName)>,
    /// When to look again, if no input comes first.
    deadline: Option<Time>,
}

#[derive(Default)]
struct Progress {
    arrived: BTreeSet<PayloadId>,
    /// How many of those each peer brought.
    brought: BTreeMap<NodeName, usize>,
    waiting: BTreeMap<(Round, ValueId), Waiting>,
    /// The last round in which we proposed, and those of our parts that have not gone out yet.
    proposed: Option<Round>,
    unsent: Vec<PayloadId>,
}

struct Waiting {
    from: NodeName,
    /// Every peer that has sent the proposal. A correct one holds all its parts.
    holders: BTreeSet<NodeName>,
    proposed: Proposed,
    /// The parts that have not come, or are not stored yet.
    missing: Vec<PayloadId>,
    /// When to give up on the parts, or to ask again.
    due: Time,
    has_given_up: bool,
}

impl Parts {
    pub fn new(signer: Signer, tuning: Arc<Tuning>) -> Self {
        Self { signer, tuning, heights: BTreeMap::new(), overdue: Vec::new(), deadline: None }
    }

    pub fn await_block(&mut self, from: NodeName, proposed: &Proposed, now: Time) {
        let (height, round) = (proposed.proposal.height, proposed.proposal.round);
        let waiting = &mut self.heights.entry(height).or_default().waiting;
        // As in consensus, at most two proposals are kept from an assembler that equivocates.
        if waiting.keys().filter(|(other, _)| *other == round).count() < 2 {
            waiting.entry((round, proposed.value.id())).or_insert_with(|| Waiting {
                from,
                holders: BTreeSet::new(),
                proposed: proposed.clone(),
                missing: proposed.value.parts().to_vec(),
                due: now + self.tuning.repair_interval,
                has_given_up: false,
            });
        }
        waiting.entry((round, proposed.value.id())).and_modify(|it| _ = it.holders.insert(from));
    }

    pub fn awaits(&self, id: &PayloadId) -> bool {
        let mut waiting = self.heights.values().flat_map(|progress| progress.waiting.values());
        waiting.any(|it| it.missing.contains(id))
    }

    pub fn missing(&self, height: Height, round: Round) -> Option<usize> {
        let mut waiting = self.heights.get(&height)?.waiting.iter();
        waiting.find(|((other, _), _)| *other == round).map(|(_, it)| it.missing.len())
    }

    pub fn receive(
        &mut self,
        from: NodeName,
        part: &Part,
        decided: Height,
        links: &Links,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        if part.height > decided + limits::PART_HEIGHTS {
            return Err(Refusal::TooFarAhead);
        }
        // Others may still need a part of the height that we have just decided.
        if part.height < decided {
            return Ok(());
        }
        let (id, progress) = (part.payload.id(), self.heights.entry(part.height).or_default());
        if progress.arrived.contains(&id) {
            return Ok(());
        }
        let brought = progress.brought.entry(from).or_default();
        if *brought >= limits::BLOCK_PARTS {
            return Err(Refusal::OverQuota);
        }
        if part.is_to_relay {
            self.signer.verifier.payload(&part.payload)?;
            let mut others = links.validators();
            others.retain(|peer| *peer != from);
            context.out.send(others, Message::Part(Part { is_to_relay: false, ..part.clone() }));
        }
        *brought += 1;
        progress.arrived.insert(id);
        for waiting in progress.waiting.values_mut().filter(|it| it.missing.contains(&id)) {
            waiting.due = context.now + self.tuning.repair_interval;
        }
        Ok(())
    }

    /// Sends the parts of our own proposals, and returns the proposals whose blocks are whole.
    pub fn poll(
        &mut self,
        decided: Height,
        epochs: &Epochs,
        links: &Links,
        context: &mut InputContext,
    ) -> Vec<(NodeName, Proposed)> {
        self.heights.retain(|height, _| *height >= decided);
        self.send_own(epochs, links, context);
        self.deadline = None;
        let Some(progress) = self.heights.get_mut(&(decided + 1)) else { return Vec::new() };
        for waiting in progress.waiting.values_mut() {
            let is_due = waiting.due <= context.now;
            waiting.has_given_up |= is_due;
            waiting.missing.retain(|id| {
                !((waiting.has_given_up || progress.arrived.contains(id))
                    && context.archive.holds(id))
            });
            if is_due {
                context.out.note(Note::PartsOverdue);
                waiting.due = context.now + self.tuning.retry_timeout();
                for holder in waiting.holders.iter().filter(|it| links.hears(**it, context.now)) {
                    self.overdue.extend(waiting.missing.iter().map(|id| (*id, *holder)));
                }
            }
        }
        let whole = progress.waiting.extract_if(.., |_, it| it.missing.is_empty());
        let whole: Vec<(NodeName, Proposed)> =
            whole.map(|(_, it)| (it.from, it.proposed)).collect();
        if !whole.is_empty() {
            // Replay takes a proposal in the WAL to mean that its block is here.
            context.out.push(Effect::Sync(Log::Payloads));
        }
        // What this input has stored shows in the archive only at the next.
        let has_stored =
            context.out.0.iter().any(|it| matches!(it, Effect::Append(Record::Payload(_))));
        let deadlines = progress.waiting.values().map(|it| it.due);
        let is_pressing =
            has_stored && !(progress.waiting.is_empty() && progress.unsent.is_empty());
        self.deadline = if is_pressing { Some(context.now) } else { deadlines.min() };
        whole
    }

    fn send_own(&mut self, epochs: &Epochs, links: &Links, context: &mut InputContext) {
        for effect in &context.out.0 {
            if let Effect::Append(Record::Wal(entry)) = effect
                && let WalEvent::Signed(ConsensusMessage::Proposal(own)) = &entry.event
            {
                let progress = self.heights.entry(entry.height).or_default();
                if progress.proposed.replace(own.proposal.round) != Some(own.proposal.round) {
                    progress.unsent.extend(own.value.parts());
                }
            }
        }
        if self.heights.values().all(|progress| progress.unsent.is_empty()) {
            return;
        }
        for (&height, progress) in &mut self.heights {
            // No fault budget covers a validator without power, so none is relied on.
            let voters = &epochs.at(height).validators;
            let mut live: Vec<NodeName> = links.claims(context.now).map(|(peer, _)| peer).collect();
            live.retain(|peer| voters.get(ValidatorId(peer.index)).is_some());
            // The rotation starts elsewhere at each height, so small blocks load no peer most.
            let mut relays = live.iter().cycle().skip(height as usize % live.len().max(1));
            progress.unsent.retain(|id| {
                let Some(payload) = context.archive.payload(id) else { return true };
                progress.arrived.insert(*id);
                let relay = relays.next().filter(|_| self.tuning.relay_parts);
                let to = relay.map_or_else(|| links.validators(), |relay| vec![*relay]);
                let is_to_relay = relay.is_some();
                context.out.send(to, Message::Part(Part { height, is_to_relay, payload }));
                false
            });
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}
