//! Reads and checks the description of a cluster.

use std::{collections::BTreeSet, net::Ipv4Addr, sync::Arc};

use amp::{
    app::{Application, Json},
    limits,
    types::{Format, GenesisError, NodeName, Protocol, SealMode, SetError, Tuning, ValidatorSet},
};
use amp_nodes::net::exposure::Exposure;

use super::Testnet;
use crate::spec::{
    Apps, exposure,
    geography::Geography,
    input::{Field, Problem, application_table},
    retention::{Chain, Retention},
    topology::{Graph, Topology},
    tuning::read_tuning,
};

#[rustfmt::skip]
pub const KEYS: &[&str] = &[
    "description", "format", "n", "f", "proposers", "powers", "protocol", "app", "app_config",
    "permissioned", "fifo", "sealed",
    "topology", "degree", "links", "host", "port", "seed", "log_format", "index_transactions",
    "release",
    "listen", "allow_hosts", "allow_origins",
    "regions", "latencies",
    "retain", "snapshot_interval", "payload_lifetime", "min_free_mb",
    "block_time", "propose_timeout", "vote_timeout", "repair_interval", "payload_bytes",
    "payload_interval", "quota", "ageing", "rebroadcast", "broadcast", "block_parts", "relay_parts",
    "idle_block_time", "stripe_bytes",
];
/// The last of [`KEYS`]: those that [`read_tuning`] reads, and that a node may restart with.
pub const TUNING_KEYS: &[&str] = KEYS.split_at(KEYS.len() - 14).1;

/// As a genesis holds it. That leaves room for the rest of the file.
const APP_CONFIG_BYTES: usize = amp_nodes::limits::HOME_FILE_BYTES as usize / 2;
const RESUMING_HINT: &str =
    "leave the setting out to resume it, use another --dir, or start over with --fresh";

impl Testnet {
    /// Reads a `[testnet]` table. What it leaves out comes from `resumed`, or is the default.
    pub fn read(table: &Field, resumed: Option<&Self>, apps: &Apps) -> Result<Self, Problem> {
        table.only("a testnet", KEYS)?;
        table.optional::<String>("description")?;
        let powers = read_powers(table, resumed)?;
        let fresh = Self::with_powers(powers.clone());
        let base = resumed.unwrap_or(&fresh);
        let app_names: Vec<&str> = apps.iter().map(|app| app.name()).collect();
        let word = |key: &str, words: &[&str], default: &str| -> Result<String, Problem> {
            Ok(table.optional_word(key, key, words)?.unwrap_or(default).to_owned())
        };
        let fifo = table.or("fifo", base.fifo)?;
        let mut testnet = Self {
            format: read_format(table, base.format)?,
            powers,
            f: table.or("f", base.f)?,
            proposers: table.or("proposers", base.proposers)?,
            protocol: word("protocol", &["amp", "tendermint"], &base.protocol)?,
            app: word("app", &app_names, &base.app)?,
            app_config: read_app_config(table)?.or_else(|| base.app_config.clone()),
            permissioned: table.or("permissioned", base.permissioned || fifo)?,
            fifo,
            sealed: read_sealed(table, base.sealed)?,
            topology: base.topology.clone(),
            geography: base.geography.clone(),
            host: table.or("host", base.host)?,
            port: table.optional("port")?.or(base.port),
            exposure: exposure::read(table, &base.exposure)?,
            seed: table.or("seed", base.seed)?,
            log_format: word("log_format", &["text", "json"], &base.log_format)?,
            index_transactions: table.or("index_transactions", base.index_transactions)?,
            release: table.optional("release")?,
            retention: base.retention,
            tuning: base.tuning.clone(),
        };
        if let Some(resumed) = resumed {
            testnet.check_resumes(resumed, table)?;
        }
        testnet.check(table)?;
        testnet.geography = base.geography.read(table, |name| testnet.require_known(name))?;
        testnet.topology = testnet.read_topology(table)?;
        testnet.tuning = read_tuning(table, &testnet.tuning_after(base))?;
        let app = testnet.read_app(table, apps)?;
        let chain =
            Chain { format: testnet.format, is_fifo: fifo, app: &*app, tuning: &testnet.tuning };
        testnet.retention = Retention::read(table, &chain, resumed.map(|it| it.retention))?;
        resumed.iter().try_for_each(|resumed| testnet.check_resumes(resumed, table))?;
        Ok(testnet)
    }

    fn read_app(&self, table: &Field, apps: &Apps) -> Result<Arc<dyn Application>, Problem> {
        let key = if self.app_config.is_some() { "app_config" } else { "app" };
        let app = self.application(apps).map_err(|cause| table.blame(key).problem(cause))?;
        let refuse = |cause: String| Err(table.blame("format").problem(cause));
        match self.format {
            Format::ONE if app.needs_block_times() => refuse(format!(
                "the app {:?} needs the block times of format 2, and this chain has format 1",
                self.app
            )),
            Format::ONE if self.app_config.is_some() => {
                refuse(GenesisError::AppConfigFormat.to_string())
            }
            _ => Ok(app),
        }
    }

