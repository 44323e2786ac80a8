//! A proposer, as a state machine.
//!
//! It logs each transaction before it acknowledges it, cuts payloads by size and by time, and
//! offers each payload until a verified decision orders it. It keeps half a quota open at most, so
//! a validator that lags a little still admits what it sends.

mod dealer;
mod effect;
mod follower;
mod history;

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;

use self::{
    dealer::{Deal, Dealer, Table},
    effect::Effects,
    follower::Follower,
    history::Carried,
};
use crate::{
    crypto::{PayloadId, SecretKey},
    effect::{Fetched, Note, Refusal, Time},
    epochs::Epochs,
    gossip::{Kept, Links, Message, Summary},
    limits,
    retry::Backoff,
    types::{
        Header, Height, Layout, NodeName, Payload, ProposerId, ProposerRecord, Transaction, Tuning,
    },
    verifier::Verifier,
};

pub use self::effect::{Effect, ProposerLog};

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
    dealer: Dealer,
    /// Whether even a large payload goes to each validator whole.
    sends_whole: bool,
    queue: VecDeque<Transaction>,
    queued_bytes: usize,
    /// When the oldest queued transaction will have waited long enough.
    next_cut: Time,
    open: Vec<OpenPayload>,
    sequence: u32,
    accepted: u64,
    next_summary: Time,
    carried: Carried,
}

struct OpenPayload {
    id: PayloadId,
    payload: Payload,
    /// How many transactions were accepted before its first.
    first: u64,
    offers: Backoff,
    /// The validators that have asked for it since it was last offered to them.
    served: Vec<NodeName>,
    deal: Deal,
}

impl OpenPayload {
    fn new(payload: Payload, first: u64, next_offer: Time) -> Self {
        let (id, offers) = (payload.id(), Backoff::starting_at(next_offer));
        Self { id, payload, first, offers, served: Vec::new(), deal: Deal::default() }
    }
}

impl Proposer {
    /// A proposer with an empty history. To resume one, restore its records in order.
    pub fn new(id: ProposerId, key: SecretKey, verifier: Verifier, tuning: Arc<Tuning>) -> Self {
        Self {
            links: Links::new(id.into(), tuning.retry_timeout()),
            follower: Follower::new(verifier.clone(), &tuning),
            dealer: Dealer::new(id, tuning.clone()),
            sends_whole: false,
            queue: VecDeque::new(),
            queued_bytes: 0,
            next_cut: Time::ZERO,
            open: Vec::new(),
            sequence: 0,
            accepted: 0,
            next_summary: Time::ZERO,
            carried: Carried::default(),
            id,
            key,
            verifier,
            tuning,
        }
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
        let bytes: usize = transactions.iter().map(Transaction::size).sum();
        self.queued_bytes += bytes;
        self.carried.bytes_since += bytes;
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
        self.renew_expired(now, &mut out);
        self.cut(now, &mut out);
        let is_idle = self.open.is_empty();
        self.follower.poll(is_idle, &self.links, now, &mut out);
        out.0
    }

    /// A new link has missed whatever was sent before it, so it does not wait for the next repair.
    fn connect(&mut self, peer: NodeName, now: Time, out: &mut Effects) {
        self.links.connect(peer, now);
        self.follower.reconnect(peer);
        out.send(vec![peer], self.summary(now));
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
        let validators = &self.follower.epochs().latest().validators;
        let table = Table { validators, links: &self.links, now };
        match message {
            Message::Summary(summary) => self.links.learn(from, &summary),
            Message::Want(ids) => {
                for open in &mut self.open {
                    if ids.contains(&open.id) && !open.served.contains(&from) {
                        open.served.push(from);
                        self.dealer.hear_request(from, &mut open.deal, &table);
                        out.send(vec![from], Message::Payload(open.payload.clone()));
                    }
                }
            }
            Message::WantStripes(lack) if self.verifier.genesis().format.has_stripes() => {
                let open = self.open.iter_mut().find(|open| open.id == lack.layout.id);
                if let Some(open) = open.filter(|open| !open.served.contains(&from)) {
                    open.served.push(from);
                    Message::answers(&lack, &open.payload)
                        .into_iter()
                        .for_each(|it| out.send(vec![from], it));
                }
            }
            Message::Withheld(lack) => {
                if let Some(open) = self.open.iter_mut().find(|open| open.id == lack.layout.id) {
                    self.dealer.hear_complaint((from, &lack), &mut open.deal, &table, out);
                }
            }
            Message::Decisions(decisions) => {
                let followed =
                    self.follower.follow(from, &decisions, &self.open_ids(), now, out)?;
                if let Some((height, ids)) = followed {
                    self.close(ids, height, out);
                }
            }
            Message::Snapshot(offer) => self.follower.receive_offer(from, *offer)?,
            Message::Chunk(chunk) => {
                let fetched = self.follower.snapshot.receive_chunk(from, chunk, now)?;
                let is_ahead = |it: &Fetched| Some(it.chain.height) > self.follower.decided();
                if let Some(Fetched { chain, .. }) = fetched.filter(is_ahead) {
                    let (height, ids) = (chain.height, self.follower.skip(chain, &self.open_ids()));
                    out.note(Note::StateSynced);
                    self.close(ids, height, out);
                }
            }
            Message::Epochs(proofs) => self.follower.learn_epochs(from, &proofs, now, out)?,
            _ => return Err(Refusal::Malformed),
        }
        Ok(())
    }

