//! No payload is finalized twice, and no transaction runs twice.
//!
//! A transaction may run only within its lifetime, so only that much of the past is remembered.
//! The converse is checked too: a transaction is passed over only for the reason that it gives.

use std::collections::{BTreeMap, HashMap, HashSet};

use amp::{
    crypto::{Hash, PayloadId},
    limits::TRANSACTION_LIFETIME_HEIGHTS,
    types::{Height, Status},
};
use amp_nodes::store::StoreError;

use super::{Level, Property, Tally, Violation, Walk};
use crate::console::list;

#[derive(Default)]
pub struct NoDuplication {
    /// The transactions that ran and have not expired, by expiry, each with where it ran.
    ran: BTreeMap<Height, HashMap<Hash, Height>>,
}

impl Property for NoDuplication {
    fn visit(&mut self, level: &Level, walk: &Walk, tally: &mut Tally) -> Result<(), StoreError> {
        let height = level.height;
        self.ran = self.ran.split_off(&height);
        let mut chains_runs: Option<HashSet<(Height, Hash)>> = None;
        for version in &level.blocks {
            let block = &version.block;
            tally.checked += (block.payloads.len() + block.receipts.len()) as u64;
            let mut fail = |payload: Option<PayloadId>, cause: String| {
                let message = format!("at height {height}, {} {cause}", list(&version.nodes));
                tally.violated(Violation::new(height, &version.nodes, message).about(payload));
            };
            for (place, id) in block.payloads.iter().enumerate() {
                if let Some(first) = walk
                    .finalized_at(id)?
                    .or(block.payloads[..place].contains(id).then_some(height))
                {
                    fail(
                        Some(*id),
                        format!("finalized {} again; height {first} has it", walk.describe(id)),
                    );
                }
            }
            let transactions = version.payloads.values().flat_map(|(_, transactions)| transactions);
            let expiries: HashMap<&Hash, Height> =
                transactions.map(|(hash, it)| (hash, it.expiry)).collect();
            let mut runs: HashSet<(Height, Hash)> = HashSet::new();
            for receipt in &block.receipts {
                // One that is in none of the payloads is a matter for the ordering property.
                let Some(&expiry) = expiries.get(&receipt.hash) else { continue };
                let before = self.ran.get(&expiry).and_then(|it| it.get(&receipt.hash)).copied();
                let reason = match before
                    .or(runs.contains(&(expiry, receipt.hash)).then_some(height))
                {
                    _ if expiry < height => {
                        Some((Status::Expired, format!("it expired at {expiry}")))
                    }
                    _ if expiry - height > TRANSACTION_LIFETIME_HEIGHTS => {
                        Some((Status::Premature, "its expiry is too far off".into()))
                    }
                    Some(first) => Some((Status::Duplicate, format!("it ran at height {first}"))),
                    None => None,
                };
                if receipt.status.ran() {
                    runs.insert((expiry, receipt.hash));
                }
                if reason
                    .as_ref()
                    .map_or(!receipt.status.ran(), |(status, _)| *status != receipt.status)
                {
                    let payload = block.payloads.get(receipt.payload as usize);
                    let of =
                        payload.map(|id| format!(" of {}", walk.describe(id))).unwrap_or_default();
                    let why = reason
                        .map_or_else(|| "nothing kept it from running".into(), |(_, why)| why);
                    fail(
                        payload.copied(),
                        format!(
                            "gave transaction {}{of} the status {}, though {why}",
                            receipt.hash.short(),
                            receipt.status
                        ),
                    );
                }
            }
            chains_runs.get_or_insert(runs);
        }
        for (expiry, hash) in chains_runs.into_iter().flatten() {
            self.ran.entry(expiry).or_default().insert(hash, height);
        }
        tally.excuse.get_or_insert_with(|| "every block was empty".into());
        Ok(())
    }
}
