//! All that the auditor must remember in order to go on from a height, without the logs before it.
//!
//! ```text
//! file = "amp-audit\n"  version:u32  hash(body)  body
//! ```
//!
//! A checkpoint is made only while no property is violated, so it holds counts and no findings.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use amp::{
    codec,
    crypto::Hash,
    types::{Height, NodeName},
};
use amp_nodes::{
    home::FileError,
    store::{Audited, Offsets, unknown_format},
};
use borsh::{BorshDeserialize, BorshSerialize};

const MAGIC: &[u8] = b"amp-audit\n";
/// Only chains of this format have checkpoints.
const FORMAT: u32 = 2;

/// Cheap to clone. What it says of the chain is decoded only by the pass that goes on from it.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub chain_id: Hash,
    pub height: Height,
    /// The nodes that had turned Byzantine by then. No later pass reads their logs.
    pub(super) unread: BTreeSet<NodeName>,
    /// How far each node's logs have been read for good.
    pub(super) offsets: BTreeMap<NodeName, Offsets>,
    pub(super) state: Arc<[u8]>,
}

impl Checkpoint {
    /// What `node` may prune, once this is durable.
    pub fn permit(&self, node: NodeName) -> Audited {
        let offsets = match self.unread.contains(&node.original()) || node.twin {
            true => Offsets::ALL,
            false => self.offsets.get(&node).copied().unwrap_or_default(),
        };
        Audited { height: self.height, offsets }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let body = codec::encode(self);
        [MAGIC, &FORMAT.to_le_bytes(), Hash::digest("amp/checkpoint", &body).as_bytes(), &body]
            .concat()
    }

    /// `None` if there is no such file, or it is damaged. The audit then starts at height 1, and is
    /// inconclusive if it cannot.
    pub fn read(path: &Path) -> Result<Option<Self>, FileError> {
        let bytes = match std::fs::read(path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|cause| FileError::new(path, cause))?,
        };
        let Some((version, rest)) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
        else {
            return Ok(None);
        };
        match u32::from_le_bytes(*version) {
            found if found > FORMAT => {
                Err(FileError::new(path, unknown_format(found.into(), FORMAT)))
            }
            _ => Ok(Self::decode(rest)),
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (hash, body) = bytes.split_first_chunk()?;
        codec::decode(body).ok().filter(|_| Hash::digest("amp/checkpoint", body).as_bytes() == hash)
    }
}
