//! How nodes are named: `v0`, `p2`, and `v3-twin` for a second process with `v3`'s key.

use std::{fmt, str::FromStr};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::codec::serde_as_text;

/// A validator's number. It keeps it for good, whichever sets it is in.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct ValidatorId(pub u16);

/// A proposer's place in the genesis, or a later number for a guest.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct ProposerId(pub u16);

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Validator,
    Proposer,
}

/// One process in a testnet.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct NodeName {
    pub role: Role,
    pub index: u16,
    pub twin: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("no node is named {0:?}; names look like v0, p1 or v2-twin")]
pub struct NameError(String);

impl NodeName {
    pub const fn validator(index: u16) -> Self {
        Self { role: Role::Validator, index, twin: false }
    }

    pub const fn proposer(index: u16) -> Self {
        Self { role: Role::Proposer, index, twin: false }
    }

    /// The node whose key this one holds.
    pub const fn original(self) -> Self {
        Self { twin: false, ..self }
    }

    pub const fn twinned(self) -> Self {
        Self { twin: true, ..self }
    }

    pub fn is_validator(self) -> bool {
        self.role == Role::Validator
    }

    pub fn as_validator(self) -> Option<ValidatorId> {
        self.is_validator().then_some(ValidatorId(self.index))
    }
}

impl From<ValidatorId> for NodeName {
    fn from(id: ValidatorId) -> Self {
        Self::validator(id.0)
    }
}

impl From<ProposerId> for NodeName {
    fn from(id: ProposerId) -> Self {
        Self::proposer(id.0)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = if self.is_validator() { 'v' } else { 'p' };
        f.pad(&format!("{letter}{}{}", self.index, if self.twin { "-twin" } else { "" }))
    }
}

impl fmt::Debug for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for NodeName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let error = || NameError(text.chars().take(40).collect());
        let lower = text.trim().to_ascii_lowercase();
        let (base, twin) =
            lower.strip_suffix("-twin").map_or((&*lower, false), |base| (base, true));
        let (role, digits) = match base.split_at_checked(1) {
            Some(("v", digits)) => (Role::Validator, digits),
            Some(("p", digits)) if !twin => (Role::Proposer, digits),
            _ => return Err(error()),
        };
        let index: u16 = digits.parse().map_err(|_| error())?;
        if index.to_string() != digits {
            return Err(error());
        }
        Ok(Self { role, index, twin })
    }
}

serde_as_text!(NodeName);

macro_rules! shown_as_node_name {
    ($id:ident) => {
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                NodeName::from(*self).fmt(f)
            }
        }

        impl Serialize for $id {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}
shown_as_node_name!(ValidatorId);
shown_as_node_name!(ProposerId);

impl<'de> Deserialize<'de> for ValidatorId {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let name = <NodeName as Deserialize>::deserialize(input)?;
        let id = name.as_validator().filter(|_| !name.twin);
        id.ok_or_else(|| serde::de::Error::custom(format!("{name} is no validator's name")))
    }
}

/// A set of validators' or of proposers' indexes. An index past 127 is never a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct NodeSet(u128);

impl NodeSet {
    fn bit(index: u16) -> u128 {
        1_u128.checked_shl(index.into()).unwrap_or(0)
    }

    /// Returns whether `index` is new to the set.
    pub fn insert(&mut self, index: u16) -> bool {
        let before = self.0;
        self.0 |= Self::bit(index);
        self.0 != before
    }

    pub fn contains(self, index: u16) -> bool {
        self.0 & Self::bit(index) != 0
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = u16> {
        let rests = std::iter::successors(Some(self.0), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as u16)
    }
}

impl FromIterator<u16> for NodeSet {
    fn from_iter<I: IntoIterator<Item = u16>>(indexes: I) -> Self {
        Self(indexes.into_iter().fold(0, |set, index| set | Self::bit(index)))
    }
}

impl FromIterator<ValidatorId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = ValidatorId>>(ids: I) -> Self {
        ids.into_iter().map(|id| id.0).collect()
    }
}
