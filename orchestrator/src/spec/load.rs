//! Generated load: which transactions are due, and for which proposer. An engine delivers them.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use amp::{
    app::{self, Application, Draft, Hash, Json, SealKey, Transaction, Workload},
    effect::Time,
    limits, sealing,
    types::{Genesis, Height, NodeName, SealMode},
};
use serde::{Deserialize, Serialize};

use super::{
    input::{Field, Problem},
    mix::{Mix, workload_of},
    testnet::Testnet,
};

pub const KEYS: &[&str] = &["rate", "size", "mix", "duplicates", "lifetime", "sealed"];
pub const MOST_RATE: u64 = 1_000_000;
/// The transactions that are timed at once.
pub const MOST_SAMPLES: usize = 100_000;
/// How often an engine asks what is due.
pub const TICK: Duration = Duration::from_millis(20);
/// A generator that has fallen further behind than this skips what it missed.
const MOST_OVERDUE: Duration = Duration::from_millis(250);

/// The latest transactions, from which a duplicate is drawn.
const REMEMBERED: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// Transactions a second, over all proposers.
    pub rate: u64,
    /// The bytes in each, for an application that has a choice.
    pub size: usize,
    pub mix: Mix,
    /// The percentage of transactions that repeat a recent one.
    pub duplicates: u64,
    /// The heights until a transaction expires. Without it, that is about ten seconds.
    pub lifetime: Option<u64>,
    /// The percentage that is sealed. Without it, that is as little as the chain allows.
    pub sealed: Option<u64>,
}

impl Load {
    pub const LIGHT: Self = Self::at(100);

    /// The plainest load of `rate` transactions a second.
    pub const fn at(rate: u64) -> Self {
        Self { rate, size: 64, mix: Mix(Vec::new()), duplicates: 0, lifetime: None, sealed: None }
    }

    /// What `table` leaves out stays as it is in `self`.
    pub fn read(&self, table: &Field) -> Result<Self, Problem> {
        let load = Self {
            rate: table.or("rate", self.rate)?,
            size: table.or("size", self.size)?,
            mix: table.get("mix").map_or(Ok(self.mix.clone()), |field| Mix::read(&field))?,
            duplicates: table.or("duplicates", self.duplicates)?,
            lifetime: table.optional("lifetime")?.or(self.lifetime),
            sealed: read_sealed(table)?.or(self.sealed),
        };
        for (key, value, most) in [
            ("rate", load.rate, MOST_RATE),
            ("size", load.size as u64, limits::TRANSACTION_BYTES as u64),
            ("duplicates", load.duplicates, 100),
            // Past the protocol's limit, so that transactions can be premature too.
            ("lifetime", load.lifetime.unwrap_or(0), 2 * limits::TRANSACTION_LIFETIME_HEIGHTS),
        ] {
            if value > most {
                return Err(table.blame(key).expected(&format!("at most {most}")));
            }
        }
        Ok(load)
    }

    /// Names the key that `testnet` cannot take, and says why, if there is one.
    pub fn check_on(&self, testnet: &Testnet) -> Result<(), (&'static str, String)> {
        // Some of it is sealed above 0, and some is not below 100.
        let mut kinds = self.sealed.into_iter().flat_map(|percent| [percent > 0, percent == 100]);
        kinds.try_for_each(|it| testnet.check_sealing(it)).map_err(|it| ("sealed", it.into()))
    }
}

fn read_sealed(table: &Field) -> Result<Option<u64>, Problem> {
    match (table.optional::<u64>("sealed"), table.optional::<bool>("sealed")) {
        (Ok(percent @ (None | Some(..=100))), _) => Ok(percent),
        (Err(_), Ok(Some(is_sealed))) => Ok(Some(if is_sealed { 100 } else { 0 })),
        _ => Err(table.blame("sealed").expected("true, false, or a percentage from 0 to 100")),
    }
}

