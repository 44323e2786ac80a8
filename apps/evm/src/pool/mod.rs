//! The transactions that clients have given this validator, until they have run.
//!
//! Each sender's transactions go to one proposer, in the order of their nonces. One that a block
//! skips is sent again. If the proposer does not take them, or they do not run, all go to the next.
//! Sending one twice is safe, because its nonce lets it run only once.

mod routes;

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use alloy_consensus::Transaction as _;
use alloy_primitives::{Address, B256, U256};
use amp::app::Transaction;

use self::routes::Routes;
use crate::{
    config::Rules, limits, machine::Refusal, state::Skipped, transaction::SignedTransaction,
    world::Account,
};

/// The heights for which an envelope is good. Validators remember it for as long.
const LIFETIME_HEIGHTS: u64 = 1000;
/// A sender moves on once this time and this many heights have passed without one of its
/// transactions. The time doubles with each move.
const PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_HEIGHTS: u64 = 5;
const MOST_DOUBLINGS: u32 = 4;
/// A chain that idles, or a validator that is cut off, shows few heights. The sender then moves on
/// after this many times its patience.
const PATIENCE_WITHOUT_HEIGHTS: u32 = 5;
/// By how much a transaction must outbid one with the same nonce.
const PRICE_BUMP_PERCENT: u128 = 10;

