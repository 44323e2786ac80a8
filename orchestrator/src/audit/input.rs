//! What an audit starts from, whichever engine ran the nodes.

use std::{collections::BTreeSet, sync::Arc};

use amp::{
    app::Application,
    types::{Genesis, NodeName},
};
use amp_nodes::store::{Disk, STARTS};

use super::journal_summary::JournalSummary;
use crate::{
    failure::Failure,
    rundir::{self, RunDir, journal},
    spec::{Apps, app_named},
};

/// All that the auditor is given.
pub struct AuditInput {
    pub genesis: Genesis,
    pub app: Arc<dyn Application>,
    /// The `ageing` of the last start, for validators that have no record of their own starts.
    pub ageing: u64,
    pub journal: JournalSummary,
    pub disks: Vec<(NodeName, Disk)>,
}

impl AuditInput {
    /// Reads a run directory.
    pub fn open(dir: &RunDir, apps: &Apps) -> Result<Self, Failure> {
        let (cluster, genesis) = (dir.cluster()?, dir.genesis()?);
        let (mut journal, is_live) = (JournalSummary::default(), dir.has_orchestrator());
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
            .map(|name| (name, Disk::read_only(&dir.home(name).0)))
            .collect();
        let (app, ageing) = (app_named(apps, &genesis.app)?, dir.testnet()?.tuning.ageing);
        Ok(Self { genesis, app, ageing, journal, disks })
    }
}
