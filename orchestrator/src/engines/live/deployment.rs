//! A run directory that is ready for nodes to start in: claimed, with ports held and homes written.

use std::{
    net::SocketAddr,
    rc::Rc,
    time::{Duration, SystemTime},
};

use amp::{
    crypto::{SecretKey, Signature},
    types::{Format, Genesis, Height, NodeName},
};
use amp_nodes::{
    home::{self, Access, Config, FileError, Peer},
    process::HomeFiles,
};

use super::{child, ports::Ports, wipe::wipe_home};
use crate::{
    failure::Failure,
    rundir::{
        self, CLUSTER_FORMAT, Claim, Cluster, NodeEntry, Orchestrator, RunDir,
        journal::{Entry, EpochStage, Event, Journal},
    },
    spec::{
        Apps,
        keys::{key_of, operator_key_of},
        testnet::Testnet,
    },
};

/// A testnet whose directory has just been removed needs a moment to give up its ports.
const PORT_RETRIES: usize = 20;
const PORT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Deployment {
    /// For reading. Every write goes through `claim`.
    pub dir: RunDir,
    pub testnet: Testnet,
    pub genesis: Genesis,
    pub cluster: Cluster,
    pub token: String,
    journal: Journal,
    ports: Ports,
    pub claim: Rc<Claim>,
}

/// What a node proves its name with.
struct Credentials {
    key: SecretKey,
    enrolment: Option<Signature>,
}