    fn open_ids(&self) -> Vec<PayloadId> {
        self.open.iter().map(|open| open.id).collect()
    }

    /// Lets go of the payloads that were ordered by `height`.
    fn close(&mut self, ids: Vec<PayloadId>, height: Height, out: &mut Effects) {
        self.open.retain(|open| !ids.contains(&open.id));
        out.append(ProposerRecord::Ordered { ids, height });
        self.carry(height, out);
    }

    /// While a payload is open, it asks the validators to keep the heights that it has not seen.
    fn summary(&self, now: Time) -> Message {
        let is_waiting =
            self.verifier.genesis().snapshot_interval.is_some() && !self.open.is_empty();
        let followed = self.follower.decided().filter(|_| is_waiting);
        let kept = followed.map(|finalized| Kept { oldest: Height::MAX, finalized });
        Message::Summary(Summary { kept, ..self.links.summary(0, now) })
    }

    fn repair(&mut self, now: Time, out: &mut Effects) {
        self.next_summary = now + self.tuning.repair_interval;
        out.send(self.links.validators(), self.summary(now));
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
            let id: PayloadId = self.seal(count, height, self.first_offer(now)).id;
            out.append(ProposerRecord::Cut { id, count: count as u32, height });
            // After a power loss, another cut with this sequence number would be equivocation.
            out.push(Effect::Sync(ProposerLog));
            out.note(Note::Cut);
            self.broadcast(self.open.len() - 1, now, out);
        }
    }

    /// Sends the open payload in `place`, for the first time.
    fn broadcast(&mut self, place: usize, now: Time, out: &mut Effects) {
        let (OpenPayload { payload, deal, .. }, genesis) =
            (&mut self.open[place], self.verifier.genesis());
        let validators = &self.follower.epochs().latest().validators;
        let table = Table { validators, links: &self.links, now };
        let sign = |layout: Layout| self.key.sign(&genesis.chain_id, layout);
        let may_stripe = genesis.format.has_stripes() && !self.sends_whole;
        match may_stripe.then(|| self.dealer.deal(payload, sign, &table, out)).flatten() {
            Some(dealt) => *deal = dealt,
            None => out.send(self.links.validators(), Message::Payload(payload.clone())),
        }
    }

    pub fn set_sends_whole(&mut self, sends_whole: bool) {
        self.sends_whole = sends_whole;
    }

    fn first_offer(&self, now: Time) -> Time {
        now + 2 * self.tuning.block_time + self.tuning.retry_timeout()
    }

    /// Cuts again the payloads whose last height has been followed, and has not ordered them.
    fn renew_expired(&mut self, now: Time, out: &mut Effects) {
        let Some(height) = self.follower.decided() else { return };
        let has_expired =
            |it: &OpenPayload| it.payload.header.expiry.is_some_and(|it| it <= height);
        while let Some(place) = self.open.iter().position(has_expired) {
            let old = self.open[place].id;
            let id: PayloadId = self.renew(place, height, self.first_offer(now)).id;
            out.append(ProposerRecord::Renewed { old, id, height });
            out.push(Effect::Sync(ProposerLog));
            out.note(Note::Renewed);
            self.broadcast(place, now, out);
        }
    }

    fn renew(&mut self, place: usize, height: Height, next_offer: Time) -> &OpenPayload {
        let payload = self.sign(self.open[place].payload.body.clone(), height);
        self.open[place] = OpenPayload::new(payload, self.open[place].first, next_offer);
        &self.open[place]
    }

    /// Makes the oldest `count` transactions the next payload.
    fn seal(&mut self, count: usize, height: Height, next_offer: Time) -> &OpenPayload {
        let first = self.accepted - self.queue.len() as u64;
        let transactions: Vec<Transaction> = self.queue.drain(..count).collect();
        let body = Transaction::join_all(&transactions);
        self.queued_bytes -= body.len();
        let payload = self.sign(body, height);
        self.open.push_mut(OpenPayload::new(payload, first, next_offer))
    }

    /// Gives `body` the next sequence number. `height` is the last that is known to be decided.
    fn sign(&mut self, body: Bytes, height: Height) -> Payload {
        let genesis = self.verifier.genesis();
        let header = Header {
            proposer: self.id,
            key: self.key.public(),
            sequence: self.sequence,
            fifo: genesis.fifo,
            expiry: genesis.payload_expiry(height),
            body_hash: Payload::hash_body(&body),
        };
        self.sequence = self.sequence.wrapping_add(1);
        Payload { header: self.key.sign(&genesis.chain_id, header), body }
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
