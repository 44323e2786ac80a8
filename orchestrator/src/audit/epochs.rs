//! The auditor's own account of the validator sets, from the genesis and the decided values.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    crypto::{PublicKey, Signed, ValueId},
    limits,
    types::{
        Change, Dealing, EpochNumber, Genesis, Height, Round, ValidatorId, ValidatorSet, Value,
    },
};

use super::{
    sealing::KeyShares,
    signatures::{Claim, NodeKey},
};

pub struct Epoch {
    pub number: EpochNumber,
    pub from_height: Height,
    pub set: ValidatorSet,
    pub total_power: u64,
    /// The value whose decision adopted it, and the height of that. Epoch 0 has none.
    pub adoption: Option<(Height, ValueId)>,
    /// The height whose decision ended the handoff to it.
    pub handoff: Option<Height>,
    pub key_shares: Option<KeyShares>,
    dealing: Option<Dealing>,
    powers: BTreeMap<ValidatorId, u64>,
    /// Each member with its share of the turns to assemble, the largest first.
    shares: Vec<(u128, ValidatorId)>,
}

impl Epoch {
    pub fn f(&self) -> u64 {
        self.set.faulty_power
    }

    pub fn has(&self, validator: ValidatorId) -> bool {
        self.powers.contains_key(&validator)
    }

    /// The power of `validators`, each counted once.
    pub fn power(&self, validators: impl IntoIterator<Item = ValidatorId>) -> u64 {
        let distinct: BTreeSet<ValidatorId> = validators.into_iter().collect();
        distinct.iter().filter_map(|it| self.powers.get(it)).sum()
    }

    /// The power of all but `validators`.
    pub fn power_without(&self, validators: impl IntoIterator<Item = ValidatorId>) -> u64 {
        self.total_power - self.power(validators)
    }

    pub fn is_quorum(&self, power: u64) -> bool {
        3 * power > 2 * self.total_power
    }

    /// A member with the share `s` of `t` has the turns `k` for which `k·s` is a multiple of `t`,
    /// or is less than `s` short of one. Those that it leaves are numbered afresh for the rest.
    pub fn assembler(&self, height: Height, round: Round) -> ValidatorId {
        let mut total: u128 = self.shares.iter().map(|(share, _)| share).sum();
        let mut turn: u128 = (u128::from(height) + u128::from(round)) % total;
        for (share, member) in &self.shares[..self.shares.len() - 1] {
            let past: u128 = turn * share % total;
            if past == 0 || total - past < *share {
                return *member;
            }
            turn -= turn * share / total + 1;
            total -= share;
        }
        self.shares[self.shares.len() - 1].1
    }
}

/// An epoch in a checkpoint: its set, its dealing, its adoption and its handoff.
pub type SavedEpoch = (ValidatorSet, Option<Dealing>, Option<(Height, ValueId)>, Option<Height>);

pub struct Epochs<'a> {
    genesis: &'a Genesis,
    pub all: Vec<Epoch>,
    keys: BTreeMap<ValidatorId, (PublicKey, Option<NodeKey>)>,
}

impl<'a> Epochs<'a> {
    pub fn new(genesis: &'a Genesis) -> Self {
        let mut this = Self { genesis, all: Vec::new(), keys: BTreeMap::new() };
        this.add(genesis.validators.clone(), genesis.sealing.as_ref().map(|it| &it.dealing), None);
        this
    }

    fn add(
        &mut self,
        set: ValidatorSet,
        dealing: Option<&Dealing>,
        adoption: Option<(Height, ValueId)>,
    ) {
        let powers: BTreeMap<ValidatorId, u64> =
            set.members.iter().map(|it| (it.id, it.power)).collect();
        let share = |power: u64| if self.genesis.format.has_epochs() { power.into() } else { 1 };
        let mut shares: Vec<(u128, ValidatorId)> =
            powers.iter().map(|(id, power)| (share(*power), *id)).collect();
        shares.sort_by(|a, b| b.0.cmp(&a.0).then(a.1.cmp(&b.1)));
        self.keys.extend(set.members.iter().map(|it| (it.id, (it.key, NodeKey::new(&it.key)))));
        self.all.push(Epoch {
            number: self.all.len() as EpochNumber,
            from_height: adoption.map_or(1, |(height, _)| height + limits::EPOCH_DELAY_HEIGHTS),
            total_power: powers.values().sum(),
            handoff: adoption.is_none().then_some(0),
            key_shares: dealing.and_then(|it| KeyShares::new(&set, it)),
            dealing: dealing.cloned(),
            set,
            adoption,
            powers,
            shares,
        });
    }

    /// Those after the genesis.
    pub fn save(&self) -> Vec<SavedEpoch> {
        let save = |it: &Epoch| (it.set.clone(), it.dealing.clone(), it.adoption, it.handoff);
        self.all.iter().skip(1).map(save).collect()
    }

