//! A proposer, as a state machine.
//!
//! It logs each transaction before it acknowledges it, cuts payloads by size and by time, and
//! offers each payload until a verified decision orders it. It keeps half a quota open at most, so
//! a validator that lags a little still admits what it sends.

mod effect;
mod follower;

use std::{collections::VecDeque, sync::Arc};

pub use self::effect::{Effect, ProposerLog};
use self::{effect::Effects, follower::Follower};
use crate::{
    crypto::{PayloadId, SecretKey},
    effect::{Note, Refusal, Time},
    epochs::Epochs,
    gossip::{Links, Message},
    limits,
    retry::Backoff,
    types::{Header, Height, NodeName, Payload, ProposerId, ProposerRecord, Transaction, Tuning},
    verifier::Verifier,
};

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "most are messages, which a box would only slow")]
pub enum Input {
    Connected(NodeName),
    Disconnected(NodeName),
    Message(NodeName, Message),
    /// The deadline has come.
    Tick,
}

/// The proposer cannot take more transactions until some are finalized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the proposer's queue is full; try again when some of it has been finalized")]
pub struct Full;

/// A record that cannot follow the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a payload in the log does not match the transactions before it")]
pub struct Inconsistent;

/// Where a proposer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The last height known to be decided, once any is.
    pub decided: Option<Height>,
    pub accepted: u64,
    /// Transactions that are in no payload yet.
    pub queued: usize,
    /// Payloads that are not ordered yet.
    pub open: usize,
    /// How many of the accepted transactions, from the first on, are ordered.
    pub ordered: u64,
}

pub struct Proposer {
    id: ProposerId,
    key: SecretKey,
    verifier: Verifier,
    tuning: Arc<Tuning>,
    links: Links,
    follower: Follower,
    queue: VecDeque<Transaction>,
    queued_bytes: usize,
    /// When the oldest queued transaction will have waited long enough.
    next_cut: Time,
    open: Vec<OpenPayload>,
    sequence: u32,
    accepted: u64,
    next_summary: Time,
}

struct OpenPayload {
    id: PayloadId,
    payload: Payload,
    /// How many transactions were accepted before its first.
    first: u64,
    offers: Backoff,
    /// The validators that have asked for it since it was last offered to them.
    served: Vec<NodeName>,
}

impl Proposer {
    /// A proposer with an empty history. To resume one, restore its records in order.
    pub fn new(id: ProposerId, key: SecretKey, verifier: Verifier, tuning: Arc<Tuning>) -> Self {
        Self {
            links: Links::new(id.into(), tuning.retry_timeout()),
            follower: Follower::new(verifier.clone(), &tuning),
            queue: VecDeque::new(),
            queued_bytes: 0,
            next_cut: Time::ZERO,
            open: Vec::new(),
            sequence: 0,
            accepted: 0,
            next_summary: Time::ZERO,
            id,
            key,
            verifier,
            tuning,
        }
    }

    pub fn restore(&mut self, record: ProposerRecord) -> Result<(), Inconsistent> {
        match record {
            ProposerRecord::Accepted(transactions) => self.enqueue(transactions),
            ProposerRecord::Cut { id, count, height } => {
                if count as usize > self.queue.len()
                    || self.seal(count as usize, Time::ZERO).id != id
                {
                    return Err(Inconsistent);
                }
                self.follower.resume(height);
            }
            ProposerRecord::Ordered { ids, height } => {
                self.open.retain(|open| !ids.contains(&open.id));
                self.follower.resume(height);
            }
            ProposerRecord::Adopted(value) => self.follower.resume_epoch(&value),
        }
        Ok(())
    }

    /// Takes valid transactions. They are safe once the effects have been performed.
    pub fn submit(
        &mut self,
        transactions: Vec<Transaction>,
        now: Time,
    ) -> Result<Vec<Effect>, Full> {
        let bytes: usize = transactions.iter().map(Transaction::size).sum();
        if self.queued_bytes + bytes > limits::PROPOSER_QUEUE_BYTES {
            return Err(Full);
        }
        if self.queue.is_empty() {
            self.next_cut = now + self.tuning.payload_interval;
        }
        let mut out = Effects::default();
        out.append(ProposerRecord::Accepted(transactions.clone()));
        self.enqueue(transactions);
        self.cut(now, &mut out);
        out.push(Effect::Sync(ProposerLog));
        Ok(out.0)
    }

    fn enqueue(&mut self, transactions: Vec<Transaction>) {
        self.accepted += transactions.len() as u64;
        self.queued_bytes += transactions.iter().map(Transaction::size).sum::<usize>();
        self.queue.extend(transactions);
    }

    pub fn handle(&mut self, input: Input, now: Time) -> Vec<Effect> {
        let mut out = Effects::default();
        match input {
            Input::Connected(peer) => self.connect(peer, now, &mut out),
            Input::Disconnected(peer) => self.links.disconnect(peer),
            Input::Message(from, message) => {
                if self.links.hear(from, now)
                    && let Err(refusal) = self.receive(from, message, now, &mut out)
                {
                    out.push(Effect::Refused(from, refusal));
                }
            }
            Input::Tick if self.next_summary <= now => self.repair(now, &mut out),
            Input::Tick => {}
        }
        self.cut(now, &mut out);
        let is_idle = self.open.is_empty();
        self.follower.poll(is_idle, &self.links, now, &mut out);
        out.0
    }

