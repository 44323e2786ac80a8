//! Which validators vote at each height. It follows from the genesis and the decided values alone.
//!
//! ```text
//! C - 1    validators attest the operator's change in their extensions
//! C        the decided certificate makes it sound, so it is adopted
//! E        = C + 15, the old set's last height
//! E + 1    the new set votes, on a certificate of the old set's
//! later    a decided certificate shows more than the new f to have finalized E + 1:
//!          the handoff is over, and the next change may be attested
//! ```
//!
//! A node keeps messages for at most 16 heights past its last decision, so it knows the set of
//! each one that it keeps.

mod turns;

use std::{collections::BTreeMap, sync::Arc};

use self::turns::Turns;
use crate::{
    crypto::{ExpandedKey, PublicKey, Signed},
    limits,
    sealing::{self, Committee, DealingError},
    types::{
        Certificate, Change, EpochHistory, EpochNumber, Genesis, Height, NodeSet, Round, SetError,
        SnapshotId, ValidatorId, ValidatorSet, Value,
    },
};

pub use self::turns::longest_absence;

/// A run of heights with one validator set.
#[derive(Debug, PartialEq, Eq)]
pub struct Epoch {
    pub number: EpochNumber,
    pub from_height: Height,
    pub validators: ValidatorSet,
    /// What the operator signed. Epoch 0 comes from the genesis.
    pub change: Option<Arc<Signed<Change>>>,
    /// Its members' shares of the sealing key, if the chain has one.
    pub committee: Option<Arc<Committee>>,
    turns: Turns,
}

impl Epoch {
    pub fn assembler(&self, height: Height, round: Round) -> ValidatorId {
        self.turns.taker(height.wrapping_add(round.into()))
    }

    /// The height whose decision adopted it, and proves it to a light client.
    pub fn adopted_at(&self) -> Height {
        self.from_height.saturating_sub(limits::EPOCH_DELAY_HEIGHTS)
    }
}

