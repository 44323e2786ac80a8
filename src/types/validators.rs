//! Validator sets, and what the operator signs in order to change them.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{
    name::{NodeSet, ValidatorId},
    position::EpochNumber,
    sealing::{Dealing, KeyShare},
};
use crate::{
    codec,
    crypto::{PublicKey, Statement},
    limits,
};

#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct ValidatorSet {
    /// The voting power that may be Byzantine: the paper's f.
    #[serde(rename = "f")]
    pub faulty_power: u64,
    /// In ascending order of id.
    #[serde(rename = "validators")]
    pub members: Vec<Member>,
}

#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Member {
    #[serde(rename = "name")]
    pub id: ValidatorId,
    pub key: PublicKey,
    pub power: u64,
}

/// The operator's record of who votes in the next epoch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Change {
    pub epoch: EpochNumber,
    #[serde(flatten)]
    pub validators: ValidatorSet,
    /// The new set's shares of the sealing key, if the chain has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dealing: Option<Dealing>,
}

impl BorshSerialize for Change {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        BorshSerialize::serialize(&(self.epoch, self.validators.faulty_power), out)?;
        codec::write_with_addition(self.dealing.as_ref(), &self.validators.members, out)
    }
}

impl BorshDeserialize for Change {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (epoch, faulty_power) = BorshDeserialize::deserialize_reader(input)?;
        let (dealing, members) = codec::read_with_addition(input)?;
        Ok(Self { epoch, validators: ValidatorSet { faulty_power, members }, dealing })
    }
}

impl Change {
    pub fn key_shares(&self) -> &[KeyShare] {
        self.dealing.as_ref().map_or(&[], |it| &it.key_shares)
    }
}

impl Statement for Change {
    const DOMAIN: &'static str = "amp/change";
}

/// The operator's word that a key may connect under a validator's name. It gives no vote.
///
/// A node that is epochs behind knows none of the validators that could bring it up to date, so it
/// cannot admit its peers by the set.
#[derive(BorshSerialize)]
pub struct Enrolment {
    pub validator: ValidatorId,
    pub key: PublicKey,
}

impl Statement for Enrolment {
    const DOMAIN: &'static str = "amp/enrolment";
}

/// Why some powers and an f make no validator set.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("a testnet has 1 to {} validators, not {}", limits::VALIDATORS, .0)]
    Validators(usize),
    #[error("a voting power is 1 to {}, not {}", limits::POWER, .0)]
    Power(u64),
    #[error(
        "f = {faulty} needs a total voting power above 3f, and the validators have {total}; \
         the most that they tolerate is f = {}", (total - 1) / 3
    )]
    Tolerance { faulty: u64, total: u64 },
}

impl ValidatorSet {
    pub fn check_powers(powers: &[u64], faulty: u64) -> Result<(), SetError> {
        if !(1..=limits::VALIDATORS).contains(&powers.len()) {
            return Err(SetError::Validators(powers.len()));
        }
        if let Some(power) = powers.iter().find(|power| !(1..=limits::POWER).contains(power)) {
            return Err(SetError::Power(*power));
        }
        let total: u64 = powers.iter().sum();
        if total <= faulty.saturating_mul(3) {
            return Err(SetError::Tolerance { faulty, total });
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), SetError> {
        let powers: Vec<u64> = self.members.iter().map(|member| member.power).collect();
        Self::check_powers(&powers, self.faulty_power)
    }

    pub fn ids(&self) -> impl Iterator<Item = ValidatorId> {
        self.members.iter().map(|member| member.id)
    }

    pub fn get(&self, id: ValidatorId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|at| &self.members[at])
    }

    /// A validator that is no member has none.
    pub fn power(&self, id: ValidatorId) -> u64 {
        self.get(id).map_or(0, |member| member.power)
    }

    pub fn total_power(&self) -> u64 {
        self.members.iter().map(|member| member.power).sum()
    }

    pub fn power_of(&self, set: NodeSet) -> u64 {
        self.members.iter().filter(|it| set.contains(it.id.0)).map(|it| it.power).sum()
    }

    /// More than two thirds of the power. The paper's 2f+1 equals this only when n = 3f+1.
    pub fn is_quorum(&self, set: NodeSet) -> bool {
        3 * self.power_of(set) > 2 * self.total_power()
    }

    /// More power than may be Byzantine, so at least one member is correct.
    pub fn has_correct(&self, set: NodeSet) -> bool {
        self.power_of(set) > self.faulty_power
    }
}
