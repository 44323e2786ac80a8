//! What every node of a chain must agree on before the first height.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    name::{NodeName, NodeSet, ProposerId, Role, ValidatorId},
    position::{Height, Round},
};
use crate::{
    crypto::{ExpandedKey, Hash, PublicKey},
    limits,
};

pub const GENESIS_FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    pub format: u32,
    pub chain_id: Hash,
    /// The name of the application.
    pub app: String,
    #[serde(flatten)]
    pub validators: ValidatorSet,
    /// The keys of `p0`, `p1`, ….
    pub proposers: Vec<PublicKey>,
    /// Whether proposers that are not listed are refused.
    pub permissioned: bool,
    /// Whether each proposer's payloads are finalized in the order in which it cut them.
    pub fifo: bool,
    #[serde(default)]
    pub protocol: Protocol,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Protocol {
    #[default]
    Amp,
    /// The single-proposer baseline.
    Tendermint,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValidatorSet {
    /// The voting power that may be Byzantine: the paper's f.
    #[serde(rename = "f")]
    pub faulty_power: u64,
    #[serde(rename = "validators")]
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub key: PublicKey,
    pub power: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GenesisError {
    #[error("a testnet has 1 to {} validators, not {}", limits::VALIDATORS, .0)]
    Validators(usize),
    #[error("a testnet lists at most {} proposers, not {}", limits::LISTED_PROPOSERS, .0)]
    Proposers(usize),
    #[error("a voting power is 1 to {}, not {}", limits::POWER, .0)]
    Power(u64),
    #[error(
        "f = {faulty} needs a total voting power above 3f, and the validators have {total}; \
         the most that they tolerate is f = {}", (total - 1) / 3
    )]
    Tolerance { faulty: u64, total: u64 },
    #[error("the key {0} is repeated, or is no usable Ed25519 key")]
    Key(PublicKey),
    #[error("fifo needs a permissioned proposer set, because an id names its proposer by number")]
    OpenFifo,
    #[error("fifo is AMP's; under tendermint the assembler chooses the order")]
    BaselineFifo,
}

impl Genesis {
    pub fn validate(&self) -> Result<(), GenesisError> {
        let powers: Vec<u64> = self.validators.members.iter().map(|member| member.power).collect();
        ValidatorSet::check_powers(&powers, self.validators.faulty_power)?;
        if self.proposers.len() > limits::LISTED_PROPOSERS {
            return Err(GenesisError::Proposers(self.proposers.len()));
        }
        if self.fifo && !self.permissioned {
            return Err(GenesisError::OpenFifo);
        }
        if self.fifo && self.protocol == Protocol::Tendermint {
            return Err(GenesisError::BaselineFifo);
        }
        let mut seen: BTreeSet<&PublicKey> = BTreeSet::new();
        let mut keys = self.validators.members.iter().map(|it| &it.key).chain(&self.proposers);
        match keys.find(|key| !seen.insert(key) || ExpandedKey::new(key).is_none()) {
            Some(key) => Err(GenesisError::Key(*key)),
            None => Ok(()),
        }
    }

    /// The validators of `height`. The set never changes today; callers must not rely on that.
    pub fn validators_at(&self, _height: Height) -> &ValidatorSet {
        &self.validators
    }

    pub fn is_listed(&self, proposer: ProposerId) -> bool {
        usize::from(proposer.0) < self.proposers.len()
    }

    /// Whether the holder of `key` may go by `name`.
    pub fn admits(&self, name: NodeName, key: &PublicKey) -> bool {
        let index = usize::from(name.index);
        match name.role {
            Role::Validator => self.validators.members.get(index).is_some_and(|it| it.key == *key),
            Role::Proposer if name.twin => false,
            Role::Proposer => match self.proposers.get(index) {
                Some(listed) => listed == key,
                None => {
                    let slots = limits::LISTED_PROPOSERS + limits::GUEST_PROPOSERS;
                    !self.permissioned && index < slots && !self.proposers.contains(key)
                }
            },
        }
    }
}

impl ValidatorSet {
    pub fn check_powers(powers: &[u64], faulty: u64) -> Result<(), GenesisError> {
        if !(1..=limits::VALIDATORS).contains(&powers.len()) {
            return Err(GenesisError::Validators(powers.len()));
        }
        if let Some(power) = powers.iter().find(|power| !(1..=limits::POWER).contains(power)) {
            return Err(GenesisError::Power(*power));
        }
        let total: u64 = powers.iter().sum();
        if total <= faulty.saturating_mul(3) {
            return Err(GenesisError::Tolerance { faulty, total });
        }
        Ok(())
    }

    pub fn ids(&self) -> impl Iterator<Item = ValidatorId> + use<> {
        (0..self.members.len() as u16).map(ValidatorId)
    }

    pub fn get(&self, id: ValidatorId) -> Option<&Member> {
        self.members.get(usize::from(id.0))
    }

    pub fn total_power(&self) -> u64 {
        self.members.iter().map(|member| member.power).sum()
    }

    pub fn power_of(&self, set: NodeSet) -> u64 {
        set.iter().filter_map(|index| self.get(ValidatorId(index))).map(|it| it.power).sum()
    }

    /// More than two thirds of the power. The paper's 2f+1 equals this only when n = 3f+1.
    pub fn is_quorum(&self, set: NodeSet) -> bool {
        3 * self.power_of(set) > 2 * self.total_power()
    }

    /// More power than may be Byzantine, so at least one member is correct.
    pub fn has_correct(&self, set: NodeSet) -> bool {
        self.power_of(set) > self.faulty_power
    }

    /// Validators take turns to assemble, whatever their power.
    pub fn assembler(&self, height: Height, round: Round) -> ValidatorId {
        ValidatorId((height.wrapping_add(round.into()) % self.members.len() as u64) as u16)
    }
}