/// Why a change of the validator set is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    #[error("this chain has format 1, whose validator set is fixed")]
    Fixed,
    #[error("the change is not signed by this chain's operator")]
    Unsigned,
    #[error("the change is a replay: epoch {0} is adopted already")]
    Replayed(EpochNumber),
    #[error("the change to epoch {0} is still open, and only one may be open at a time")]
    Open(EpochNumber),
    #[error("the change is for epoch {asked}, and the next epoch is {next}")]
    Skips { asked: EpochNumber, next: EpochNumber },
    #[error("a chain has at most {} epochs", limits::EPOCHS)]
    TooMany,
    #[error("the change leaves no validator with any power")]
    NoPower,
    #[error(transparent)]
    Set(#[from] SetError),
    #[error("a change lists validators from v0 to v{}, in order, each once", limits::VALIDATORS - 1)]
    Names,
    #[error("{0} has a key that is unusable, is another node's, or is not the one that it had")]
    Key(ValidatorId),
    #[error(transparent)]
    Dealing(#[from] DealingError),
}

impl ChangeError {
    /// Whether a correct validator may have sent such a change, from another height.
    pub fn is_untimely(&self) -> bool {
        matches!(self, Self::Replayed(_) | Self::Open(_) | Self::Skips { .. })
    }
}

#[derive(Clone)]
pub struct Epochs {
    genesis: Arc<Genesis>,
    /// Each in the place of its number.
    all: Vec<Arc<Epoch>>,
    /// The height whose decision ended the handoff to each epoch, as far as those are over.
    handoffs: Vec<Height>,
    /// The key of each validator that has ever been in a set. It keeps that key for good.
    keys: BTreeMap<ValidatorId, (PublicKey, Option<ExpandedKey>)>,
}

impl Epochs {
    /// `genesis` must be valid.
    pub fn new(genesis: Arc<Genesis>) -> Self {
        let validators = genesis.validators.clone();
        let mut this = Self { genesis, all: Vec::new(), handoffs: vec![0], keys: BTreeMap::new() };
        this.push(1, validators, None);
        this
    }

    /// The epochs of a snapshot, or of a node's own record. They are not checked again.
    pub fn resume(genesis: Arc<Genesis>, history: &EpochHistory) -> Self {
        let mut this = Self::new(genesis);
        for (from, change) in &history.changes {
            this.push(*from, change.validators.clone(), Some(change.clone()));
        }
        this.handoffs.extend(&history.handoffs);
        this
    }

    pub fn history(&self) -> EpochHistory {
        let changes = self.all.iter().filter_map(|it| Some((it.from_height, it.change.clone()?)));
        EpochHistory { changes: changes.collect(), handoffs: self.handoffs[1..].to_vec() }
    }

    fn push(&mut self, from: Height, set: ValidatorSet, change: Option<Arc<Signed<Change>>>) {
        for it in &set.members {
            self.keys.entry(it.id).or_insert_with(|| (it.key, ExpandedKey::new(&it.key)));
        }
        let (number, turns) =
            (self.all.len() as EpochNumber, Turns::new(&set, self.genesis.format));
        let dealing = match &change {
            Some(change) => change.dealing.clone(),
            None => self.genesis.sealing.as_ref().map(|it| it.dealing.clone()),
        };
        let committee = dealing.map(|it| Committee::new(self.genesis.chain_id, number, &set, it));
        self.all.push(Arc::new(Epoch {
            committee: committee.map(Arc::new),
            number,
            from_height: from,
            validators: set,
            change,
            turns,
        }));
    }

    /// The epoch of `height`. It is certain up to 16 heights past the last decision.
    pub fn at(&self, height: Height) -> &Arc<Epoch> {
        &self.all[self.all.partition_point(|it| it.from_height <= height).saturating_sub(1)]
    }

    /// Whether the chain's format allows no change.
    pub fn is_fixed(&self) -> bool {
        !self.genesis.format.has_epochs()
    }

    pub fn get(&self, number: EpochNumber) -> Option<&Arc<Epoch>> {
        self.all.get(number as usize)
    }

    /// The last to have been adopted. It may not have begun.
    pub fn latest(&self) -> &Arc<Epoch> {
        &self.all[self.all.len() - 1]
    }

    /// The height whose decision ended the handoff to an epoch, if that is over.
    pub fn handoff_height(&self, number: EpochNumber) -> Option<Height> {
        self.handoffs.get(number as usize).copied()
    }

    /// Whether the latest epoch is adopted, and its handoff is not over.
    pub fn is_change_open(&self) -> bool {
        self.handoffs.len() < self.all.len()
    }

    /// The key of `validator`, if it votes at `height`.
    pub fn key_at(&self, height: Height, validator: ValidatorId) -> Option<&ExpandedKey> {
        self.at(height).validators.get(validator)?;
        self.keys.get(&validator)?.1.as_ref()
    }

    /// Whether a validator may attest `change` now.
    pub fn admits(&self, change: &Signed<Change>) -> Result<(), ChangeError> {
        match self.check(change) {
            Ok(()) | Err(ChangeError::Skips { .. }) if self.is_change_open() => {
                Err(ChangeError::Open(self.latest().number))
            }
            outcome => outcome,
        }
    }

    /// Whether `change` is the operator's, and can make the epoch after the latest.
    fn check(&self, change: &Signed<Change>) -> Result<(), ChangeError> {
        let operator = self.genesis.operator.ok_or(ChangeError::Fixed)?;
        if !self.genesis.is_signed_by(&operator, change) {
            return Err(ChangeError::Unsigned);
        }
        let (asked, next) = (change.epoch, self.latest().number + 1);
        if asked < next {
            return Err(ChangeError::Replayed(asked));
        } else if asked > next {
            return Err(ChangeError::Skips { asked, next });
        } else if asked as usize >= limits::EPOCHS {
            return Err(ChangeError::TooMany);
        }
        self.check_set(&change.validators)?;
        match (&self.genesis.sealing, &change.dealing) {
            (Some(it), Some(dealing)) => {
                Ok(sealing::check_dealing(&it.key, &change.validators, dealing)?)
            }
            (None, None) => Ok(()),
            _ => Err(DealingError::Presence.into()),
        }
    }

    fn check_set(&self, set: &ValidatorSet) -> Result<(), ChangeError> {
        if set.members.iter().all(|member| member.power == 0) {
            return Err(ChangeError::NoPower);
        }
        set.check()?;
        let are_numbered = set.ids().all(|id| usize::from(id.0) < limits::VALIDATORS);
        if !are_numbered || !set.ids().is_sorted_by(|a, b| a < b) {
            return Err(ChangeError::Names);
        }
        let validators = self.keys.values().map(|(key, _)| *key);
        let others = self.genesis.proposers.iter().copied().chain(self.genesis.operator);
        let mut taken: Vec<PublicKey> = validators.chain(others).collect();
        for member in &set.members {
            let is_own = match self.keys.get(&member.id) {
                Some((key, _)) => *key == member.key,
                None => !taken.contains(&member.key) && ExpandedKey::new(&member.key).is_some(),
            };
            if !is_own {
                return Err(ChangeError::Key(member.id));
            }
            taken.push(member.key);
        }
        Ok(())
    }

    /// The change that deciding `value` adopts: one that is sound in its certificate. Of two
    /// rivals, the lesser wins.
    ///
    /// Whether another change is open is left to the attesters, of whom one is correct. A light
    /// client, which does not see handoffs, can then apply this same rule.
    pub fn adopted_by(&self, value: &Value) -> Option<Arc<Signed<Change>>> {
        let latest = self.latest();
        let certificate = value.last_commit().filter(|it| it.height >= latest.from_height)?;
        let mut attesters: BTreeMap<&Arc<Signed<Change>>, NodeSet> = BTreeMap::new();
        for (by, report) in certificate.reports() {
            if let Some(change) = &report.change {
                attesters.entry(change).or_default().insert(by.0);
            }
        }
        let sound = attesters.into_iter().filter(|(_, by)| latest.validators.has_correct(*by));
        sound.map(|(change, _)| change).find(|change| self.check(change).is_ok()).cloned()
    }

    /// The latest snapshot that is sound in `value`'s certificate, so that some correct validator
    /// has made it.
    pub fn vouched_by(&self, value: &Value) -> Option<SnapshotId> {
        let certificate = value.last_commit()?;
        let mut reporters: BTreeMap<SnapshotId, NodeSet> = BTreeMap::new();
        for (by, id) in certificate.reports().filter_map(|(by, it)| Some((by, it.snapshot?))) {
            reporters.entry(id).or_default().insert(by.0);
        }
        let set = &self.at(certificate.height).validators;
        reporters.into_iter().rfind(|(_, by)| set.has_correct(*by)).map(|(id, _)| id)
    }

    /// Takes in a decided value. A light client may leave out those that adopt nothing.
    pub fn follow(&mut self, value: &Value) {
        let Some(certificate) = value.last_commit() else { return };
        let height = certificate.height.saturating_add(1);
        if self.is_change_open() && self.shows_handoff(certificate) {
            self.handoffs.resize(self.all.len(), height);
        }
        if let Some(change) = self.adopted_by(value) {
            let from = height.saturating_add(limits::EPOCH_DELAY_HEIGHTS);
            self.push(from, change.validators.clone(), Some(change));
        }
    }

    /// Whether some correct member of the new set has finalized its first height. It then holds
    /// every payload whose attesters were all of the old set.
    fn shows_handoff(&self, certificate: &Certificate) -> bool {
        let Epoch { from_height, validators, .. } = &**self.latest();
        let holders = certificate.reports().filter(|(_, it)| it.finalized >= *from_height);
        certificate.height >= *from_height
            && validators.has_correct(holders.map(|(by, _)| by).collect())
    }
}

#[cfg(test)]
mod tests;