    /// A new link has missed whatever was sent before it, so it does not wait for the next repair.
    fn connect(&mut self, peer: NodeName, now: Time, out: &mut Effects) {
        self.links.connect(peer, now);
        self.follower.reconnect(peer);
        out.send(vec![peer], Message::Summary(self.links.summary(0, now)));
        if peer.is_validator() && !self.open.is_empty() {
            let (window, mut ids) = (self.window(), Vec::<PayloadId>::new());
            for open in self.open.iter_mut().take(window) {
                open.served.retain(|served| *served != peer);
                out.note(Note::Resent);
                ids.push(open.id);
            }
            out.send(vec![peer], Message::Offer(ids));
        }
    }

    fn receive(
        &mut self,
        from: NodeName,
        message: Message,
        now: Time,
        out: &mut Effects,
    ) -> Result<(), Refusal> {
        if !message.is_within_limits() {
            return Err(Refusal::TooLarge);
        }
        match message {
            Message::Summary(summary) => self.links.learn(from, &summary),
            Message::Want(ids) => {
                for open in &mut self.open {
                    if ids.contains(&open.id) && !open.served.contains(&from) {
                        open.served.push(from);
                        out.send(vec![from], Message::Payload(open.payload.clone()));
                    }
                }
            }
            Message::Decisions(decisions) => {
                let open: Vec<PayloadId> = self.open.iter().map(|open| open.id).collect();
                let followed = self.follower.follow(from, &decisions, &open, now, out)?;
                if let Some((height, ids)) = followed {
                    self.open.retain(|open| !ids.contains(&open.id));
                    out.append(ProposerRecord::Ordered { ids, height });
                }
            }
            Message::Epochs(proofs) => self.follower.learn_epochs(from, &proofs, now, out)?,
            _ => return Err(Refusal::Malformed),
        }
        Ok(())
    }

    fn repair(&mut self, now: Time, out: &mut Effects) {
        self.next_summary = now + self.tuning.repair_interval;
        out.send(self.links.validators(), Message::Summary(self.links.summary(0, now)));
        let (window, mut ids) = (self.window(), Vec::<PayloadId>::new());
        for open in self.open.iter_mut().take(window) {
            if open.offers.try_fire(now, self.tuning.retry_timeout()) {
                open.served.clear();
                out.note(Note::Resent);
                ids.push(open.id);
            }
        }
        if !ids.is_empty() {
            out.send(self.links.validators(), Message::Offer(ids));
        }
    }

    /// The payloads that may be open. After a restart with a lower quota there may be more, and
    /// only the oldest are offered, so that the validators spend their quotas on the same ones.
    fn window(&self) -> usize {
        (self.tuning.quota_in(self.verifier.genesis()) / 2).max(1)
    }

    /// The height to record with a new payload, if one may be cut. Only by following from a known
    /// height can the proposer be sure to see the payload ordered.
    fn may_cut(&self) -> Option<Height> {
        let has_room = self.open.len() < self.window();
        self.follower.decided().filter(|_| has_room && !self.queue.is_empty())
    }

    fn cut(&mut self, now: Time, out: &mut Effects) {
        while let Some(height) = self.may_cut()
            && (self.queued_bytes >= self.tuning.payload_bytes || self.next_cut <= now)
        {
            let mut bytes: usize = 0;
            let fitting = self.queue.iter().take_while(|transaction| {
                bytes += transaction.size();
                bytes <= self.tuning.payload_bytes
            });
            let count = fitting.count().max(1);
            let next_offer = now + 2 * self.tuning.block_time + self.tuning.retry_timeout();
            let OpenPayload { id, payload, .. } = self.seal(count, next_offer);
            let (id, payload) = (*id, payload.clone());
            out.append(ProposerRecord::Cut { id, count: count as u32, height });
            // After a power loss, another cut with this sequence number would be equivocation.
            out.push(Effect::Sync(ProposerLog));
            out.note(Note::Cut);
            out.send(self.links.validators(), Message::Payload(payload));
        }
    }

    /// Makes the oldest `count` transactions the next payload.
    fn seal(&mut self, count: usize, next_offer: Time) -> &OpenPayload {
        let first = self.accepted - self.queue.len() as u64;
        let transactions: Vec<Transaction> = self.queue.drain(..count).collect();
        let body = Transaction::join_all(&transactions);
        self.queued_bytes -= body.len();
        let genesis = self.verifier.genesis();
        let header = Header {
            proposer: self.id,
            key: self.key.public(),
            sequence: self.sequence,
            fifo: genesis.fifo,
            body_hash: Payload::hash_body(&body),
        };
        self.sequence = self.sequence.wrapping_add(1);
        let payload = Payload { header: self.key.sign(&genesis.chain_id, header), body };
        self.open.push_mut(OpenPayload {
            id: payload.id(),
            payload,
            first,
            offers: Backoff::starting_at(next_offer),
            served: Vec::new(),
        })
    }

    /// When the host must give [`Input::Tick`], unless another input comes first.
    pub fn deadline(&self) -> Time {
        let cut = self.may_cut().map(|_| self.next_cut);
        cut.map_or(self.next_summary, |cut| cut.min(self.next_summary))
    }

    pub fn epochs(&self) -> &Epochs {
        self.follower.epochs()
    }

    pub fn progress(&self) -> Progress {
        let cut = self.accepted - self.queue.len() as u64;
        Progress {
            decided: self.follower.decided(),
            accepted: self.accepted,
            queued: self.queue.len(),
            open: self.open.len(),
            ordered: self.open.first().map_or(cut, |open| open.first),
        }
    }
}

#[cfg(test)]
mod tests;