/// Why the pool does not take a valid transaction. The words are geth's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PoolError {
    #[error(transparent)]
    State(#[from] Refusal),
    #[error("already known")]
    Known,
    #[error("replacement transaction underpriced")]
    Underpriced,
    #[error("txpool is full: {0}")]
    Full(&'static str),
}

pub struct Pool {
    rules: Rules,
    senders: HashMap<Address, Sender>,
    places: HashMap<B256, (Address, u64)>,
    bytes: usize,
    routes: Routes,
    height: u64,
    /// The hashes of the latest that were taken, and how many have been in all.
    arrivals: VecDeque<B256>,
    arrived: u64,
}

struct Sender {
    transactions: BTreeMap<u64, Pending>,
    /// The nonce that is due on the chain.
    due: u64,
    /// The first nonce that has not been sent to its proposer.
    unsent: u64,
    /// How many may be on their way. While blocks are full it is about what fits, since all the
    /// rest would be ordered, skipped and sent again at every height.
    window: u64,
    proposer: usize,
    /// When, and at which height, it last sent the nonce that is due or saw one run.
    since: (Instant, u64),
    moves: u32,
}

struct Pending {
    transaction: Arc<SignedTransaction>,
    most_cost: U256,
    /// That of the envelope in which it was last sent.
    expiry: Option<u64>,
}

impl Sender {
    fn first_gap(&self) -> u64 {
        let unbroken =
            self.transactions.keys().zip(self.due..).take_while(|(held, it)| *held == it);
        self.due + unbroken.count() as u64
    }

    fn is_overdue(&self, now: Instant, height: u64) -> bool {
        let (patience, waited) = (PATIENCE * (1 << self.moves), now - self.since.0);
        let has_chain_moved = height >= self.since.1 + PATIENCE_HEIGHTS;
        let factor = if has_chain_moved { 1 } else { PATIENCE_WITHOUT_HEIGHTS };
        self.unsent > self.due && waited >= patience * factor
    }

    fn move_to(&mut self, proposer: usize) {
        (self.proposer, self.unsent) = (proposer, self.due);
    }
}

fn outbids(new: &SignedTransaction, old: &SignedTransaction) -> bool {
    let prices =
        |it: &SignedTransaction| [it.fields.max_fee_per_gas(), it.fields.priority_fee_or_price()];
    let is_enough = |(new, old): (u128, u128)| {
        new > old && new >= old.saturating_add(old / (100 / PRICE_BUMP_PERCENT))
    };
    prices(new).into_iter().zip(prices(old)).all(is_enough)
}

impl Pool {
    pub fn new(rules: Rules, proposers: usize) -> Self {
        Self {
            rules,
            senders: HashMap::new(),
            places: HashMap::new(),
            bytes: 0,
            routes: Routes::new(proposers),
            height: 0,
            arrivals: VecDeque::new(),
            arrived: 0,
        }
    }

    /// `account` is the sender's, at the head. What is checked against it is only advice: the
    /// state may be another by the time that the transaction runs.
    pub fn add(
        &mut self,
        transaction: SignedTransaction,
        (address, account): (Address, &Account),
        now: Instant,
    ) -> Result<(), PoolError> {
        self.check(&transaction, address, account)?;
        let (hash, nonce) = (transaction.hash(), transaction.nonce());
        self.remove(address, nonce);
        self.bytes += transaction.bytes.len();
        self.places.insert(hash, (address, nonce));
        self.arrivals.drain(..(self.arrivals.len() + 1).saturating_sub(limits::FILTER_HASHES));
        self.arrivals.push_back(hash);
        self.arrived += 1;
        let sender = self.senders.entry(address).or_insert_with(|| Sender {
            transactions: BTreeMap::new(),
            due: account.nonce,
            unsent: account.nonce,
            window: limits::SENDER_WINDOW,
            proposer: self.routes.first_from(usize::from(address[19]), now),
            since: (now, self.height),
            moves: 0,
        });
        sender.unsent = sender.unsent.min(nonce);
        sender.transactions.insert(
            nonce,
            Pending {
                most_cost: transaction.most_cost(),
                transaction: transaction.into(),
                expiry: None,
            },
        );
        Ok(())
    }

    fn check(
        &self,
        new: &SignedTransaction,
        address: Address,
        account: &Account,
    ) -> Result<(), PoolError> {
        let (nonce, next, balance) = (new.nonce(), account.nonce, account.balance);
        let held = self.senders.get(&address).map(|it| &it.transactions);
        // One that its sender cannot pay after the others would be dropped, and strand all later ones.
        let others =
            held.into_iter().flat_map(|it| it.range(next..)).filter(|(it, _)| **it != nonce);
        let cost = others.map(|(_, it)| it.most_cost).fold(new.most_cost(), U256::saturating_add);
        // Transactions that may never run must leave room for those that can.
        let share = if nonce > self.next_nonce(address, next) { 2 } else { 1 };
        Err(match held.and_then(|it| it.get(&nonce)) {
            _ if nonce < next => Refusal::NonceTooLow { next, nonce }.into(),
            _ if self.places.contains_key(&new.hash()) => PoolError::Known,
            _ if account.code.is_some() => Refusal::Other("sender not an eoa".into()).into(),
            _ if cost > balance => Refusal::Funds { balance, cost }.into(),
            Some(old) if !outbids(new, &old.transaction) => PoolError::Underpriced,
            None if held.map_or(0, BTreeMap::len) >= limits::SENDER_TRANSACTIONS / share => {
                PoolError::Full("this sender has too many transactions waiting")
            }
            _ if self.places.len() >= limits::POOL_TRANSACTIONS / share
                || self.bytes + new.bytes.len() > limits::POOL_BYTES / share =>
            {
                PoolError::Full("try again when some transactions have run")
            }
            _ => return Ok(()),
        })
    }

    fn remove(&mut self, address: Address, nonce: u64) {
        let removed = self.senders.get_mut(&address).and_then(|it| it.transactions.remove(&nonce));
        if let Some(Pending { transaction, .. }) = removed {
            self.places.remove(&transaction.hash());
            self.bytes -= transaction.bytes.len();
        }
    }

    /// The nonce after those of `address` that will run. `due` is its nonce on the chain.
    pub fn next_nonce(&self, address: Address, due: u64) -> u64 {
        self.senders.get(&address).map_or(due, |sender| sender.first_gap().max(due))
    }

    pub fn get(&self, hash: &B256) -> Option<(Arc<SignedTransaction>, Address)> {
        let (address, nonce) = self.places.get(hash)?;
        Some((self.senders.get(address)?.transactions.get(nonce)?.transaction.clone(), *address))
    }

    /// How many transactions can run, and how many wait behind a missing nonce.
    pub fn counts(&self) -> (u64, u64) {
        let ready: u64 = self.senders.values().map(|it| it.first_gap() - it.due).sum();
        (ready, self.places.len() as u64 - ready)
    }

    /// The hashes that came after the first `seen`, as far as they are remembered, and how many
    /// have come in all.
    pub fn arrivals_after(&self, seen: u64) -> (Vec<B256>, u64) {
        let new = self.arrived.saturating_sub(seen).min(self.arrivals.len() as u64) as usize;
        (self.arrivals.range(self.arrivals.len() - new..).copied().collect(), self.arrived)
    }

    /// Takes note of the block at `height`, after which `nonce_of` gives each sender's nonce.
    pub fn follow(
        &mut self,
        height: u64,
        skipped: &[Skipped],
        nonce_of: impl Fn(Address) -> u64,
        now: Instant,
    ) {
        self.height = height;
        skipped.iter().for_each(|it| self.note_skipped(it));
        let crowded = skipped.iter().filter(|it| it.cause == Refusal::BlockFull);
        let crowded: HashSet<Address> = crowded.map(|it| it.sender).collect();
        let mut finished: Vec<(Address, u64)> = Vec::new();
        for (address, sender) in &mut self.senders {
            let due = nonce_of(*address);
            let ran = due.saturating_sub(sender.due);
            let window =
                if crowded.contains(address) { ran } else { sender.window.saturating_add(ran) };
            sender.window = window.clamp(1, limits::SENDER_WINDOW);
            if due != sender.due {
                (sender.due, sender.since, sender.moves) = (due, (now, height), 0);
            }
            sender.unsent = sender.unsent.max(due);
            let is_abandoned =
                !sender.transactions.contains_key(&due) && now - sender.since.0 > limits::GAP_TIME;
            let nonces = sender.transactions.keys().take_while(|it| **it < due || is_abandoned);
            finished.extend(nonces.map(|nonce| (*address, *nonce)));
        }
        finished.into_iter().for_each(|(address, nonce)| self.remove(address, nonce));
        self.senders.retain(|_, sender| !sender.transactions.is_empty());
    }

    fn note_skipped(&mut self, skipped: &Skipped) {
        let Skipped { hash, sender: address, nonce, expiry, .. } = *skipped;
        let Some(sender) = self.senders.get_mut(&address) else { return };
        // Anyone may send it in another envelope, and an earlier one of ours may come late.
        let is_ours = |it: &Pending| it.transaction.hash() == hash && it.expiry == Some(expiry);
        if sender.transactions.get(&nonce).is_some_and(is_ours) {
            sender.unsent = sender.unsent.min(nonce);
            if !matches!(skipped.cause, Refusal::NonceTooHigh { .. } | Refusal::BlockFull) {
                self.remove(address, nonce);
            }
        }
    }

    /// What to post to each proposer. One that has not answered the last list gets none, so that
    /// no list overtakes another.
    pub fn outgoing(&mut self, now: Instant) -> Vec<(usize, Vec<Transaction>)> {
        let (height, expiry) = (self.height, self.height + LIFETIME_HEIGHTS);
        let mut lists: BTreeMap<usize, (Vec<Transaction>, usize)> = BTreeMap::new();
        for sender in self.senders.values_mut() {
            if sender.is_overdue(now, height) {
                sender.moves = MOST_DOUBLINGS.min(sender.moves + 1);
                self.routes.suspect(sender.proposer, now);
                sender.move_to(self.routes.first_from(sender.proposer + 1, now));
            }
            while self.routes.is_free(sender.proposer, now)
                && sender.unsent - sender.due < sender.window
                && let Some(pending) = sender.transactions.get_mut(&sender.unsent)
                && let (list, bytes @ ..limits::RELAY_BYTES) =
                    lists.entry(sender.proposer).or_default()
            {
                if sender.unsent == sender.due {
                    sender.since = (now, height);
                }
                *bytes += list.push_mut(pending.transaction.wrap(&self.rules, expiry)).size();
                (pending.expiry, sender.unsent) = (Some(expiry), sender.unsent + 1);
            }
        }
        lists.keys().for_each(|proposer| self.routes.begin(*proposer));
        lists.into_iter().map(|(proposer, (list, _))| (proposer, list)).collect()
    }

    pub fn delivered(&mut self, proposer: usize, is_accepted: bool, now: Instant) {
        self.routes.end(proposer, is_accepted, now);
        if !is_accepted {
            let next = self.routes.first_from(proposer + 1, now);
            let affected = self.senders.values_mut().filter(|it| it.proposer == proposer);
            affected.for_each(|sender| sender.move_to(next));
        }
    }
}

#[cfg(test)]
mod tests;
