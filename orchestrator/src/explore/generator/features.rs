//! The world of one scenario: its testnet and its load.
//!
//! Each seed turns on a few features, each of which stretches the world in one direction, and
//! leaves the rest off (swarm testing). So extremes meet each other now and then, and most
//! scenarios stay small and fast.

use amp::{
    limits,
    types::{NodeName, SealMode},
};
use serde_json::{Value, json};

use super::rng::ScenarioRng;
use crate::{
    explore::scenario::{Table, table},
    spec::geography::cities,
};

#[derive(Clone, Copy, Debug)]
pub struct Features {
    /// More than 10 validators.
    pub large_set: bool,
    pub low_f: bool,
    pub extreme_powers: bool,
    pub long_timeouts: bool,
    pub long_waits: bool,
    pub large_payloads: bool,
    pub slow_links: bool,
    pub capped_links: bool,
    pub baseline: bool,
    pub changed_settings: bool,
    pub guests: bool,
    pub duplicates: bool,
    pub expiries: bool,
    pub swaps: bool,
    pub regions: bool,
    pub resets: bool,
    /// Link faults with `both = true`.
    pub two_way_faults: bool,
    /// The validator set changes.
    pub epochs: bool,
    pub clocks: bool,
    pub format_1: bool,
    /// Some or all transactions are sealed.
    pub sealed: Option<SealMode>,
    /// Snapshots come every few heights, and in most such worlds little more is kept.
    pub snapshots: bool,
    pub pruning: bool,
    pub wipes: bool,
    /// The chain slows down when the load pauses.
    pub idling: bool,
    /// The application is the EVM, with its own load.
    pub evm: bool,
    /// Even a payload of a few transactions spreads in stripes.
    pub stripes: bool,
}

impl Features {
    pub fn draw(rng: &mut ScenarioRng, has_evm: bool) -> Self {
        let (large_set, capped_links) = (rng.chance(3), rng.chance(6));
        // A seed that gets none of the features drawn from this has the scenario that it would
        // have if they did not exist.
        let mut fork = rng.fork();
        let (regions, resets, two_way_faults) = (fork.chance(8), fork.chance(8), fork.chance(8));
        let format_1 = fork.chance(8);
        let mut late_fork = fork.fork();
        let [snapshots, wipes, idling] = [35, 15, 6].map(|it| late_fork.chance(it) && !format_1);
        let pruning = snapshots && late_fork.chance(85);
        let evm = late_fork.fork().chance(4) && has_evm && !format_1;
        let stripes = late_fork.fork().fork().chance(12) && !format_1;
        Self {
            large_set,
            low_f: rng.chance(12),
            extreme_powers: rng.chance(if large_set { 30 } else { 8 }),
            long_timeouts: rng.chance(6),
            // A cap tells most when many bytes have piled up behind it.
            long_waits: rng.chance(if capped_links { 50 } else { 3 }),
            large_payloads: rng.chance(if capped_links { 60 } else { 4 }),
            slow_links: rng.chance(5),
            capped_links,
            baseline: rng.chance(12),
            changed_settings: rng.chance(10),
            guests: rng.chance(6),
            duplicates: rng.chance(20),
            expiries: rng.chance(20),
            swaps: rng.chance(8) && !evm,
            regions,
            resets,
            two_way_faults,
            epochs: fork.chance(if large_set { 10 } else { 25 }) && !format_1,
            clocks: fork.chance(10) && !format_1,
            format_1,
            sealed: fork
                .maybe(if format_1 { 0 } else { 20 }, &[SealMode::Optional, SealMode::Required]),
            snapshots,
            pruning,
            wipes: wipes || pruning,
            idling,
            evm,
            stripes,
        }
    }

    /// How many times longer than usual the scenario's waits are. Its heights are slower too.
    pub fn time_scale(&self) -> u64 {
        if self.long_waits {
            10
        } else if self.long_timeouts || self.slow_links || self.regions {
            4
        } else {
            1
        }
    }

    pub fn most_load_rate(&self) -> u64 {
        if self.large_payloads { 5 } else { 50 / self.time_scale() }
    }

    /// Whether validators that stay down for a while make this world more telling.
    pub fn is_for_outages(&self) -> bool {
        self.large_set || self.extreme_powers || self.slow_links || self.capped_links
    }

