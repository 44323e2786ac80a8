//! What every node of a chain must agree on before the first height.

use std::{collections::BTreeSet, num::NonZeroU64};

use serde::{Deserialize, Serialize};

use super::{
    Height,
    name::{NodeName, ProposerId, Role, ValidatorId},
    sealing::{SealMode, Sealing},
    validators::{Enrolment, Member, SetError, ValidatorSet},
};
use crate::{
    crypto::{ExpandedKey, Hash, PublicKey, Signature, SignatureRule, Signed, Statement},
    limits,
};

/// The version of all that a chain signs, sends and stores. Its genesis fixes it for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Format(u32);

impl Format {
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    /// What a new chain gets, and the highest that can be read.
    pub const LATEST: Self = Self::TWO;

    pub fn new(number: u32) -> Option<Self> {
        (Self::ONE.0..=Self::LATEST.0).contains(&number).then_some(Self(number))
    }

    pub const fn number(self) -> u32 {
        self.0
    }

    /// Whether the validator set can change, and blocks have a time.
    pub fn has_epochs(self) -> bool {
        self >= Self::TWO
    }

    /// Whether a large payload spreads in stripes.
    pub fn has_stripes(self) -> bool {
        self >= Self::TWO
    }

    pub fn signature_rule(self) -> SignatureRule {
        if self >= Self::TWO { SignatureRule::Zip215 } else { SignatureRule::Strict }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    pub format: Format,
    pub chain_id: Hash,
    /// The name of the application.
    pub app: String,
    /// From format 2 on, the settings that the application reads.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app_config: Option<serde_json::Value>,
    /// The set of epoch 0.
    #[serde(flatten, with = "named_by_place")]
    pub validators: ValidatorSet,
    /// The keys of `p0`, `p1`, ….
    pub proposers: Vec<PublicKey>,
    /// Whether proposers that are not listed are refused.
    pub permissioned: bool,
    /// Whether each proposer's payloads are finalized in the order in which it cut them.
    pub fifo: bool,
    #[serde(default)]
    pub protocol: Protocol,
    /// From format 2 on, the key that signs changes of the validator set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operator: Option<PublicKey>,
    /// From format 2 on, the time of block 1, in milliseconds since the Unix epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_ms: Option<u64>,
    /// Without it, no transaction may be sealed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealing: Option<Sealing>,
    /// The heights from a payload's cut to its expiry. Without it payloads do not expire, and a
    /// validator must remember all that were ordered, unless FIFO does that for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload_lifetime: Option<Height>,
    /// Validators take a snapshot after each multiple of this height. Without it they take none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_interval: Option<NonZeroU64>,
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

/// The genesis does not name its validators: the first is `v0`, and so on.
mod named_by_place {
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, Member, PublicKey, Serialize, ValidatorId, ValidatorSet};

    #[derive(Serialize, Deserialize)]
    struct Set {
        f: u64,
        validators: Vec<Entry>,
    }

    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Entry {
        key: PublicKey,
        power: u64,
    }

    pub fn serialize<S: Serializer>(set: &ValidatorSet, out: S) -> Result<S::Ok, S::Error> {
        let validators = set.members.iter().map(|it| Entry { key: it.key, power: it.power });
        Set { f: set.faulty_power, validators: validators.collect() }.serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<ValidatorSet, D::Error> {
        let Set { f, validators } = Set::deserialize(input)?;
        let members = (0..=u16::MAX).map(ValidatorId).zip(validators);
        let members = members.map(|(id, Entry { key, power })| Member { id, key, power });
        Ok(ValidatorSet { faulty_power: f, members: members.collect() })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GenesisError {
    #[error(transparent)]
    Set(#[from] SetError),
    #[error("a testnet lists at most {} proposers, not {}", limits::LISTED_PROPOSERS, .0)]
    Proposers(usize),
    #[error("a genesis has `operator` and `time_ms` from format 2 on, and neither in format 1")]
    Format,
    #[error("the key {0} is repeated, or is no usable Ed25519 key")]
    Key(PublicKey),
    #[error("fifo needs a permissioned proposer set, because an id names its proposer by number")]
    OpenFifo,
    #[error("fifo is AMP's; under tendermint the assembler chooses the order")]
    BaselineFifo,
    #[error("sealed transactions need format 2, and this chain has format 1")]
    SealedFormat,
    #[error("app_config needs format 2, and this chain has format 1")]
    AppConfigFormat,
    #[error(
        "payload_lifetime is {} to {} heights, and needs format 2 without fifo",
        limits::LEAST_PAYLOAD_LIFETIME_HEIGHTS,
        limits::PAYLOAD_LIFETIME_HEIGHTS
    )]
    PayloadLifetime,
    #[error("snapshots need format 2, and either fifo or a payload_lifetime")]
    Snapshots,
}

impl Genesis {
    pub fn validate(&self) -> Result<(), GenesisError> {
        self.validators.check()?;
        if [self.operator.is_some(), self.time_ms.is_some()] != [self.format.has_epochs(); 2] {
            return Err(GenesisError::Format);
        }
        if self.sealing.is_some() && self.format == Format::ONE {
            return Err(GenesisError::SealedFormat);
        }
        if self.app_config.is_some() && self.format == Format::ONE {
            return Err(GenesisError::AppConfigFormat);
        }
        let lifetimes = limits::LEAST_PAYLOAD_LIFETIME_HEIGHTS..=limits::PAYLOAD_LIFETIME_HEIGHTS;
        let may_expire = self.format.has_epochs() && !self.fifo;
        if self.payload_lifetime.is_some_and(|it| !may_expire || !lifetimes.contains(&it)) {
            return Err(GenesisError::PayloadLifetime);
        }
        let may_forget = self.format.has_epochs() && (self.fifo || self.payload_lifetime.is_some());
        if self.snapshot_interval.is_some() && !may_forget {
            return Err(GenesisError::Snapshots);
        }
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
        let validators = self.validators.members.iter().map(|it| &it.key);
        let mut keys = validators.chain(&self.proposers).chain(&self.operator);
        match keys.find(|key| !seen.insert(key) || ExpandedKey::new(key).is_none()) {
            Some(key) => Err(GenesisError::Key(*key)),
            None => Ok(()),
        }
    }

    /// Whether the holder of `key` has signed `it` for this chain.
    pub fn is_signed_by<T: Statement>(&self, key: &PublicKey, it: &Signed<T>) -> bool {
        let claim = ExpandedKey::new(key).map(|key| it.claim(key, &self.chain_id));
        claim.is_some_and(|claim| self.format.signature_rule().holds(&claim))
    }

    /// What `name` must show in order to connect with `key`, if the genesis does not vouch for it.
    pub fn enrolment_of(&self, name: NodeName, key: PublicKey) -> Option<Enrolment> {
        let validator = name.as_validator().filter(|id| self.validators.get(*id).is_none())?;
        Some(Enrolment { validator, key })
    }

    /// The expiry of a payload that is cut when `decided` is the last decided height.
    pub fn payload_expiry(&self, decided: Height) -> Option<Height> {
        self.payload_lifetime.map(|lifetime| decided.saturating_add(lifetime))
    }

    pub fn is_snapshot_height(&self, height: Height) -> bool {
        self.snapshot_interval.is_some_and(|interval| height % interval == 0)
    }

    pub fn seal_mode(&self) -> Option<SealMode> {
        self.sealing.as_ref().map(|it| it.mode)
    }

    pub fn is_listed(&self, proposer: ProposerId) -> bool {
        usize::from(proposer.0) < self.proposers.len()
    }

    /// Whether the holder of `key` may go by `name`. A validator that is not in the genesis shows
    /// the operator's signature on its [`Enrolment`].
    pub fn admits(&self, name: NodeName, key: &PublicKey, enrolment: Option<Signature>) -> bool {
        let index = usize::from(name.index);
        match name.role {
            Role::Validator => match self.validators.members.get(index) {
                Some(listed) => listed.key == *key,
                None => self.operator.zip(enrolment).is_some_and(|(operator, signature)| {
                    let statement = Enrolment { validator: ValidatorId(name.index), key: *key };
                    index < limits::VALIDATORS
                        && self.is_signed_by(&operator, &Signed { statement, signature })
                }),
            },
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
