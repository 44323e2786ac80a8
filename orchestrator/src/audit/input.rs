//! What an audit starts from, whichever engine ran the nodes.

use std::{collections::BTreeSet, sync::Arc};

use amp::{
    app::Application,
    types::{Genesis, NodeName, Tuning},
};
use amp_nodes::store::{self, Disk, STARTS};

use super::{checkpoint::Checkpoint, journal_summary::JournalSummary};
use crate::{
    failure::Failure,
    rundir::{self, RunDir, journal},
    spec::{Apps, app_of},
};

/// All that the auditor is given.
pub struct AuditInput {
    pub genesis: Genesis,
    pub app: Arc<dyn Application>,
    /// The `ageing` of the last start, for validators that have no record of their own starts.
    pub ageing: u64,
    /// The heights that the nodes keep, or 0 for all.
    pub retain: u64,
    pub journal: JournalSummary,
    /// Where the running audit last let the nodes prune to.
    pub checkpoint: Option<Checkpoint>,
    pub disks: Vec<(NodeName, Disk)>,
}

impl AuditInput {
    /// Reads a run directory.
    pub fn open(dir: &RunDir, apps: &Apps) -> Result<Self, Failure> {
        let (cluster, genesis) = (dir.cluster()?, dir.genesis()?);
        let (mut journal, is_live) = (JournalSummary::default(), dir.has_orchestrator());
        if !is_live && dir.pods()?.is_some_and(|pods| !pods.holders.is_empty()) {
            return Err(Failure::NoVerdict(dir.pods_left_behind()));
        }
        journal::read(&dir.join(rundir::JOURNAL), |entry| {
            journal.apply(entry.height, entry.event)
        })?;
        if journal.starts > 0 && !is_live {
            journal
                .obligations
                .get_or_insert(Err("the orchestrator was killed, and its nodes with it".into()));
        }
        // No validator can be left out by editing a list: the genesis names the first, and the
        // journal those that had to be there at the end. Any other counts once it has started.
        let mut validators: BTreeSet<NodeName> = genesis.validators.ids().map(Into::into).collect();
        validators.extend(journal.obligations().iter().flat_map(|it| &it.validators));
        let has_started = |name: &NodeName| dir.home(*name).0.join(STARTS.0).exists();
        let joined = dir.homes().into_iter().filter(|it| it.is_validator() && !it.twin);
        validators.extend(joined.filter(|it| genesis.format.has_epochs() && has_started(it)));
        let proposers =
            cluster.nodes.iter().map(|node| node.name).filter(|name| !name.is_validator());
        let disks = validators
            .into_iter()
            .chain(proposers)
            .map(|name| (name, Disk::read_only(&dir.home(name).0).with_wiped()))
            .collect();
        let (app, Tuning { ageing, retain, .. }) = (app_of(apps, &genesis)?, dir.testnet()?.tuning);
        let checkpoint = Checkpoint::read(&dir.join(rundir::CHECKPOINT))?;
        let checkpoint = checkpoint.filter(|it| it.chain_id == genesis.chain_id);
        Ok(Self {
            genesis,
            app,
            ageing,
            retain: retain.map_or(0, u64::from),
            journal,
            checkpoint,
            disks,
        })
    }

    /// Whether no log has lost a segment from its start, so that all can be read again.
    pub(super) fn has_whole_logs(&self) -> bool {
        self.disks.iter().all(|(_, disk)| !store::is_pruned(disk))
    }
}