    fn size(&self, rng: &mut ScenarioRng) -> u64 {
        match self.large_set {
            true if rng.chance(20) => 34,
            true => rng.pick(&[11, 13, 13, 16, 16, 22]),
            false if rng.chance(72) => 4,
            false => rng.pick(&[1, 2, 3, 5, 5, 6, 7, 7, 7, 10]),
        }
    }

    fn powers(&self, n: u64, rng: &mut ScenarioRng) -> Option<Vec<u64>> {
        if !self.extreme_powers {
            return rng.chance(12).then(|| (0..n).map(|_| rng.number(1..=4)).collect());
        }
        let (heavy, most) = (rng.number(1..=4), rng.pick(&[100, limits::POWER]));
        // The sealing key has a share for each unit of power.
        let most = if self.sealed.is_some() {
            (limits::KEY_SHARES as u64 - n) / n.max(heavy) + 1
        } else {
            most
        };
        let is_scattered = rng.chance(30);
        let power = |index: u64| match index < heavy {
            _ if is_scattered => rng.number(1..=most),
            true => most - rng.number(0..=1),
            false => 1,
        };
        Some((0..n).map(power).collect())
    }

    /// Timeouts are short unless a feature says otherwise, so that a second holds several rounds.
    fn times(&self, rng: &mut ScenarioRng) -> Table {
        let mut times = table(json!({
            "block_time": rng.maybe(35, &["20ms", "50ms", "200ms", "200ms"]),
            "propose_timeout": rng.maybe(85, &["50ms", "100ms", "200ms"]),
            "vote_timeout": rng.maybe(85, &["10ms", "30ms", "60ms"]),
            "repair_interval": rng.maybe(25, &["50ms", "300ms"]),
            "payload_interval": rng.maybe(85, &["100ms", "150ms"]),
        }));
        let long = [(); 3].map(|()| self.long_timeouts && rng.chance(55));
        let mut set = |is_on: bool, key: &str, millis: &[u64]| {
            if is_on {
                times.insert(key.into(), rng.millis(millis).into());
            }
        };
        set(self.large_set, "block_time", &[300, 500]);
        set(self.large_set, "repair_interval", &[300, 500]);
        set(self.large_set, "propose_timeout", &[200, 1500]);
        let scale = self.time_scale();
        set(scale > 1, "block_time", &[100 * scale, 200 * scale]);
        set(scale > 1, "propose_timeout", &[100 * scale, 200 * scale]);
        set(scale > 1, "vote_timeout", &[30 * scale, 60 * scale]);
        set(scale > 1, "payload_interval", &[50 * scale, 100 * scale]);
        set(self.slow_links, "propose_timeout", &[2000, 5000]);
        for (key, is_long) in
            ["propose_timeout", "vote_timeout", "repair_interval"].into_iter().zip(long)
        {
            set(is_long, key, &[2000, 10_000, 20_000]);
        }
        times
    }