impl Deployment {
    /// Resumes the chain in `dir`, or makes one. `describe` is given the stored testnet, if it is
    /// to be resumed. Nothing is changed until the description and the ports have proved good.
    pub fn prepare(
        dir: &RunDir,
        is_fresh: bool,
        describe: impl Fn(Option<&Testnet>) -> Result<Testnet, Failure>,
    ) -> Result<Self, Failure> {
        // A large cluster needs more descriptors than the usual soft limit. Children inherit this.
        amp_nodes::net::raise_open_files();
        child::check_environment()?;
        if !dir.0.exists() {
            describe(None)?;
        }
        let claim = Claim::take(dir)?;
        if dir.pods()?.is_some() {
            return Err(Failure::Input(dir.pods_left_behind()));
        }
        if !is_fresh && !dir.has_chain() && dir.has_logs() {
            let (dir, file) = (dir.0.display(), rundir::CLUSTER);
            return Err(Failure::input(format!(
                "{dir} has nodes' logs but no {file}\n  restore that file, or start over with --fresh"
            )));
        }
        if !is_fresh && dir.is_simulated() {
            let (dir, audit) = (dir.0.display(), dir.command("audit"));
            return Err(Failure::input(format!(
                "{dir} holds a simulated run, which has no keys to resume with\n  {audit} reads it"
            )));
        }
        let resumed = (dir.has_chain() && !is_fresh).then(|| dir.testnet()).transpose()?;
        let mut testnet = describe(resumed.as_ref())?;
        let must_move = testnet.port.take_if(|port| *port == 0).is_some();
        let old = resumed.as_ref().map(|_| dir.cluster()).transpose()?;
        let stays_put =
            resumed.is_some_and(|it| (it.host, it.port) == (testnet.host, testnet.port));
        let (mut ports, (http, nodes)) = with_retries(&testnet, |ports| match &old {
            Some(old) if stays_put && !must_move => reserve_old_ports(old, ports),
            Some(old) => {
                allocate_ports(&testnet, old.nodes.iter().map(|node| node.name).collect(), ports)
            }
            None => allocate_ports(&testnet, testnet.nodes(), ports),
        })?;

        let (secret, now) =
            (rundir::random_secret()?, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let (genesis, token) = match old {
            Some(_) => (dir.genesis()?, dir.token()?),
            None => (testnet.genesis(&secret, now), rundir::random_secret()?.to_string()),
        };
        ports.lend_to(&token)?;
        // A home that a later release wrote must be refused, not written over.
        let credentials = |name: NodeName| -> Result<Credentials, FileError> {
            let home = dir.home(name);
            match old {
                Some(_) => {
                    Ok(Credentials { enrolment: home.config()?.enrolment, key: home.key()? })
                }
                None => Ok(Credentials { enrolment: None, key: key_of(&secret, name) }),
            }
        };
        let credentials: Vec<Credentials> =
            nodes.iter().map(|node| credentials(node.name)).collect::<Result<_, _>>()?;
        let journal = claim.write(|dir| {
            if old.is_none() {
                dir.remove_files()?;
                if genesis.operator.is_some() {
                    dir.write_operator_key(&operator_key_of(&secret))?;
                }
                home::write_json(&dir.join(home::GENESIS), &genesis)?;
            }
            let journal = Journal::open(&dir.join(rundir::JOURNAL))?;
            dir.write_token(&token)?;
            home::write_json(&dir.join(rundir::TESTNET), &testnet).map(|()| journal)
        })?;
        let orchestrator = Orchestrator { pid: None, http };
        let (n, f, chain_id) = (testnet.n(), testnet.f, genesis.chain_id);
        let mut cluster = Cluster { format: CLUSTER_FORMAT, n, f, chain_id, orchestrator, nodes };
        if let Some(old) = old {
            (cluster.n, cluster.f) = (old.n, old.f);
            cluster.nodes.iter_mut().zip(old.nodes).for_each(|(node, old)| {
                (node.power, node.release) = (old.power, old.release);
            });
        }
        claim.guard(&journal, &token)?;
        let deployment = Self {
            dir: dir.clone(),
            testnet,
            genesis,
            cluster,
            token,
            journal,
            ports,
            claim: Rc::new(claim),
        };
        for (place, credentials) in credentials.iter().enumerate() {
            deployment.write_home(place, credentials)?;
        }
        deployment
            .claim
            .write(|dir| dir.write_scrape_file(&deployment.cluster, &deployment.testnet.tuning))?;
        deployment.write_cluster_file()?;
        deployment.claim.guard_cluster_file();
        Ok(deployment)
    }

    pub fn record(&mut self, entry: &Entry) -> Result<(), Failure> {
        self.claim.write(|_| self.journal.append(entry))?;
        match &entry.event {
            Event::Epoch(event) if event.stage >= EpochStage::Voting => {
                self.cluster.set_powers(&event.set);
                self.write_cluster_file()
            }
            _ => Ok(()),
        }
    }

    /// Stores the auditor's checkpoint, and then prunes the journal up to the height `quiet`.
    pub fn store_checkpoint(&mut self, checkpoint: &[u8], quiet: Height) -> Result<(), Failure> {
        self.claim.write(|dir| {
            home::replace(&dir.join(rundir::CHECKPOINT), checkpoint, Access::Anyone)?;
            match quiet > 0 && self.journal.compact(quiet)? {
                true => self.claim.guard(&self.journal, &self.token),
                false => Ok(()),
            }
        })
    }

    pub fn wipe(&self, validator: NodeName) -> Result<(), Failure> {
        self.claim.write(|dir| wipe_home(&dir.home(validator), self.genesis.format))
    }

    /// Opens the ports of a node that is about to start on another release.
    pub fn share_ports(&self, name: NodeName) -> Result<(), Failure> {
        let node = self.cluster.node(name)?;
        self.ports.share(rundir::address(&node.http)?).and_then(|()| self.ports.share(node.p2p))
    }

    pub fn write_cluster_file(&self) -> Result<(), Failure> {
        self.claim.write(|dir| dir.write_cluster(&self.cluster))
    }

    /// Checks that the home of `name` would start that node, on this chain.
    pub fn check_home(&self, name: NodeName, apps: &Apps) -> Result<(), FileError> {
        let home = self.dir.home(name);
        let files = HomeFiles::read(&home, apps)?;
        let (file, cause) = if files.genesis.chain_id != self.genesis.chain_id {
            (home::GENESIS, "this is another chain's".into())
        } else if files.config.name != name {
            (home::CONFIG, format!("this is {}'s", files.config.name))
        } else if files.token != self.token {
            (home::TOKEN, "this is not the testnet's token".into())
        } else {
            return Ok(());
        };
        Err(FileError::new(&home.0.join(file), cause))
    }

    /// Gives a node that is not in the genesis its addresses and its home, unless it has them.
    pub fn add(&mut self, name: NodeName) -> Result<(), Failure> {
        if self.cluster.node(name).is_ok() {
            return Ok(());
        }
        let key = if name.twin {
            self.dir.home(name.original()).key()?
        } else {
            key_of(&rundir::random_secret()?, name)
        };
        let enrolment = match self.genesis.enrolment_of(name, key.public()) {
            Some(it) => Some(self.dir.operator_key()?.sign(&self.genesis.chain_id, it).signature),
            None => None,
        };
        let first = self.ports.find(self.testnet.host, 2)?;
        let addresses = [first, first + 1].map(|port| SocketAddr::new(self.testnet.host, port));
        self.cluster.nodes.push(NodeEntry::new(name, &self.testnet, addresses));
        self.write_home(self.cluster.nodes.len() - 1, &Credentials { key, enrolment })?;
        self.claim.write(|dir| dir.write_scrape_file(&self.cluster, &self.testnet.tuning))?;
        self.write_cluster_file()
    }

    /// Each node dials the neighbours that were there before it, so each link is dialled once.
    fn write_home(&self, place: usize, credentials: &Credentials) -> Result<(), Failure> {
        let Credentials { key, enrolment } = credentials;
        let (node, graph) = (&self.cluster.nodes[place], self.testnet.graph());
        let neighbours =
            self.cluster.nodes[..place].iter().filter(|other| graph.links(node.name, other.name));
        // The first release refuses a key that it does not know.
        let relays = node.name.is_validator() && self.genesis.format != Format::ONE;
        let listed = (0..self.testnet.proposers).filter(|_| relays).map(NodeName::proposer);
        let address = |name: NodeName| rundir::address(&self.cluster.node(name)?.http);
        let config = Config {
            proposers: listed.map(address).collect::<Result<_, Failure>>()?,
            format: home::FORMAT,
            name: node.name,
            enrolment: *enrolment,
            http: rundir::address(&node.http)?,
            p2p: node.p2p,
            exposure: self.testnet.exposure.clone(),
            dial: neighbours.map(|other| Peer { name: other.name, address: other.p2p }).collect(),
            seed: self.testnet.seed,
            index_transactions: self.testnet.index_transactions,
            tuning: self.testnet.tuning.clone(),
            latencies: self.testnet.geography.latencies_to(node.name),
        };
        self.claim.write(|dir| dir.home(node.name).write(&config, &self.genesis, key, &self.token))
    }
}

/// The orchestrator's URL, and the nodes.
type Layout = (String, Vec<NodeEntry>);

/// Tries `hold` until it gets all its ports, or has tried for long enough.
fn with_retries(
    testnet: &Testnet,
    hold: impl Fn(&mut Ports) -> Result<Layout, Failure>,
) -> Result<(Ports, Layout), Failure> {
    let attempt = || {
        let mut ports = Ports::new(&testnet.exposure);
        hold(&mut ports).map(|layout| (ports, layout))
    };
    for _ in 0..PORT_RETRIES {
        match attempt() {
            Ok(held) => return Ok(held),
            Err(_) => std::thread::sleep(PORT_RETRY_INTERVAL),
        }
    }
    attempt()
}

fn reserve_old_ports(old: &Cluster, ports: &mut Ports) -> Result<Layout, Failure> {
    ports.reserve(rundir::address(&old.orchestrator.http)?)?;
    for node in &old.nodes {
        ports.reserve(rundir::address(&node.http)?)?;
        ports.reserve(node.p2p)?;
    }
    let nodes = old.nodes.iter().map(|node| NodeEntry { pid: None, pod: None, ..node.clone() });
    Ok((old.orchestrator.http.clone(), nodes.collect()))
}

/// The orchestrator gets the first port, and each node the next two: HTTP, then gossip.
fn allocate_ports(
    testnet: &Testnet,
    names: Vec<NodeName>,
    ports: &mut Ports,
) -> Result<Layout, Failure> {
    let count = 1 + 2 * names.len() as u16;
    let first = testnet.port.map_or_else(|| ports.find(testnet.host, count), Ok)?;
    let address = |offset: u16| SocketAddr::new(testnet.host, first.saturating_add(offset));
    if testnet.port.is_some() {
        (0..count).try_for_each(|offset| ports.reserve(address(offset)))?;
    }
    let nodes = names.into_iter().zip((1..).step_by(2));
    let nodes = nodes.map(|(name, offset)| {
        NodeEntry::new(name, testnet, [address(offset), address(offset + 1)])
    });
    Ok((rundir::url(address(0)), nodes.collect()))
}