    fn with_powers(powers: Vec<u64>) -> Self {
        Self {
            format: Format::LATEST,
            f: powers.iter().sum::<u64>().saturating_sub(1) / 3,
            proposers: 3,
            protocol: "amp".into(),
            app: "ledger".into(),
            app_config: None,
            permissioned: false,
            fifo: false,
            sealed: None,
            topology: Topology::Mesh,
            geography: Geography::default(),
            host: Ipv4Addr::LOCALHOST.into(),
            port: None,
            exposure: Exposure::default(),
            seed: 0,
            log_format: "text".into(),
            index_transactions: true,
            release: None,
            retention: Retention::default(),
            tuning: Tuning::for_size(powers.len()),
            powers,
        }
    }

    /// The tuning of `base`, in which the times that were at their defaults follow the latencies.
    fn tuning_after(&self, base: &Self) -> Tuning {
        let (mut tuning, old, new) =
            (base.tuning.clone(), base.default_tuning(), self.default_tuning());
        for (time, old, new) in [
            (&mut tuning.propose_timeout, old.propose_timeout, new.propose_timeout),
            (&mut tuning.vote_timeout, old.vote_timeout, new.vote_timeout),
            (&mut tuning.repair_interval, old.repair_interval, new.repair_interval),
        ] {
            if *time == old {
                *time = new;
            }
        }
        tuning
    }

    fn check(&self, table: &Field) -> Result<(), Problem> {
        let fail =
            |key: &str, cause: &dyn ToString| Err(table.blame(key).problem(cause.to_string()));
        if let Err(cause) = ValidatorSet::check_powers(&self.powers, self.f) {
            return fail("f", &cause);
        }
        if usize::from(self.proposers) > limits::LISTED_PROPOSERS {
            return fail("proposers", &GenesisError::Proposers(self.proposers.into()));
        }
        if self.fifo && !self.permissioned {
            return fail("permissioned", &GenesisError::OpenFifo);
        }
        if self.fifo && self.protocol() == Protocol::Tendermint {
            return fail("fifo", &GenesisError::BaselineFifo);
        }
        if self.sealed.is_some() && self.format == Format::ONE {
            return fail("sealed", &GenesisError::SealedFormat);
        }
        if let Err(cause) = self.check_key_shares(&self.first_set()) {
            return fail("powers", &cause);
        }
        let ports = 2 * (self.n() + self.proposers);
        if self.port.is_some_and(|port| port.checked_add(ports).is_none()) {
            return fail(
                "port",
                &format!("`port` is the first of {} ports, all from 1 to 65535", ports + 1),
            );
        }
        if self.host.is_unspecified() {
            let cause = "`host` is an address at which the nodes can reach each other";
            return fail("host", &format!("{cause}; to bind every address, set `listen`"));
        }
        Ok(())
    }

    /// The settings that the genesis fixes must be as they were.
    fn check_resumes(&self, resumed: &Self, table: &Field) -> Result<(), Problem> {
        let fixed = |it: &Self| {
            [
                ("format", it.format.number().to_string()),
                ("n", it.n().to_string()),
                ("powers", format!("{:?}", it.powers)),
                ("f", it.f.to_string()),
                ("proposers", it.proposers.to_string()),
                ("protocol", it.protocol.clone()),
                ("app", it.app.clone()),
                ("fifo", it.fifo.to_string()),
                ("sealed", it.sealed.map_or("off".into(), |mode| mode.to_string())),
                ("permissioned", it.permissioned.to_string()),
                (
                    "snapshot_interval",
                    it.retention.snapshot_interval.map_or(0, u64::from).to_string(),
                ),
                ("payload_lifetime", it.retention.payload_lifetime.unwrap_or(0).to_string()),
            ]
        };
        if self.app_config != resumed.app_config {
            return Err(table
                .blame("app_config")
                .problem("the chain in this directory has another app_config")
                .hint(RESUMING_HINT));
        }
        match fixed(resumed).into_iter().zip(fixed(self)).find(|(old, new)| old != new) {
            Some(((key, old), (_, new))) => Err(table
                .blame(key)
                .problem(format!("the chain in this directory has {key} = {old}, not {new}"))
                .hint(RESUMING_HINT)),
            None => Ok(()),
        }
    }

    fn read_topology(&self, table: &Field) -> Result<Topology, Problem> {
        let implied = [("links", "explicit"), ("degree", "random")]
            .into_iter()
            .filter(|it| table.get(it.0).is_some());
        let mut kind =
            table.optional_word("topology", "topology", &["mesh", "ring", "random", "explicit"])?;
        for (key, needed) in implied {
            if *kind.get_or_insert(needed) != needed {
                return Err(table
                    .blame(key)
                    .problem(format!("`{key}` goes with topology = \"{needed}\"")));
            }
        }
        let topology = match kind {
            None => return Ok(self.topology.clone()),
            Some("mesh") => Topology::Mesh,
            Some("ring") => Topology::Ring,
            Some("random") => match table.required("degree")? {
                degree if (2..self.n()).contains(&degree) => {
                    Topology::Random { degree, seed: self.seed }
                }
                _ => return Err(table.blame("degree").expected("at least 2 and less than n")),
            },
            Some(_) => {
                let links =
                    table.get("links").ok_or_else(|| table.problem("`links` is missing"))?;
                Topology::Explicit { links: self.read_links(&links)? }
            }
        };
        if !Graph::new(&topology, self.n()).connects(&self.validators()) {
            return Err(table
                .blame("links")
                .problem("these links do not connect all the validators"));
        }
        Ok(topology)
    }

