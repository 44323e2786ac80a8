//! The description of a cluster: what a file in `testnets/` says, with every default filled in.

mod reading;

use std::{net::IpAddr, sync::Arc, time::Duration};

use amp::{
    app::{Application, Json},
    crypto::Hash,
    effect::Time,
    sealing::{self, Dealer, DealingError},
    types::{
        Format, Genesis, Member, NodeName, Protocol, SealMode, Sealing, Tuning, ValidatorId,
        ValidatorSet,
    },
};
use amp_nodes::net::exposure::Exposure;
use serde::{Deserialize, Serialize};

pub use self::reading::{KEYS, TUNING_KEYS};
use super::{
    Apps,
    apps::app_named,
    geography::Geography,
    input::Problem,
    keys::{key_of, operator_key_of},
    powers::PowerTable,
    release::Release,
    retention::Retention,
    topology::{Graph, Topology},
};
use crate::failure::Failure;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Testnet {
    /// The chain's, which is also that of this description on disk.
    pub format: Format,
    /// One for each validator of the genesis.
    pub powers: Vec<u64>,
    pub f: u64,
    pub proposers: u16,
    pub protocol: String,
    pub app: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app_config: Option<Json>,
    pub permissioned: bool,
    pub fifo: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<SealMode>,
    pub topology: Topology,
    #[serde(flatten)]
    pub geography: Geography,
    pub host: IpAddr,
    /// The first of a run of ports, if the user chose it. 0 asks for any that are free.
    pub port: Option<u16>,
    #[serde(flatten)]
    pub exposure: Exposure,
    pub seed: u64,
    pub log_format: String,
    pub index_transactions: bool,
    /// What the nodes start on. Without it, that is what each last ran, or this binary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<Release>,
    #[serde(flatten)]
    pub retention: Retention,
    pub tuning: Tuning,
}

impl Testnet {
    /// Its application, under its `app_config`.
    pub fn application(&self, apps: &Apps) -> Result<Arc<dyn Application>, Failure> {
        app_named(apps, &self.app, self.app_config.as_ref())
    }

    /// The longest that the network may take to carry a message between two validators.
    pub fn longest_path(&self) -> Duration {
        match self.geography.longest_latency() {
            Duration::ZERO => Duration::ZERO,
            latency => latency * self.graph().diameter(&self.validators()).unwrap_or(1).max(1),
        }
    }

    /// The default times allow for the latencies, so that a healthy chain decides in round 0.
    pub fn default_tuning(&self) -> Tuning {
        let (mut tuning, path) = (Tuning::for_size(self.powers.len()), self.longest_path());
        // The assembler may begin a height one path after others, and its proposal takes another.
        tuning.propose_timeout += 2 * path;
        tuning.vote_timeout += path;
        // A request is tried again after four of these, and its answer takes two latencies.
        tuning.repair_interval += self.geography.longest_latency();
        tuning
    }

    /// Whether the sealing key, if there is one, can be dealt to `set`.
    pub fn check_key_shares(&self, set: &PowerTable) -> Result<(), DealingError> {
        let powers: Vec<u64> = set.powers.values().copied().collect();
        self.sealed.map_or(Ok(()), |_| sealing::key_share_counts(&powers, set.f).map(drop))
    }

    /// Says why a client may not send a transaction that is sealed, or one that is not.
    pub fn check_sealing(&self, is_sealed: bool) -> Result<(), &'static str> {
        match (self.sealed, is_sealed) {
            (None, true) => Err("this testnet has sealed = \"off\", so nothing can be sealed"),
            (Some(SealMode::Required), false) => {
                Err("this testnet has sealed = \"required\", so everything must be sealed")
            }
            _ => Ok(()),
        }
    }

    pub fn no_such_node(&self, name: NodeName) -> Problem {
        let range = |letter: char, count: u16| match count {
            0 => "no proposer".to_owned(),
            1 => format!("{letter}0"),
            _ => format!("{letter}0 to {letter}{}", count - 1),
        };
        let hint =
            format!("this testnet has {} and {}", range('v', self.n()), range('p', self.proposers));
        Problem::new(format!("no node is named \"{name}\"")).hint(hint)
    }

    pub fn protocol(&self) -> Protocol {
        if self.protocol == "tendermint" { Protocol::Tendermint } else { Protocol::Amp }
    }

    pub fn n(&self) -> u16 {
        self.powers.len() as u16
    }

    /// Those of the genesis.
    pub fn validators(&self) -> Vec<NodeName> {
        (0..self.n()).map(NodeName::validator).collect()
    }

    /// The nodes that the genesis lists.
    pub fn nodes(&self) -> Vec<NodeName> {
        self.validators().into_iter().chain((0..self.proposers).map(NodeName::proposer)).collect()
    }

    pub fn power(&self, name: NodeName) -> u64 {
        self.powers
            .get(usize::from(name.index))
            .copied()
            .filter(|_| name.is_validator())
            .unwrap_or(0)
    }

    /// The set of epoch 0.
    pub fn first_set(&self) -> PowerTable {
        PowerTable {
            powers: self.validators().into_iter().zip(self.powers.clone()).collect(),
            f: self.f,
        }
    }

    pub fn graph(&self) -> Graph {
        Graph::new(&self.topology, self.n())
    }

    /// A chain that begins at `time`, and whose id and keys all follow from `secret`.
    pub fn genesis(&self, secret: &Hash, time: Time) -> Genesis {
        let public = |name: NodeName| key_of(secret, name).public();
        let member = |name: NodeName| Member {
            id: ValidatorId(name.index),
            key: public(name),
            power: self.power(name),
        };
        let chain_id = Hash::of("amp/chain", secret);
        let members = self.validators().into_iter().map(member).collect();
        let validators = ValidatorSet { faulty_power: self.f, members };
        let sealing = self.sealed.map(|mode| {
            let dealer = Dealer::new(&operator_key_of(secret), &chain_id);
            let dealing = dealer.deal(0, &validators).expect("the powers were checked when read");
            Sealing { mode, key: dealer.public_key(), dealing }
        });
        Genesis {
            format: self.format,
            operator: self.format.has_epochs().then(|| operator_key_of(secret).public()),
            time_ms: self.format.has_epochs().then_some(time.as_millis() as u64),
            chain_id,
            app: self.app.clone(),
            app_config: self.app_config.clone(),
            validators,
            sealing,
            payload_lifetime: self.retention.payload_lifetime,
            snapshot_interval: self.retention.snapshot_interval,
            proposers: (0..self.proposers).map(NodeName::proposer).map(public).collect(),
            permissioned: self.permissioned,
            fifo: self.fifo,
            protocol: self.protocol(),
        }
    }
}