/// What the generator is to do now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub load: Load,
    pub proposers: Vec<NodeName>,
    /// The chain's height, from which expiries count.
    pub height: Height,
    /// One in so many transactions is timed, if any is.
    pub sample_every: Option<u64>,
    /// The account that the application's workload watches, as it was last seen.
    pub watched: Option<Arc<Json>>,
}

/// The transactions that were timed.
#[derive(Default, Serialize, Deserialize)]
pub struct Samples {
    /// When each was sent, unless its proposer turned it away.
    pub sent: HashMap<Hash, Time>,
    pub refused: usize,
}

impl Target {
    pub const IDLE: Self = Self {
        load: Load::at(0),
        proposers: Vec::new(),
        height: 0,
        sample_every: None,
        watched: None,
    };
}

pub struct Generator {
    workload: Box<dyn Workload>,
    /// The height of the watched account when the workload was last shown it.
    observed: Option<Height>,
    chain: Hash,
    /// The chain's sealing key, and the percentage that is sealed unless the load says otherwise.
    sealing: Option<(SealKey, u64)>,
    lifetime: u64,
    nonce: u64,
    owed: f64,
    last: Time,
    recent: VecDeque<Transaction>,
    pub samples: Samples,
}

impl Generator {
    /// Nonces count up from `nonce`, so a later run on the same chain must start elsewhere.
    pub fn new(
        app: Arc<dyn Application>,
        genesis: &Genesis,
        block_time: Duration,
        nonce: u64,
        now: Time,
    ) -> Self {
        // Validators remember a transaction until it expires, so load lives for about ten seconds.
        let heights = 10_000 / block_time.as_millis().max(1) as u64;
        let lifetime = heights.clamp(20, limits::TRANSACTION_LIFETIME_HEIGHTS / 2);
        let (recent, samples) = (VecDeque::new(), Samples::default());
        let least_sealed = if genesis.seal_mode() == Some(SealMode::Required) { 100 } else { 0 };
        let (chain, sealing) =
            (genesis.chain_id, SealKey::of(genesis).map(|it| (it, least_sealed)));
        let workload = workload_of(app);
        Self {
            workload,
            observed: None,
            chain,
            sealing,
            lifetime,
            nonce,
            owed: 0.0,
            last: now,
            recent,
            samples,
        }
    }

