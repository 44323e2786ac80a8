//! Which transactions may run: each once, and only within its lifetime.
//!
//! One that has expired cannot run anyway, so only that much of the past is remembered.

use std::collections::{BTreeMap, HashMap, HashSet};

use amp::{
    crypto::Hash,
    limits::TRANSACTION_LIFETIME_HEIGHTS,
    types::{Height, Status},
};
use borsh::{BorshDeserialize, BorshSerialize};

use super::height::{BlockVersion, Content, WrongStatus};

/// The status of a transaction with this expiry, and why, if it is outside its lifetime.
pub fn lifetime_bar(expiry: Height, height: Height) -> Option<(Status, String)> {
    if expiry < height {
        Some((Status::Expired, format!("it expired at {expiry}")))
    } else if expiry - height > TRANSACTION_LIFETIME_HEIGHTS {
        Some((Status::Premature, "its expiry is too far off".into()))
    } else {
        None
    }
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Statuses {
    /// The transactions that ran and have not expired, by expiry, each with where it ran.
    ran: BTreeMap<Height, HashMap<Hash, Height>>,
}

impl Statuses {
    /// Finds the wrong statuses in each block of a height, and remembers what the first one ran.
    pub fn judge(&mut self, height: Height, blocks: &mut [BlockVersion]) {
        self.ran = self.ran.split_off(&height);
        let mut chains_runs: Option<HashSet<(Height, Hash)>> = None;
        for version in blocks {
            let transactions = version.payloads.values().flat_map(|(_, transactions)| transactions);
            let expiries: HashMap<&Hash, Height> =
                transactions.map(|(hash, it)| (hash, it.expiry)).collect();
            let mut runs: HashSet<(Height, Hash)> = HashSet::new();
            for receipt in &version.block.receipts {
                // One that is in none of the payloads is a matter for the ordering property.
                let Some(&expiry) = expiries.get(&receipt.hash) else { continue };
                let content = version.contents.get(&receipt.hash).copied();
                let hash =
                    if let Some(Content::Valid(hash)) = content { hash } else { receipt.hash };
                let before = self.ran.get(&expiry).and_then(|it| it.get(&hash)).copied();
                let before = before.or(runs.contains(&(expiry, hash)).then_some(height));
                let bar = lifetime_bar(expiry, height).or_else(|| match content {
                    Some(Content::Invalid) => {
                        Some((Status::Invalid, "it opens to nothing valid".into()))
                    }
                    _ => {
                        before.map(|first| (Status::Duplicate, format!("it ran at height {first}")))
                    }
                });
                let has_run = matches!(receipt.status, Status::Ok | Status::Failed);
                if has_run {
                    runs.insert((expiry, hash));
                }
                let why: String = match bar {
                    Some((status, why)) if status != receipt.status => why,
                    None if !has_run => "nothing kept it from running".into(),
                    _ => continue,
                };
                version.wrong_statuses.push(WrongStatus { height, receipt: receipt.clone(), why });
            }
            chains_runs.get_or_insert(runs);
        }
        for (expiry, hash) in chains_runs.into_iter().flatten() {
            self.ran.entry(expiry).or_default().insert(hash, height);
        }
    }
}
