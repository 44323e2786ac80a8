//! The JSON that a node's routes give, apart from its status.

use std::collections::BTreeSet;

use amp::{
    crypto::{Hash, PayloadId, ValueId},
    epochs::Epoch,
    types::{Block, Certificate, Decision, NodeName, Receipt},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::store::{Store, StoreError, log::Entry};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Accepted {
    #[schema(value_type = Vec<String>)]
    pub hashes: Vec<Hash>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct BlockView {
    pub height: u64,
    /// The epoch whose validators decided it.
    #[serde(default)]
    pub epoch: u32,
    /// Its time, in milliseconds since the Unix epoch; null on a chain of format 1.
    pub time_ms: Option<u64>,
    #[schema(value_type = String)]
    pub hash: Hash,
    #[schema(value_type = String)]
    pub parent: Hash,
    #[schema(value_type = String)]
    pub state_hash: Hash,
    /// The id of the decided value.
    #[schema(value_type = String)]
    pub value: ValueId,
    /// The round in which this validator decided, and that round's assembler.
    pub round: u32,
    #[schema(value_type = String)]
    pub assembler: NodeName,
    /// When this validator finalized it, in milliseconds since the Unix epoch.
    pub finalized_ms: u64,
    #[schema(value_type = Vec<String>)]
    pub payloads: Vec<PayloadId>,
    /// The proposer of each payload.
    #[schema(value_type = Vec<String>)]
    pub proposers: Vec<NodeName>,
    /// The value decided at this height; null at height 1.
    pub certificate: Option<CertificateView>,
    /// The validators with whose shares this one opened the sealed transactions, if there are any.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub opened_by: BTreeSet<NodeName>,
    pub txs: Vec<TxView>,
}

impl BlockView {
    pub fn new(
        entry: &Entry<Block>,
        decision: &Decision,
        epoch: &Epoch,
        proposers: Vec<NodeName>,
    ) -> Self {
        let (block, round) = (&entry.record, decision.commit.round);
        Self {
            height: block.height,
            epoch: epoch.number,
            time_ms: block.stamp.map(|it| it.time_ms),
            hash: block.hash(),
            parent: block.parent,
            state_hash: block.state_hash,
            value: block.value,
            round,
            assembler: epoch.assembler(block.height, round).into(),
            finalized_ms: entry.time.as_millis() as u64,
            payloads: block.payloads.clone(),
            proposers,
            opened_by: BTreeSet::new(),
            certificate: decision.value.certificate().map(Into::into),
            txs: block.receipts.iter().map(|receipt| TxView::new(receipt, block)).collect(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct CertificateView {
    pub height: u64,
    pub round: u32,
    pub votes: Vec<VoteView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct VoteView {
    #[schema(value_type = String)]
    pub validator: NodeName,
    #[schema(value_type = Vec<String>)]
    pub extension: Vec<PayloadId>,
    /// The signer's clock; null on a chain of format 1.
    pub clock_ms: Option<u64>,
}

impl From<&Certificate> for CertificateView {
    fn from(certificate: &Certificate) -> Self {
        let votes = certificate.votes.iter();
        let votes = votes.map(|it| VoteView {
            validator: it.validator.into(),
            extension: it.extension.ids.to_vec(),
            clock_ms: it.extension.report.as_ref().map(|report| report.clock_ms),
        });
        Self { height: certificate.height, round: certificate.round, votes: votes.collect() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TxView {
    #[schema(value_type = String)]
    pub hash: Hash,
    #[schema(value_type = Option<String>)]
    pub payload: Option<PayloadId>,
    /// For a sealed transaction, what it opened to; both are 0 unless that was valid.
    pub priority_fee: u64,
    pub gas: u64,
    /// `ok`, `failed`, `duplicate`, `expired`, `premature` or, if it was sealed, `invalid`.
    pub status: String,
    /// Whether it was sent sealed. Its `hash` is then that of the ciphertext.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sealed: bool,
    /// What the application said: a result, or why it failed.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
}

impl TxView {
    pub fn new(receipt: &Receipt, block: &Block) -> Self {
        Self {
            hash: receipt.hash,
            payload: block.payloads.get(receipt.payload as usize).copied(),
            priority_fee: receipt.priority_fee,
            gas: receipt.gas,
            status: receipt.status.to_string(),
            sealed: receipt.is_sealed,
            note: receipt.note.clone(),
        }
    }
}

/// A finalized transaction, and where it is.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TxPlace {
    pub height: u64,
    /// Its place in the block.
    pub index: usize,
    #[serde(flatten)]
    pub tx: TxView,
}

impl TxPlace {
    /// Looks a transaction up in a validator's index.
    pub fn find(store: &Store, hash: &Hash) -> Result<Option<Self>, StoreError> {
        let Some(height) = store.finalized_at(hash)? else { return Ok(None) };
        Ok(store.read_block(height)?.and_then(|Entry { record: block, .. }| {
            let index = block.receipts.iter().position(|receipt| receipt.hash == *hash)?;
            Some(Self { height, index, tx: TxView::new(&block.receipts[index], &block) })
        }))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct PayloadView {
    #[schema(value_type = String)]
    pub id: PayloadId,
    /// `held`, `pending`, `ordered` or `finalized`.
    pub status: String,
    /// The height that orders it.
    pub height: Option<u64>,
    /// These are null while an ordered payload is still being fetched.
    #[schema(value_type = Option<String>)]
    pub proposer: Option<NodeName>,
    pub sequence: Option<u32>,
    pub bytes: Option<usize>,
    #[schema(value_type = Option<Vec<String>>)]
    pub txs: Option<Vec<Hash>>,
}
