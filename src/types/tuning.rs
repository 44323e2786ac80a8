//! Settings that affect speed and admission but not what is valid, so they may change at a restart.

use std::{num::NonZeroU64, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    genesis::Genesis,
    position::{Round, Step},
};
use crate::limits;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tuning {
    /// The least time from the start of one height to the start of the next.
    #[serde(with = "humantime_serde")]
    pub block_time: Duration,
    /// How long round 0 waits for a proposal, on top of the block time.
    #[serde(with = "humantime_serde")]
    pub propose_timeout: Duration,
    /// How long round 0 waits for more votes once a quorum has voted without agreeing.
    #[serde(with = "humantime_serde")]
    pub vote_timeout: Duration,
    /// How often peers tell each other what they hold.
    #[serde(with = "humantime_serde")]
    pub repair_interval: Duration,
    /// A proposer cuts a payload when it has this many bytes…
    pub payload_bytes: usize,
    /// …or when its oldest transaction has waited this long.
    #[serde(with = "humantime_serde")]
    pub payload_interval: Duration,
    /// See [`Self::stripe_bytes`]. It is left out of format 1's files, which have no such key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stripe_bytes: Option<usize>,
    /// Payloads of one proposer that may be pending at a validator.
    pub quota: usize,
    /// Heights after which a pending payload is no longer attested; 0 for never.
    pub ageing: u64,
    /// Whether validators offer each other the payloads that lack attestations.
    pub rebroadcast: bool,
    pub broadcast: Broadcast,
    /// Under the Tendermint baseline, the most payloads that an assembler puts in a block.
    #[serde(default = "default_block_parts")]
    pub block_parts: usize,
    /// Under the baseline, whether peers relay a block's parts, or its assembler sends to all.
    #[serde(default = "default_relay_parts")]
    pub relay_parts: bool,
    /// The time from one height to the next while nothing waits to be ordered.
    #[serde(default, with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub idle_block_time: Option<Duration>,
    /// The latest heights that are kept. Without it, all are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<NonZeroU64>,
}

fn default_block_parts() -> usize {
    256
}

fn default_relay_parts() -> bool {
    true
}

/// How a payload must spread before a validator attests it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Broadcast {
    /// Holding it is enough.
    #[default]
    BestEffort,
    /// Bracha's echo and ready phases come first.
    Reliable,
}

impl Tuning {
    /// Defaults for `validators` that share one machine, where a height costs about n² checks.
    pub fn for_size(validators: usize) -> Self {
        let pairs = (validators * validators) as u64;
        let propose_timeout = Duration::from_millis(400 + pairs);
        Self {
            block_time: Duration::from_millis(100),
            propose_timeout,
            vote_timeout: propose_timeout / 4,
            repair_interval: Duration::from_millis(100 + pairs * 3 / 10),
            payload_bytes: 256 * 1024,
            payload_interval: Duration::from_millis(50),
            stripe_bytes: None,
            quota: 64,
            ageing: 256,
            rebroadcast: true,
            broadcast: Broadcast::BestEffort,
            block_parts: default_block_parts(),
            relay_parts: default_relay_parts(),
            idle_block_time: None,
            retain: None,
        }
    }

    /// Names the first setting that is out of range, and its range.
    pub fn check(&self) -> Result<(), (&'static str, String)> {
        let (instant, hour) = (Duration::from_millis(1), Duration::from_secs(3600));
        for (key, value, least) in [
            ("block_time", self.block_time, Duration::ZERO),
            ("propose_timeout", self.propose_timeout, instant),
            ("vote_timeout", self.vote_timeout, instant),
            ("repair_interval", self.repair_interval, instant),
            ("payload_interval", self.payload_interval, Duration::ZERO),
            ("idle_block_time", self.idle_block_time.unwrap_or_default(), Duration::ZERO),
        ] {
            if !(least..=hour).contains(&value) {
                return Err((key, format!("{key} is {}ms to 1h", least.as_millis())));
            }
        }
        for (key, value, least, most) in [
            ("payload_bytes", self.payload_bytes, 1, limits::PAYLOAD_BYTES),
            (
                "stripe_bytes",
                self.stripe_bytes(),
                limits::LEAST_STRIPE_BYTES,
                limits::PAYLOAD_BYTES,
            ),
            ("quota", self.quota, 1, limits::EXTENSION_IDS),
            ("block_parts", self.block_parts, 1, limits::BLOCK_PARTS),
        ] {
            if !(least..=most).contains(&value) {
                return Err((key, format!("{key} is {least} to {most}, not {value}")));
            }
        }
        Ok(())
    }

    /// A larger payload spreads in stripes. At the default, their proofs add about 1% to it.
    pub fn stripe_bytes(&self) -> usize {
        self.stripe_bytes.unwrap_or(32 * 1024)
    }

    /// The quota, lowered if need be so that all that is pending fits one extension.
    pub fn quota_in(&self, genesis: &Genesis) -> usize {
        let guests = if genesis.permissioned { 0 } else { limits::GUEST_PROPOSERS };
        self.quota.min(limits::EXTENSION_IDS / (genesis.proposers.len() + guests).max(1))
    }

    /// The longest that a healthy chain takes from one height to the next.
    pub fn longest_block_time(&self) -> Duration {
        self.block_time.max(self.idle_block_time.unwrap_or_default())
    }

    /// Each round waits half of the first round's time longer, so some round outlasts any delay.
    pub fn timeout(&self, step: Step, round: Round) -> Duration {
        let grown = |base: Duration| base + base / 2 * round;
        match step {
            // The assembler's height may start up to a block time after ours.
            Step::Propose if round == 0 => self.propose_timeout + self.block_time,
            Step::Propose => grown(self.propose_timeout),
            Step::Prevote | Step::Precommit => grown(self.vote_timeout),
        }
    }

    /// How long a request may go unanswered, at least, before another peer is asked.
    pub fn retry_timeout(&self) -> Duration {
        self.repair_interval * 4
    }

    /// The longest that anything waits before it is asked for, or sent, again.
    pub fn longest_wait(&self) -> Duration {
        (self.retry_timeout() * (1 << limits::RETRY_DOUBLINGS)).max(Duration::from_secs(30))
    }
}