    pub fn resume(&mut self, saved: Vec<SavedEpoch>) {
        for (set, dealing, adoption, handoff) in saved {
            self.add(set, dealing.as_ref(), adoption);
            self.all.last_mut().into_iter().for_each(|epoch| epoch.handoff = handoff);
        }
    }

    pub fn at(&self, height: Height) -> &Epoch {
        self.all.iter().rfind(|it| it.from_height <= height).unwrap_or(&self.all[0])
    }

    pub fn latest(&self) -> &Epoch {
        &self.all[self.all.len() - 1]
    }

    /// The key of a validator that is, or was, or is about to be in a set.
    pub fn key(&self, validator: ValidatorId) -> Option<NodeKey> {
        self.keys.get(&validator)?.1
    }

    pub fn owner_of(&self, key: &PublicKey) -> Option<ValidatorId> {
        self.keys.iter().find(|(_, (own, _))| own == key).map(|(validator, _)| *validator)
    }

    /// Why `change` cannot make the epoch after the latest, if it cannot.
    pub fn flaw(&self, change: &Signed<Change>) -> Option<&'static str> {
        let (genesis, members) = (self.genesis, &change.validators.members);
        let operator = genesis.operator.as_ref().and_then(NodeKey::new);
        let total: u128 = members.iter().map(|it| u128::from(it.power)).sum();
        let keys: BTreeSet<PublicKey> = members.iter().map(|it| it.key).collect();
        let has_own_key = |id: ValidatorId, key: &PublicKey| match self.keys.get(&id) {
            Some((own, _)) => own == key,
            None => {
                let is_taken = genesis.proposers.contains(key) || genesis.operator == Some(*key);
                !is_taken && self.owner_of(key).is_none() && NodeKey::new(key).is_some()
            }
        };
        Some(
            if !operator.is_some_and(|key| Claim::of(change, key, genesis).holds(genesis.format)) {
                "the operator did not sign it"
            } else if change.epoch as usize != self.all.len() || self.all.len() >= limits::EPOCHS {
                "it is not for the next epoch"
            } else if total <= 3 * u128::from(change.validators.faulty_power)
                || members.iter().any(|it| !(1..=limits::POWER).contains(&it.power))
            {
                "its powers do not tolerate its f"
            } else if members.windows(2).any(|pair| pair[0].id >= pair[1].id)
                || members.iter().any(|it| usize::from(it.id.0) >= limits::VALIDATORS)
            {
                "its validators are not numbered in order"
            } else if keys.len() < members.len()
                || !members.iter().all(|it| has_own_key(it.id, &it.key))
            {
                "one of its validators has a key that is not its own"
            } else if !self.deals_key(change) {
                "it does not deal the chain's sealing key to its validators"
            } else {
                return None;
            },
        )
    }

    fn deals_key(&self, Change { validators, dealing, .. }: &Change) -> bool {
        match (&self.genesis.sealing, dealing) {
            (Some(sealing), Some(dealing)) => {
                KeyShares::new(validators, dealing).is_some_and(|it| it.are_of(&sealing.key))
            }
            (sealing, dealing) => sealing.is_none() && dealing.is_none(),
        }
    }

    /// The change that `value` adopts, if it is decided after all that have been taken in.
    pub fn adopted_by<'v>(&self, value: &'v Value) -> Option<&'v Signed<Change>> {
        let (certificate, latest) = (value.last_commit()?, self.latest());
        let attested =
            || certificate.reports().filter_map(|(by, it)| Some((by, &**it.change.as_ref()?)));
        let is_sound = |change: &&Signed<Change>| {
            let attesters = attested().filter(|(_, it)| it == change).map(|(by, _)| by);
            certificate.height >= latest.from_height && latest.power(attesters) > latest.f()
        };
        let distinct: BTreeSet<&Signed<Change>> = attested().map(|(_, change)| change).collect();
        distinct.into_iter().filter(is_sound).find(|change| self.flaw(change).is_none())
    }

    /// Takes in the value that was decided at `height`, the one after the last.
    pub fn extend(&mut self, height: Height, value: &Value) {
        let latest = self.latest();
        let reports = value.last_commit().into_iter().flat_map(|it| it.reports());
        let holders = reports.filter(|(_, it)| it.finalized >= latest.from_height);
        if latest.handoff.is_none()
            && height > latest.from_height
            && latest.power(holders.map(|(by, _)| by)) > latest.f()
        {
            self.all.iter_mut().for_each(|epoch| _ = epoch.handoff.get_or_insert(height));
        }
        if let Some(change) = self.adopted_by(value) {
            self.add(
                change.validators.clone(),
                change.dealing.as_ref(),
                Some((height, value.id())),
            );
        }
    }
}
