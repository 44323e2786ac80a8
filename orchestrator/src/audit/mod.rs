//! The auditor. It trusts no node's conclusions: it reads the logs, checks every signature, and
//! derives sound ids and order with code of its own. It shares only types and codecs with the
//! protocol.
//!
//! It walks all logs together, one height in memory at a time. What it must remember about the
//! whole chain goes into a scratch index on disk.
//!
//! To add a property, implement [`Property`] and list it in [`PROPERTIES`].

mod chain;
mod checks;
mod incarnations;
mod index;
mod journal_summary;
mod ledger;
mod pending;
mod properties;
mod proposers;
mod reader;
mod report;

use std::sync::Arc;

use amp::{
    app::Application,
    types::{Genesis, NodeName},
};
use amp_nodes::store::{Disk, StoreError};
pub use journal_summary::JournalSummary;
pub use report::{Audit, Violation};

use self::{
    reader::{ChainReader, HeightRecords},
    report::Tally,
};
use crate::{
    failure::Failure,
    rundir,
    rundir::{RunDir, journal},
    spec::Apps,
};

type Build = fn() -> Box<dyn Property>;

const PROPERTIES: &[(&str, Build)] = &[
    ("agreement", || Box::<properties::agreement::Agreement>::default()),
    ("validity", || Box::<properties::validity::Validity>::default()),
    ("termination", || Box::new(properties::termination::Termination)),
    ("bounded-inclusion", || Box::<properties::bounded_inclusion::BoundedInclusion>::default()),
    ("ordering", || Box::<properties::ordering::Ordering>::default()),
    ("no-duplication", || Box::new(properties::no_duplication::NoDuplication)),
    ("no-double-signing", || Box::new(properties::no_double_signing::NoDoubleSigning)),
    ("accountability", || Box::new(properties::accountability::Accountability)),
    ("delivery", || Box::<properties::delivery::Delivery>::default()),
    ("attestation", || Box::new(properties::attestation::Attestation)),
    ("locking", || Box::new(properties::locking::Locking)),
    ("execution", || Box::<properties::execution::Execution>::default()),
    ("acceptance", || Box::new(properties::acceptance::Acceptance)),
];

trait Property {
    /// Sees each height in turn. The reader's memory of the chain does not include this height yet.
    fn visit(
        &mut self,
        _level: &HeightRecords,
        _walk: &ChainReader,
        _tally: &mut Tally,
    ) -> Result<(), StoreError> {
        Ok(())
    }

    fn finish(&mut self, _walk: &ChainReader, _tally: &mut Tally) -> Result<(), StoreError> {
        Ok(())
    }
}

pub fn property_names() -> Vec<&'static str> {
    PROPERTIES.iter().map(|(name, _)| *name).collect()
}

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
        // The genesis says who the validators are, so none can be left out by editing a list.
        let validators = genesis.validators.ids().map(NodeName::from);
        let proposers =
            cluster.nodes.iter().map(|node| node.name).filter(|name| !name.is_validator());
        let disks = validators
            .chain(proposers)
            .map(|name| (name, Disk::read_only(&dir.home(name).0)))
            .collect();
        let (app, ageing) =
            (crate::spec::app_named(apps, &genesis.app)?, dir.testnet()?.tuning.ageing);
        Ok(Self { genesis, app, ageing, journal, disks })
    }

    /// A log that cannot be read makes the audit inconclusive, unless it has failed by then.
    pub fn audit(&self) -> Audit {
        let mut properties: Vec<(Box<dyn Property>, Tally)> =
            PROPERTIES.iter().map(|(_, build)| (build(), Tally::default())).collect();
        let mut heights: u64 = 0;
        let mut reader = || -> Result<(), StoreError> {
            let mut reader = ChainReader::open(self)?;
            while let Some(records) = reader.next_height()? {
                properties
                    .iter_mut()
                    .try_for_each(|(property, tally)| property.visit(&records, &reader, tally))?;
                heights = if records.blocks.is_empty() { heights } else { records.height };
                reader.append_to_chain(records)?;
            }
            properties.iter_mut().try_for_each(|(property, tally)| property.finish(&reader, tally))
        };
        let unread = reader().err().map(|error| format!("a log cannot be read: {error}"));
        let tallies =
            property_names().into_iter().zip(properties).map(|(name, (_, tally))| (name, tally));
        Audit::new(tallies, heights, unread, &self.journal)
    }
}
