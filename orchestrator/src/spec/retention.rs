//! The settings for long runs: snapshots, pruning, idle chains, and the room to leave on the disk.

use std::num::NonZeroU64;

use amp::{
    app::Application,
    limits::{LEAST_PAYLOAD_LIFETIME_HEIGHTS, PAYLOAD_LIFETIME_HEIGHTS},
    types::{Format, Height, Tuning},
};
use serde::{Deserialize, Serialize};

use super::{
    input::{Field, Problem},
    tuning::{FORMAT_1, check_format},
};

/// The most that `retain` and `snapshot_interval` may be. No sum of heights then overflows.
const MOST_HEIGHTS: Height = 1_000_000_000;

/// Each is left out of `testnet.json` if it is not there, so that the first release can read it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// The genesis fixes these two.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_interval: Option<NonZeroU64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload_lifetime: Option<Height>,
    /// The testnet stops when the disk has fewer megabytes than this left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_free_mb: Option<u64>,
}

/// What the settings must suit.
pub struct Chain<'a> {
    pub format: Format,
    pub is_fifo: bool,
    pub app: &'a dyn Application,
    pub tuning: &'a Tuning,
}

/// About every ten seconds, and twice within what is kept.
pub fn default_snapshot_interval(tuning: &Tuning) -> Height {
    let usual: Height = (10_000 / tuning.block_time.as_millis().max(1) as u64).max(100);
    tuning.retain.map_or(usual, |retain| usual.min(retain.get() / 2).max(2))
}

impl Chain<'_> {
    fn why_no_snapshots(&self) -> Option<String> {
        if !self.format.has_epochs() {
            return Some(FORMAT_1.into());
        }
        let why = "does not implement `State::snapshot`, so it can only replay its chain";
        let why = || format!("needs snapshots, and the application {} {why}", self.app.name());
        self.app.genesis().snapshot().is_none().then(why)
    }

    fn read_interval(&self, table: &Field) -> Result<Option<NonZeroU64>, Problem> {
        match (table.optional::<Height>("snapshot_interval")?, self.why_no_snapshots()) {
            (Some(1..), Some(why)) => {
                Err(table.blame("snapshot_interval").problem(format!("`snapshot_interval` {why}")))
            }
            (_, Some(_)) => Ok(None),
            (given, None) => {
                Ok(NonZeroU64::new(given.unwrap_or(default_snapshot_interval(self.tuning))))
            }
        }
    }

    fn read_lifetime(&self, table: &Field) -> Result<Option<Height>, Problem> {
        let (least, most) = (LEAST_PAYLOAD_LIFETIME_HEIGHTS, PAYLOAD_LIFETIME_HEIGHTS);
        let refuse = |why: &str| {
            table.blame("payload_lifetime").problem(format!("`payload_lifetime` {why}"))
        };
        match table.optional::<Height>("payload_lifetime")? {
            None => Ok((self.format.has_epochs() && !self.is_fifo).then_some(most)),
            Some(_) if !self.format.has_epochs() => Err(refuse(FORMAT_1)),
            Some(_) if self.is_fifo => {
                Err(refuse("does not go with fifo, under which no payload expires"))
            }
            Some(given) if (least..=most).contains(&given) => Ok(Some(given)),
            Some(given) => Err(refuse(&format!("is {least} to {most} heights, not {given}"))),
        }
    }
}

impl Retention {
    /// A chain that is `resumed` keeps what the table leaves out.
    pub fn read(table: &Field, chain: &Chain, resumed: Option<Self>) -> Result<Self, Problem> {
        let kept = |key: &str| resumed.filter(|_| table.get(key).is_none());
        let this = Self {
            snapshot_interval: kept("snapshot_interval")
                .map_or_else(|| chain.read_interval(table), |it| Ok(it.snapshot_interval))?,
            payload_lifetime: kept("payload_lifetime")
                .map_or_else(|| chain.read_lifetime(table), |it| Ok(it.payload_lifetime))?,
            min_free_mb: table.optional("min_free_mb")?.or(resumed.and_then(|it| it.min_free_mb)),
        };
        for (key, heights) in
            [("retain", chain.tuning.retain), ("snapshot_interval", this.snapshot_interval)]
        {
            if heights.is_some_and(|it| it.get() > MOST_HEIGHTS) {
                return Err(table.blame(key).expected(&format!("at most {MOST_HEIGHTS} heights")));
            }
        }
        if chain.tuning.retain.is_some() && this.snapshot_interval.is_none() {
            let why = chain.why_no_snapshots();
            let why =
                why.unwrap_or("needs snapshots, and this chain has snapshot_interval = 0".into());
            return Err(table.blame("retain").problem(format!("`retain` {why}")));
        }
        let outcome = check_format(chain.format, chain.tuning);
        outcome.map(|()| this).map_err(|(key, cause)| table.blame(key).problem(cause))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use amp::app::{Draft, Hash, Json, Rejection, State, Transaction};
    use serde_json::json;

    use super::*;
    use crate::spec::input::Document;

    /// It implements only what an application must.
    struct Plain(Arc<dyn Application>);

    impl Application for Plain {
        fn name(&self) -> &str {
            "plain"
        }

        fn validate(&self, chain: &Hash, all: &[Transaction]) -> Result<(), Rejection> {
            self.0.validate(chain, all)
        }

        fn genesis(&self) -> Box<dyn State> {
            Box::new(Self(self.0.clone()))
        }

        fn compose(&self, request: &Json, draft: &Draft) -> Result<Transaction, Rejection> {
            self.0.compose(request, draft)
        }

        fn sample(&self, draft: &Draft) -> Transaction {
            self.0.sample(draft)
        }
    }

    impl State for Plain {
        fn execute(&mut self, _: &Transaction) -> Result<String, Rejection> {
            Ok(String::new())
        }

        fn state_hash(&mut self) -> Hash {
            Hash::ZERO
        }
    }

    #[test]
    fn an_application_without_snapshots_replays_and_refuses_retain() {
        let read = |retain: u64| {
            let tuning = &Tuning { retain: NonZeroU64::new(retain), ..Tuning::for_size(4) };
            let app = &Plain(amp::app::bundled().remove(0));
            let chain = Chain { format: Format::LATEST, is_fifo: false, app, tuning };
            Retention::read(&Document::from_json(json!({"retain": retain})).root(), &chain, None)
        };
        assert_eq!(read(0).unwrap().snapshot_interval, None);
        let refusal = read(100).unwrap_err().to_string();
        assert!(refusal.contains("plain does not implement `State::snapshot`"), "{refusal}");
    }
}
