//! What the command line says of where the nodes run, and of which binaries they are.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{pods::PodSettings, release::Release};
use crate::failure::Failure;

pub const MOST_RELEASES: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// The binary or the image of each release besides this one.
    pub releases: BTreeMap<Release, String>,
    /// The rest is for Kubernetes.
    pub image: String,
    pub namespace: Namespace,
    pub pods: PodSettings,
}

/// A namespace, and the way to its cluster. What is absent is left to `kubectl`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Namespace {
    pub context: Option<String>,
    /// Where that context led when the run began.
    pub server: Option<String>,
    pub name: Option<String>,
}

impl Placement {
    /// Says so if the command line has not given `release`.
    pub fn require(&self, release: &Release) -> Result<(), Failure> {
        if release.is_this() || self.releases.contains_key(release) {
            return Ok(());
        }
        let others: String = self.releases.keys().map(|name| format!(", \"{name}\"")).collect();
        Err(Failure::input(format!(
            "no release is named \"{release}\"; the names are \"this\"{others}\n  \
             say what it is with --release {release}=BINARY_OR_IMAGE, at `up` or `run`"
        )))
    }
}