    /// An end that is a region stands for each of its nodes, as far as they can be linked.
    fn read_links(&self, field: &Field) -> Result<Vec<[NodeName; 2]>, Problem> {
        let is_link = |[a, b]: &[NodeName; 2]| a != b && (a.is_validator() || b.is_validator());
        let pairs = |ends: &[Vec<NodeName>]| -> Vec<[NodeName; 2]> {
            let [these, those] = ends else { return Vec::new() };
            these.iter().flat_map(|a| those.iter().map(|b| [*a, *b])).filter(is_link).collect()
        };
        let field = field.clone().with_regions(&self.geography.regions);
        let given = field.each(|link| link.each(|end| end.nodes(None)))?;
        let (mut seen, mut links) = (BTreeSet::new(), Vec::<[NodeName; 2]>::new());
        for (place, ends) in given.into_iter().enumerate() {
            // A file that repeated a pair of large regions would otherwise grow without bound.
            if !seen.insert(ends.clone()) {
                continue;
            }
            let blamed = || field.items().map_or_else(|| field.clone(), |it| it[place].clone());
            let is_known = ends.iter().flatten().try_for_each(|end| self.require_known(*end));
            is_known.map_err(|problem| blamed().locate(problem))?;
            match pairs(&ends) {
                none if none.is_empty() => {
                    let what = "a list of pairs of nodes, each with a validator in it";
                    return Err(blamed().expected(what));
                }
                pairs => links.extend(pairs),
            }
        }
        Ok(links)
    }

    fn require_known(&self, name: NodeName) -> Result<(), Problem> {
        let count = if name.is_validator() { self.n() } else { self.proposers };
        if name.twin || name.index >= count { Err(self.no_such_node(name)) } else { Ok(()) }
    }
}

/// An empty table is as good as none.
fn read_app_config(table: &Field) -> Result<Option<Json>, Problem> {
    let is_given = |it: &Field| it.value.as_object().is_none_or(|keys| !keys.is_empty());
    let Some(field) = table.get("app_config").filter(is_given) else { return Ok(None) };
    let config: Json = application_table(table, "app_config", "{ chain_id = 5 }")?.into();
    match format!("{:#}", serde_json::json!([config])).len() {
        ..=APP_CONFIG_BYTES => Ok(Some(config)),
        bytes => Err(field.problem(format!(
            "`app_config` takes {bytes} bytes as JSON; the limit is {APP_CONFIG_BYTES}"
        ))),
    }
}

fn read_sealed(table: &Field, default: Option<SealMode>) -> Result<Option<SealMode>, Problem> {
    Ok(match table.optional_word("sealed", "sealing mode", &["off", "optional", "required"])? {
        None => default,
        Some("optional") => Some(SealMode::Optional),
        Some("required") => Some(SealMode::Required),
        Some(_) => None,
    })
}

fn read_format(table: &Field, default: Format) -> Result<Format, Problem> {
    let latest = Format::LATEST.number();
    Format::new(table.or("format", default.number())?)
        .ok_or_else(|| table.blame("format").expected(&format!("from 1 to {latest}")))
}

fn read_powers(table: &Field, resumed: Option<&Testnet>) -> Result<Vec<u64>, Problem> {
    let (n, powers): (Option<usize>, Option<Vec<u64>>) =
        (table.optional("n")?, table.optional("powers")?);
    let powers = match (n, powers, resumed) {
        (Some(n), ..) if !(1..=limits::VALIDATORS).contains(&n) => {
            return Err(table.blame("n").problem(SetError::Validators(n)));
        }
        (Some(n), Some(powers), _) if n != powers.len() => {
            return Err(table
                .blame("powers")
                .problem(format!("there are {} powers, and n is {n}", powers.len())));
        }
        (_, Some(powers), _) => powers,
        (n, None, Some(resumed)) if n.is_none_or(|n| n == resumed.powers.len()) => {
            resumed.powers.clone()
        }
        (Some(n), None, _) => vec![1; n],
        // `--f 2` alone asks for the smallest testnet that tolerates it.
        (None, None, _) => {
            vec![1; table.or("f", 1_usize)?.clamp(1, (limits::VALIDATORS - 1) / 3) * 3 + 1]
        }
    };
    ValidatorSet::check_powers(&powers, 0).map_err(|cause| table.blame("powers").problem(cause))?;
    Ok(powers)
}
