//! Our types as Malachite's core wants them. Its "proposer" is our assembler.
//!
//! The core sees only messages that were authenticated before they reached it.

use std::{convert::Infallible, fmt, sync::Arc};

use malachite_types::{self as core, NilOrVal, SignedExtension, SignedMessage, VoteType};

use crate::{
    crypto::{PayloadId, Signature, Signed, ValueId},
    epochs::Epoch,
    types::{
        Ballot, Extension, Polka, Proposal, Proposed, Report, ValidatorId, ValidatorSet, Value,
        Vote, VoteKind,
    },
};

/// The core runs one height, so it needs only that height's epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreContext(pub Arc<Epoch>);

impl core::Context for CoreContext {
    type Address = ValidatorId;
    type Height = Height;
    type ProposalPart = NoPart;
    type Proposal = CoreProposal;
    type Validator = Member;
    type ValidatorSet = Members;
    type Timeouts = core::LinearTimeouts;
    type Value = Value;
    type Vote = CoreVote;
    type Extension = CoreExtension;
    type SigningScheme = Scheme;

    fn select_proposer<'a>(&self, set: &'a Members, at: Height, round: core::Round) -> &'a Member {
        let assembler = self.0.assembler(at.0, number(round));
        &set.0[set.0.partition_point(|member| member.id < assembler)]
    }

    fn new_proposal(
        &self,
        height: Height,
        round: core::Round,
        value: Value,
        valid_round: core::Round,
        assembler: ValidatorId,
    ) -> CoreProposal {
        let (height, round, valid_round) = (height.0, number(round), valid_round.as_u32());
        let proposal = Proposal { height, round, assembler, value: value.id(), valid_round };
        CoreProposal { proposal, value }
    }

    fn new_prevote(&self, at: Height, round: core::Round, id: Choice, by: ValidatorId) -> CoreVote {
        CoreVote::new(VoteKind::Prevote, at, round, id, by)
    }

    fn new_precommit(
        &self,
        at: Height,
        round: core::Round,
        id: Choice,
        by: ValidatorId,
    ) -> CoreVote {
        CoreVote::new(VoteKind::Precommit, at, round, id, by)
    }
}

type Choice = NilOrVal<ValueId>;

/// The core's round is nil only before a height starts, when it asks nothing of us.
pub fn number(round: core::Round) -> u32 {
    round.as_u32().unwrap_or(0)
}

impl core::Address for ValidatorId {}

impl core::Value for Value {
    type Id = ValueId;