    pub fn testnet(&self, rng: &mut ScenarioRng) -> Table {
        let n = self.size(rng);
        let powers = self.powers(n, rng);
        let most_f = (powers.as_ref().map_or(n, |it| it.iter().sum()) - 1) / 3;
        let topology = rng.maybe(if n > 3 { 25 } else { 0 }, &["ring", "random"]);
        let fifo_chance = match self {
            Self { baseline: true, .. } | Self { guests: true, .. } => 0,
            Self { changed_settings: true, .. } => 35,
            _ => 12,
        };
        let mut testnet = table(json!({
            "format": self.format_1.then_some(1),
            "sealed": self.sealed,
            "n": n,
            "powers": powers,
            "f": rng.maybe(if self.low_f { 100 } else { 0 }, &[0, most_f / 2, most_f.max(1) - 1]),
            "proposers": rng.pick(&[1, 1, 2, 2, 3]),
            "protocol": self.baseline.then_some("tendermint"),
            "app": rng.maybe(if self.swaps { 0 } else { 97 }, &["bytes"]),
            "topology": topology,
            "degree": (topology == Some("random")).then(|| rng.number(2..=n - 1)),
            "fifo": rng.maybe(fifo_chance, &[true]),
            "permissioned": rng.maybe(5, &[true]),
            "broadcast": rng.maybe(if self.guests { 40 } else { 12 }, &["reliable"]),
            "rebroadcast": rng.maybe(12, &[false]),
            "ageing": rng.maybe(if self.guests { 85 } else { 15 }, &[0, 2, 4, 8, 16]),
            "quota": rng.maybe(if self.baseline { 40 } else { 15 }, &[1, 2, 4]),
            "payload_bytes": rng.maybe(if self.large_payloads { 40 } else { 0 }, &[1, limits::PAYLOAD_BYTES]),
            "block_parts": rng.maybe(if self.baseline { 20 } else { 0 }, &[1, 4]),
            "relay_parts": rng.maybe(if self.baseline { 30 } else { 0 }, &[false]),
        }));
        testnet.extend(self.times(rng));
        if self.evm {
            testnet.insert("app".into(), "evm".into());
            // A small block fills after a stall, and then skips transactions.
            let config =
                rng.maybe(50, &[json!({"gas_limit": 1_000_000, "base_fee": 0, "chain_id": 5})]);
            testnet.extend(table(json!({"app_config": config})));
        }
        if self.snapshots {
            let expires = !testnet.contains_key("fifo");
            testnet.extend(table(json!({
                "retain": self.pruning.then(|| rng.pick(&[1, 2, 4, 4, 8])),
                "snapshot_interval": rng.pick(&[1, 2, 2, 3, 5]),
                "payload_lifetime": rng.maybe(if expires { 50 } else { 0 }, &[16, 24]),
            })));
        }
        if self.stripes {
            testnet.insert("stripe_bytes".into(), rng.pick(&[1024, 1024, 1500, 4096]).into());
        }
        if self.idling {
            testnet.insert("idle_block_time".into(), rng.millis(&[400, 1500]).into());
        }
        if self.regions {
            let proposers = testnet["proposers"].as_u64().unwrap_or(0) as u16;
            let validators = (0..n as u16).map(NodeName::validator);
            testnet
                .extend(geography(validators.chain((0..proposers).map(NodeName::proposer)), rng));
        }
        testnet
    }

    pub fn load(&self, rng: &mut ScenarioRng) -> Table {
        let (most, premature) = (self.most_load_rate(), limits::TRANSACTION_LIFETIME_HEIGHTS + 3);
        let sizes: &[usize] = match self {
            Self { large_payloads: true, .. } => &[20_000, limits::TRANSACTION_BYTES],
            Self { stripes: true, .. } => &[700, 2500, 6000],
            _ => &[],
        };
        table(json!({
            "rate": if self.large_payloads { most } else { rng.pick(&[most / 5, 2 * most / 5, most]) },
            "size": (!sizes.is_empty()).then(|| rng.pick(sizes)),
            "mix": self.swaps.then(|| json!({"transfer": 1, "swap": rng.pick(&[1, 3])})),
            "duplicates": self.duplicates.then(|| rng.pick(&[20, 60])),
            // A transaction runs about three heights after it is made, so these lie at the edges.
            "lifetime": self.expiries.then(|| rng.pick(&[2, 3, 4, 6, premature])),
            "sealed": (self.sealed == Some(SealMode::Optional)).then(|| rng.pick(&[20, 50, 100])),
        }))
    }
}

/// Scatters nodes over a few cities, and now and then leaves one in none. The latencies are the
/// world's, or drawn blindly, so that they differ by direction and a detour may be quicker.
fn geography(nodes: impl Iterator<Item = NodeName>, rng: &mut ScenarioRng) -> Table {
    let cities: Vec<&str> = (0..rng.number(2..=5)).map(|_| rng.pick(&cities())).collect();
    let mut regions = Table::new();
    for node in nodes {
        if (regions.is_empty() || rng.chance(95))
            && let Value::Array(members) = regions.entry(rng.pick(&cities)).or_insert(json!([]))
        {
            members.push(json!(node));
        }
    }
    let is_world = rng.chance(60);
    let mut row = |from: &String| -> (String, Value) {
        let cell = |to: &String| {
            let millis: &[u64] = if from == to { &[0, 1] } else { &[1, 20, 80, 150, 400] };
            (to.clone(), json!(rng.pick(millis)))
        };
        (from.clone(), regions.keys().map(cell).collect())
    };
    let latencies = if is_world { json!("world") } else { regions.keys().map(&mut row).collect() };
    table(json!({"regions": regions, "latencies": latencies}))
}
