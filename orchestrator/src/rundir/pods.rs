//! `kubernetes.json`: where a run's pods are. It is there from before the first is made until the
//! last is deleted, so that `down` can do what an orchestrator that was killed has not.

use std::{collections::BTreeSet, fs, io::ErrorKind};

use amp::types::NodeName;
use amp_nodes::home::{self, FileError};
use serde::{Deserialize, Serialize};

use super::RunDir;
use crate::{failure::Failure, spec::placement::Namespace};

pub const FILE: &str = "kubernetes.json";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PodRecord {
    format: u32,
    pub namespace: Namespace,
    /// The label that the run's pods carry, and no others.
    pub run: RunLabel,
    /// The nodes whose pods may have logs that the run directory lacks.
    pub holders: BTreeSet<NodeName>,
}

/// Only hex digits, so that no file can widen the selector that pods are deleted by.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RunLabel(#[serde(with = "hex")] [u8; 6]);

impl std::fmt::Display for RunLabel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl PodRecord {
    pub fn new(namespace: Namespace) -> Result<Self, Failure> {
        let mut label = [0; 6];
        getrandom::fill(&mut label).map_err(Failure::no_verdict)?;
        Ok(Self { format: FORMAT, namespace, run: RunLabel(label), holders: BTreeSet::new() })
    }
}

impl RunDir {
    pub fn pods(&self) -> Result<Option<PodRecord>, FileError> {
        let path = self.join(FILE);
        path.exists().then(|| home::read_json(&path, FORMAT)).transpose()
    }

    pub fn write_pods(&self, record: &PodRecord) -> Result<(), FileError> {
        home::write_json(&self.join(FILE), record)
    }

    pub fn forget_pods(&self) -> Result<(), FileError> {
        match fs::remove_file(self.join(FILE)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                Err(FileError::new(&self.join(FILE), cause))
            }
            _ => Ok(()),
        }
    }

    /// What to say of a directory that has a record of pods, and no orchestrator.
    pub fn pods_left_behind(&self) -> String {
        format!(
            "the last run in {} has left its pods behind\n  {} fetches their logs, and deletes them",
            self.0.display(),
            self.command("down")
        )
    }
}
