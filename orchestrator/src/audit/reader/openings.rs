//! Opens a block's sealed transactions again, from the shares that its validators logged.

use std::collections::HashMap;

use amp::{
    crypto::{Hash, Point, Signature},
    types::{BatchId, Height, NodeName, Opening, ShareRecord, Shares, SignedShares, Transaction},
};
use amp_nodes::store::StoreError;

use super::{
    ChainReader,
    height::{BlockVersion, Content},
    statuses::lifetime_bar,
};
use crate::audit::{
    contents::check_transactions,
    index::{Table, key_of},
    sealing::{self, KeyShares},
};

/// One batch, and what has been learnt of it. Validators mostly log the same shares.
struct Batch<'a> {
    id: BatchId,
    ciphertexts: &'a [Point],
    verified: HashMap<Signature, SignedShares>,
    keys: Option<Vec<Point>>,
}

impl Batch<'_> {
    /// Whether a validator was right to take the batch for opened with these shares and keys.
    fn check(
        &mut self,
        opening: &Opening,
        key_shares: &KeyShares,
        reader: &ChainReader,
    ) -> Result<(), String> {
        let (checker, chain) = (&reader.checker, &reader.input.genesis.chain_id);
        let epoch = checker.epochs.at(self.id.height);
        for it in &opening.shares {
            let by = it.validator;
            if self.verified.get(&it.signature) == Some(it) {
                continue;
            } else if (it.batch, it.epoch, &*it.ciphertexts)
                != (self.id, epoch.number, self.ciphertexts)
            {
                return Err(format!("with shares of {by}'s that are for other ciphertexts"));
            } else if !checker.is_signed_by(by, it) {
                return Err(format!("with shares that {by} did not sign"));
            } else if !key_shares.are_true(chain, it) {
                return Err(format!("with false shares of {by}'s"));
            }
            self.verified.insert(it.signature, it.clone());
        }
        let power = epoch.power(opening.shares.iter().map(|it| it.validator));
        if power <= epoch.f() || !opening.shares.is_sorted_by(|a, b| a.validator < b.validator) {
            return Err(format!("with the shares of power {power}, and f is {}", epoch.f()));
        }
        let shares: Vec<&Shares> = opening.shares.iter().map(|it| &it.statement).collect();
        self.keys = self.keys.take().or_else(|| key_shares.combine(&shares));
        match self.keys.as_ref() == Some(&opening.keys) {
            true => Ok(()),
            false => Err("to other keys than its shares give".into()),
        }
    }
}

impl ChainReader<'_> {
    fn logged_opening(
        &self,
        node: NodeName,
        batch: BatchId,
    ) -> Result<Option<Opening>, StoreError> {
        let Some(place) = self.validators.iter().position(|it| it.name == node) else {
            return Ok(None);
        };
        let offset = self.index.get(Table::Opening, &key_of(&(place as u64, batch)))?;
        let log = self.validators[place].shares.as_ref();
        let entry = log.zip(offset).map(|(log, offset)| log.read(offset)).transpose()?;
        Ok(match entry.flatten().map(|it| it.record) {
            Some(ShareRecord::Opened(opening)) => Some(opening),
            _ => None,
        })
    }

    /// The key of each of `ciphertexts`, where the logs give one. Notes each flaw in those logs.
    fn keys(
        &self,
        height: Height,
        ciphertexts: &[Point],
        version: &mut BlockVersion,
    ) -> Result<Vec<Option<Point>>, StoreError> {
        let mut keys: Vec<Option<Point>> = Vec::new();
        let Some(key_shares) = &self.checker.epochs.at(height).key_shares else { return Ok(keys) };
        for (part, ciphertexts) in (0..).zip(ciphertexts.chunks(key_shares.batch_length())) {
            let id = BatchId { height, part };
            let mut batch = Batch { id, ciphertexts, verified: HashMap::new(), keys: None };
            for node in &version.nodes {
                let outcome = match self.logged_opening(*node, id)? {
                    Some(opening) => batch.check(&opening, key_shares, self),
                    None => Err("and logged no shares".into()),
                };
                version.wrong_openings.extend(outcome.err().map(|flaw| (*node, flaw)));
            }
            keys.extend((0..ciphertexts.len()).map(|place| Some(batch.keys.as_ref()?[place])));
        }
        Ok(keys)
    }

    /// Fills in `version.contents`, and puts each valid content in its ciphertext's place.
    pub(super) fn open_sealed(
        &self,
        height: Height,
        version: &mut BlockVersion,
    ) -> Result<(), StoreError> {
        if self.input.genesis.sealing.is_none() {
            return Ok(());
        }
        let mut live: Vec<(Hash, Transaction)> = Vec::new();
        let held = version.block.payloads.iter().filter_map(|id| version.payloads.get(id));
        for (hash, sealed) in
            held.flat_map(|it| &it.1).filter(|it| sealing::first_point(&it.1).is_some())
        {
            version.contents.insert(*hash, Content::Unopened);
            live.extend(
                lifetime_bar(sealed.expiry, height).is_none().then(|| (*hash, sealed.clone())),
            );
        }
        let points: Vec<Point> = live.iter().filter_map(|it| sealing::first_point(&it.1)).collect();
        let mut opened: HashMap<Hash, Transaction> = HashMap::new();
        for ((hash, sealed), key) in live.iter().zip(self.keys(height, &points, version)?) {
            if let Some(key) = key {
                version.contents.insert(*hash, Content::Invalid);
                opened.extend(sealing::open(sealed, &key).map(|it| (*hash, it)));
            }
        }
        let all: Vec<Transaction> = opened.values().cloned().collect();
        if !all.is_empty() && check_transactions(&all, self.input).is_err() {
            opened.retain(|_, it| check_transactions(std::slice::from_ref(it), self.input).is_ok());
        }
        for (hash, transaction) in version.payloads.values_mut().flat_map(|it| &mut it.1) {
            if let Some(content) = opened.get(hash) {
                version.contents.insert(*hash, Content::Valid(content.hash()));
                *transaction = content.clone();
            }
        }
        Ok(())
    }
}
