//! What a simulated run leaves behind: the nodes' disks, the journal and the trace.
//!
//! It is audited straight from memory. Saved, it is a run directory like that of real processes,
//! without the keys and addresses that would let it be resumed.

use std::{
    collections::BTreeMap,
    fmt::Arguments,
    fs,
    io::{self, BufWriter, Write},
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use amp::{
    app::Application,
    crypto::{Hash, SecretKey},
    effect::Time,
    gossip::Message,
    types::{ConsensusMessage, Genesis, NodeName},
};
use amp_nodes::{
    home::{self, FileError},
    store::Disk,
};

use crate::{
    audit::{AuditInput, Checkpoint, JournalSummary},
    failure::Failure,
    rundir::{
        self, CLUSTER_FORMAT, Cluster, NodeEntry, Orchestrator, RunDir,
        journal::{Entry, EpochStage, Event},
    },
    spec::{
        keys::{key_of, operator_key_of},
        testnet::Testnet,
    },
};

/// When every simulated run begins: 2026-01-01, so that a clock can be behind. The trace counts
/// from here.
pub const ORIGIN: Time = Time::from_secs(1_767_225_600);
/// The trace ends with the line that crosses this size.
const TRACE_BYTES: usize = 256 << 20;
const TRACE_HEADER: &str = "# amp-testnet trace, format 1: seconds, node, event";

pub struct Recording {
    pub(super) testnet: Testnet,
    pub(super) genesis: Arc<Genesis>,
    pub(super) app: Arc<dyn Application>,
    secret: Hash,
    disks: BTreeMap<NodeName, Disk>,
    pub(super) checkpoint: Option<Checkpoint>,
    journal: Vec<Entry>,
    output: Option<Output>,
}

struct Output {
    dir: RunDir,
    trace: BufWriter<fs::File>,
    traced_bytes: usize,
    /// The first error in writing the trace. It is reported when the run is saved.
    written: io::Result<()>,
}

impl Recording {
    pub(super) fn new(
        testnet: &Testnet,
        app: Arc<dyn Application>,
        dir: Option<&RunDir>,
    ) -> Result<Self, Failure> {
        let open = |dir: &RunDir| -> Result<Output, FileError> {
            let path = dir.join(rundir::TRACE);
            let file = fs::File::create(&path).map_err(|cause| FileError::new(&path, cause))?;
            let mut trace = BufWriter::new(file);
            let written = writeln!(trace, "{TRACE_HEADER}");
            Ok(Output { dir: dir.clone(), trace, traced_bytes: 0, written })
        };
        let secret = Hash::of("amp/simulation", &testnet.seed);
        Ok(Self {
            testnet: testnet.clone(),
            genesis: Arc::new(testnet.genesis(&secret, ORIGIN)),
            app,
            secret,
            disks: BTreeMap::new(),
            checkpoint: None,
            journal: Vec::new(),
            output: dir.map(open).transpose()?,
        })
    }

    pub(super) fn key(&self, name: NodeName) -> SecretKey {
        key_of(&self.secret, name)
    }

    pub(super) fn operator_key(&self) -> SecretKey {
        operator_key_of(&self.secret)
    }

    pub(super) fn disk(&mut self, name: NodeName) -> Disk {
        let new = || Disk::in_memory().with_format(self.genesis.format);
        self.disks.entry(name).or_insert_with(new).clone()
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.disks.values().map(Disk::opened_bytes).sum()
    }

    pub(super) fn journal(&mut self, now: Time, entry: Entry) {
        if self.output.is_some() {
            self.trace(now, "-", format_args!("{}", serde_json::json!(entry.event)));
        }
        self.journal.push(entry);
    }

    pub(super) fn trace(&mut self, now: Time, node: impl ToString, event: Arguments) {
        let Some(output) = &mut self.output else { return };
        if output.written.is_err() || output.traced_bytes >= TRACE_BYTES {
            return;
        }
        let (seconds, micros) = ((now - ORIGIN).as_secs(), now.subsec_micros());
        let mut line = format!("{seconds}.{micros:06} {} {event}\n", node.to_string());
        output.traced_bytes += line.len();
        if output.traced_bytes >= TRACE_BYTES {
            line += "# the trace is full, and the run goes on without it\n";
        }
        output.written = output.trace.write_all(line.as_bytes());
    }

    /// The line ends with a digest of the frame, so equal traces mean equal bytes on every link.
    pub(super) fn trace_message(
        &mut self,
        now: Time,
        node: NodeName,
        from: NodeName,
        message: &Message,
        frame: &[u8],
    ) {
        if self.output.is_some() {
            let (kind, digest) = (message.kind(), Hash::digest("amp/trace", frame).short());
            let summary = summary(message);
            self.trace(now, node, format_args!("gets {kind} from {from}{summary} [{digest}]"));
        }
    }

    pub(super) fn audit_input(&self) -> AuditInput {
        let mut journal = JournalSummary::default();
        self.journal.iter().for_each(|entry| journal.apply(entry.height, entry.event.clone()));
        let disks = self.disks.clone().into_iter().filter(|(name, _)| !name.twin);
        AuditInput {
            genesis: Genesis::clone(&self.genesis),
            app: Arc::clone(&self.app),
            ageing: self.testnet.tuning.ageing,
            retain: self.testnet.tuning.retain.map_or(0, u64::from),
            journal,
            checkpoint: self.checkpoint.clone(),
            disks: disks.map(|(name, disk)| (name, disk.with_wiped())).collect(),
        }
    }

    /// Writes the run into its directory, if it has one.
    pub(super) fn save(&mut self) -> Result<(), Failure> {
        let Some(output) = &mut self.output else { return Ok(()) };
        let Output { dir, trace, written, .. } = output;
        if !amp_nodes::store::disk::pinned::is_at(trace.get_ref(), &dir.join(rundir::TRACE)) {
            return Err(rundir::lost(&dir.join(rundir::TRACE)));
        }
        let traced = std::mem::replace(written, Ok(())).and_then(|()| trace.flush());
        traced.map_err(|cause| FileError::new(&dir.join(rundir::TRACE), cause))?;
        let disks = &self.disks;
        for (name, disk) in disks.iter() {
            let home = dir.home(*name).0;
            let copy = |log: &String| -> io::Result<()> {
                let file = disk.open(log)?;
                let mut bytes: Vec<u8> = vec![0; file.length() as usize];
                file.read_at(0, &mut bytes)?;
                fs::write(home.join(log), bytes)
            };
            let copied =
                fs::create_dir_all(&home).and_then(|()| disk.list()?.iter().try_for_each(copy));
            copied.map_err(|cause| FileError::new(&home, cause))?;
        }
        let line = |entry: &Entry| format!("{}\n", serde_json::json!(entry));
        let (journal, path) = (&self.journal, dir.join(rundir::JOURNAL));
        fs::write(&path, journal.iter().map(line).collect::<String>())
            .map_err(|cause| FileError::new(&path, cause))?;
        if let Some(checkpoint) = &self.checkpoint {
            home::replace(
                &dir.join(rundir::CHECKPOINT),
                &checkpoint.to_bytes(),
                home::Access::Anyone,
            )?;
        }
        home::write_json(&dir.join(home::GENESIS), &*self.genesis)?;
        home::write_json(&dir.join(rundir::TESTNET), &self.testnet)?;
        let nowhere = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let node = |name: &NodeName| NodeEntry::new(*name, &self.testnet, [nowhere; 2]);
        let mut cluster = Cluster {
            format: CLUSTER_FORMAT,
            n: self.testnet.n(),
            f: self.testnet.f,
            chain_id: self.genesis.chain_id,
            orchestrator: Orchestrator { pid: None, http: rundir::url(nowhere) },
            nodes: disks.keys().map(node).collect(),
        };
        for entry in journal {
            if let Event::Epoch(event) = &entry.event
                && event.stage == EpochStage::Voting
            {
                cluster.set_powers(&event.set);
            }
        }
        Ok(dir.write_cluster(&cluster)?)
    }
}

/// What a reader of the trace needs to follow a height or a payload.
fn summary(message: &Message) -> String {
    let place =
        message.position().map(|(height, round)| format!(": height {height} round {round}"));
    let detail = match message {
        Message::Consensus(ConsensusMessage::Proposal(it)) => {
            format!(", {} proposes {}", it.proposal.assembler, it.value.id().short())
        }
        Message::Consensus(ConsensusMessage::Vote(it)) => {
            let value = it.vote.value.map_or_else(|| "nil".into(), |value| value.short());
            let ids = it.extension.as_ref().map(|it| format!(" and attests {}", it.ids.len()));
            format!(", {} votes {value}{}", it.vote.validator, ids.unwrap_or_default())
        }
        Message::Payload(it) => format!(": {} by {}", it.id().short(), it.header.proposer),
        Message::Stripe(it) => {
            format!(": stripe {} of {} by {}", it.index, it.layout.id.short(), it.header.proposer)
        }
        Message::Change(it) => format!(": epoch {}", it.epoch),
        Message::Shares(it) => {
            format!(
                ": {}'s for {} of height {}",
                it.validator,
                it.ciphertexts.len(),
                it.batch.height
            )
        }
        Message::Snapshot(it) => format!(": of height {}", it.manifest.height),
        Message::Chunk(it) => format!(": chunk {} of height {}", it.index, it.snapshot.height),
        Message::Summary(it) => format!(": decided {}", it.decided),
        _ => String::new(),
    };
    place.unwrap_or_default() + &detail
}