    /// The transactions that have fallen due, dealt out over the proposers.
    pub fn due(&mut self, target: &Target, now: Time) -> Vec<(NodeName, Vec<Transaction>)> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last, now)).min(MOST_OVERDUE);
        self.owed += target.load.rate as f64 * elapsed.as_secs_f64();
        let count = self.owed as usize;
        self.owed -= count as f64;
        if let Some(account) = &target.watched
            && let Some(height) = account["height"].as_u64()
            && self.observed < Some(height)
        {
            self.observed = Some(height);
            self.workload.observe(height, account);
        }
        let mut batches: Vec<(NodeName, Vec<Transaction>)> =
            target.proposers.iter().map(|it| (*it, Vec::new())).collect();
        // A batch must fit one request.
        let size =
            self.sealing.map_or(target.load.size, |_| sealing::sealed_size(target.load.size));
        let room = amp_nodes::limits::HTTP_BODY_BYTES / (size + 256) * batches.len();
        for _ in 0..count.min(room) {
            self.nonce = self.nonce.wrapping_add(1);
            let turn = (self.nonce % batches.len() as u64) as usize;
            batches[turn].1.push(self.transaction(target, turn));
        }
        batches.retain(|(_, batch)| !batch.is_empty());
        batches
    }

    /// Takes note that a proposer has not accepted `batch`.
    pub fn refused(&mut self, batch: &[Transaction]) {
        let Samples { sent, refused } = &mut self.samples;
        if !sent.is_empty() {
            *refused += batch.iter().filter(|it| sent.remove(&it.hash()).is_some()).count();
        }
    }

    /// A number below `bound` that follows from the nonce, and differs for each `purpose`.
    fn draw(&self, purpose: &str, bound: u64) -> u64 {
        Draft::new(self.chain, 0, self.nonce).draw(purpose, bound)
    }

    fn transaction(&mut self, target: &Target, proposer: usize) -> Transaction {
        let Target { load, height, sample_every, proposers, .. } = target;
        if !self.recent.is_empty() && self.draw("duplicate", 100) < load.duplicates {
            let again = &self.recent[self.draw("which", self.recent.len() as u64) as usize];
            return self.seal_some(again, load);
        }
        let expiry = height + load.lifetime.unwrap_or(self.lifetime);
        let mut draft = Draft::new(self.chain, expiry, self.nonce);
        (draft.size, draft.proposer, draft.proposers) = (load.size, proposer, proposers.len());
        let kind: String = load.mix.draw(self.workload.kinds(), &draft).into();
        let transaction = self.workload.next(&kind, &draft);
        let sent = self.seal_some(&transaction, load);
        // A draw, since every nth transaction could always be the same proposer's.
        if sample_every.is_some_and(|every| self.draw("sample", every) == 0)
            && self.samples.sent.len() < MOST_SAMPLES
        {
            self.samples.sent.insert(sent.hash(), self.last);
        }
        if load.duplicates > 0 {
            self.recent.truncate(REMEMBERED - 1);
            self.recent.push_front(transaction);
        }
        sent
    }

    /// A duplicate may so come as the same ciphertext, as another, or in the clear. The load keeps
    /// no secret, so its randomness follows from the seed.
    fn seal_some(&self, transaction: &Transaction, load: &Load) -> Transaction {
        let is_drawn = |least: u64| self.draw("sealed", 100) < load.sealed.unwrap_or(least);
        let key = self.sealing.filter(|(_, least)| is_drawn(*least)).map(|(key, _)| key);
        let sealed = key.map(|key| app::seal(transaction, &key, [self.draw("anew", 2) as u8; 32]));
        sealed.and_then(Result::ok).unwrap_or_else(|| transaction.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use amp::app::market::Swap;
    use serde_json::json;

    use super::*;
    use crate::spec::input::Document;

    fn read(table: serde_json::Value) -> Result<Load, String> {
        Load::LIGHT.read(&Document::from_json(table).root()).map_err(|it| it.to_string())
    }

    #[test]
    fn the_load_has_the_mix_the_duplicates_and_the_lifetime_that_were_asked_for() {
        let load =
            json!({"rate": 4000, "mix": "transfer=3, swap=1", "duplicates": 20, "lifetime": 5});
        let (load, proposers) = (read(load).unwrap(), vec![NodeName::proposer(0)]);
        let ledger = app::bundled().remove(0);
        let testnet = Testnet::read(&Document::from_json(json!({})).root(), None, &app::bundled());
        let genesis = testnet.unwrap().genesis(&Hash::ZERO, Time::ZERO);
        let mut generator = Generator::new(ledger.clone(), &genesis, TICK, 0, Time::ZERO);
        let (_, all) = generator
            .due(&Target { load, proposers, height: 7, ..Target::IDLE }, MOST_OVERDUE)
            .remove(0);
        let distinct: BTreeSet<Hash> = all.iter().map(Transaction::hash).collect();
        assert_eq!((all.len(), ledger.validate(&genesis.chain_id, &all)), (1000, Ok(())));
        assert!((750..850).contains(&distinct.len()), "{}", distinct.len());
        assert!((200..300).contains(&all.iter().filter_map(Swap::of).count()));
        assert!(all.iter().all(|it| it.expiry == 12));
    }

    #[test]
    fn a_bad_mix_is_refused_with_its_cause() {
        for (mix, cause) in [
            (json!({"swap": 0}), "the greatest weight"),
            (json!("swap"), "a table such as"),
            (json!("swap=1,swap=2"), "`swap` is given twice"),
        ] {
            let problem = read(json!({"mix": mix})).unwrap_err();
            assert!(problem.contains(cause), "{problem}");
        }
    }
}