    fn id(&self) -> ValueId {
        Value::id(self)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Height(pub u64);

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl core::Height for Height {
    const ZERO: Self = Self(0);
    const INITIAL: Self = Self(1);

    fn increment_by(&self, n: u64) -> Self {
        Self(self.0.saturating_add(n))
    }

    fn decrement_by(&self, n: u64) -> Option<Self> {
        self.0.checked_sub(n).map(Self)
    }

    fn as_u64(&self) -> u64 {
        self.0
    }
}

/// A value travels whole, inside its proposal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NoPart {}

impl core::ProposalPart<CoreContext> for NoPart {
    fn is_first(&self) -> bool {
        match *self {}
    }

    fn is_last(&self) -> bool {
        match *self {}
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    id: ValidatorId,
    power: u64,
}

impl core::Validator<CoreContext> for Member {
    fn address(&self) -> &ValidatorId {
        &self.id
    }

    fn public_key(&self) -> &() {
        &()
    }

    fn voting_power(&self) -> u64 {
        self.power
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members(Arc<[Member]>);

impl Members {
    pub fn of(set: &ValidatorSet) -> Self {
        Self(set.members.iter().map(|it| Member { id: it.id, power: it.power }).collect())
    }
}

impl core::ValidatorSet<CoreContext> for Members {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn total_voting_power(&self) -> u64 {
        self.0.iter().map(|member| member.power).sum()
    }

    fn get_by_address(&self, id: &ValidatorId) -> Option<&Member> {
        self.0.binary_search_by_key(id, |member| member.id).ok().map(|place| &self.0[place])
    }

    fn get_by_index(&self, index: usize) -> Option<&Member> {
        self.0.get(index)
    }
}

/// The core carries signatures along and never holds a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scheme;

impl core::SigningScheme for Scheme {
    type DecodingError = std::array::TryFromSliceError;
    type Signature = Signature;
    type PublicKey = ();
    type PrivateKey = Infallible;

    fn decode_signature(bytes: &[u8]) -> Result<Signature, Self::DecodingError> {
        bytes.try_into().map(Signature::from_bytes)
    }

    fn encode_signature(signature: &Signature) -> Vec<u8> {
        signature.as_bytes().to_vec()
    }

    fn decode_public_key(_: &[u8]) -> Result<(), Self::DecodingError> {
        Ok(())
    }

    fn encode_public_key((): &()) -> Vec<u8> {
        Vec::new()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CoreExtension {
    ids: Arc<[PayloadId]>,
    report: Option<Report>,
}

impl core::Extension for CoreExtension {
    fn size_bytes(&self) -> usize {
        size_of_val(&*self.ids)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreProposal {
    pub proposal: Proposal,
    pub value: Value,
}

impl core::Proposal<CoreContext> for CoreProposal {
    fn height(&self) -> Height {
        Height(self.proposal.height)
    }

    fn round(&self) -> core::Round {
        core::Round::new(self.proposal.round)
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn take_value(self) -> Value {
        self.value
    }

    fn pol_round(&self) -> core::Round {
        self.proposal.valid_round.map_or(core::Round::Nil, core::Round::new)
    }

    fn validator_address(&self) -> &ValidatorId {
        &self.proposal.assembler
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CoreVote {
    pub vote: Vote,
    choice: Choice,
    extension: Option<SignedExtension<CoreContext>>,
}

impl CoreVote {
    fn new(
        kind: VoteKind,
        at: Height,
        round: core::Round,
        choice: Choice,
        by: ValidatorId,
    ) -> Self {
        let value = match choice {
            NilOrVal::Nil => None,
            NilOrVal::Val(id) => Some(id),
        };
        let vote = Vote { height: at.0, round: number(round), kind, validator: by, value };
        Self { vote, choice, extension: None }
    }

    pub fn our_extension(&self) -> Option<Extension> {
        let extension = self.extension.as_ref()?;
        let CoreExtension { ids, report } = extension.message.clone();
        Some(Extension { ids, report, signature: extension.signature })
    }
}

impl core::Vote<CoreContext> for CoreVote {
    fn height(&self) -> Height {
        Height(self.vote.height)
    }

    fn round(&self) -> core::Round {
        core::Round::new(self.vote.round)
    }

    fn value(&self) -> &Choice {
        &self.choice
    }

    fn take_value(self) -> Choice {
        self.choice
    }

    fn vote_type(&self) -> VoteType {
        match self.vote.kind {
            VoteKind::Prevote => VoteType::Prevote,
            VoteKind::Precommit => VoteType::Precommit,
        }
    }

    fn validator_address(&self) -> &ValidatorId {
        &self.vote.validator
    }

    fn extension(&self) -> Option<&SignedExtension<CoreContext>> {
        self.extension.as_ref()
    }

    fn take_extension(&mut self) -> Option<SignedExtension<CoreContext>> {
        self.extension.take()
    }

    fn extend(self, extension: SignedExtension<CoreContext>) -> Self {
        Self { extension: Some(extension), ..self }
    }
}

pub fn core_extension(extension: &Extension) -> SignedExtension<CoreContext> {
    let Extension { ids, report, signature } = extension.clone();
    SignedMessage::new(CoreExtension { ids, report }, signature)
}

pub fn core_vote(Ballot { vote, extension }: &Ballot) -> core::SignedVote<CoreContext> {
    let choice = vote.value.map_or(NilOrVal::Nil, NilOrVal::Val);
    let extension = extension.as_ref().map(core_extension);
    SignedMessage::new(CoreVote { vote: **vote, choice, extension }, vote.signature)
}

pub fn core_proposal(Proposed { proposal, value }: &Proposed) -> core::SignedProposal<CoreContext> {
    let Signed { statement, signature } = *proposal;
    SignedMessage::new(CoreProposal { proposal: statement, value: value.clone() }, signature)
}

pub fn core_polka(polka: &Polka) -> core::PolkaCertificate<CoreContext> {
    let signatures = polka.signatures.iter();
    core::PolkaCertificate {
        height: Height(polka.height),
        round: core::Round::new(polka.round),
        value_id: polka.value,
        polka_signatures: signatures.map(|(by, it)| core::PolkaSignature::new(*by, *it)).collect(),
    }
}

pub fn our_polka(polka: core::PolkaCertificate<CoreContext>) -> Polka {
    let signatures = polka.polka_signatures.into_iter().map(|it| (it.address, it.signature));
    let (height, round) = (polka.height.0, number(polka.round));
    Polka { height, round, value: polka.value_id, signatures: signatures.collect() }
}
