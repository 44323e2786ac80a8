//! Signing, and the checks that decide whether a message is authentic and well formed.
//!
//! Nothing reaches consensus or a log before it has passed here. A precommit is seen alone and
//! again in the next proposal, so signatures that passed are remembered.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use crate::{
    crypto::{ExpandedKey, Hash, PayloadId, SecretKey, Signature, Signed, Statement},
    effect::Refusal,
    limits,
    types::{
        Attestation, Ballot, Certificate, ConsensusMessage, Evidence, Extension, Genesis, Header,
        Height, NodeSet, Payload, Polka, Proposal, Proposed, ValidatorId, Vote,
    },
};

/// Two generations: when the young one fills, the old one is forgotten.
#[derive(Default)]
struct Cache {
    young: HashSet<(Hash, ValidatorId, Signature)>,
    old: HashSet<(Hash, ValidatorId, Signature)>,
}

/// Checks messages against one genesis. Clones share their cache.
#[derive(Clone)]
pub struct Verifier {
    genesis: Arc<Genesis>,
    keys: Arc<[Option<ExpandedKey>]>,
    /// The listed proposers' keys, each expanded when it is first needed.
    proposer_keys: Arc<[OnceLock<Option<ExpandedKey>>]>,
    cache: Arc<Mutex<Cache>>,
}

fn require(condition: bool, refusal: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(refusal) }
}

impl Verifier {
    pub fn new(genesis: Arc<Genesis>) -> Self {
        let keys = genesis.validators.members.iter().map(|it| ExpandedKey::new(&it.key)).collect();
        let proposer_keys = genesis.proposers.iter().map(|_| OnceLock::new()).collect();
        Self { genesis, keys, proposer_keys, cache: Arc::default() }
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.genesis
    }

    fn cache(&self) -> std::sync::MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remember(&self, entry: (Hash, ValidatorId, Signature)) {
        let cache = &mut *self.cache();
        if cache.young.len() >= limits::CACHED_SIGNATURES {
            std::mem::swap(&mut cache.young, &mut cache.old);
            cache.young.clear();
        }
        cache.young.insert(entry);
    }

    pub fn signature<T: Statement>(&self, by: ValidatorId, it: &Signed<T>) -> Result<(), Refusal> {
        let entry = (it.digest(&self.genesis.chain_id), by, it.signature);
        let known = {
            let cache = self.cache();
            cache.young.contains(&entry) || cache.old.contains(&entry)
        };
        if !known {
            let key = self.keys.get(usize::from(by.0)).and_then(Option::as_ref);
            let key = key.ok_or(Refusal::UnknownSigner)?;
            require(key.verifies(&entry.0, &it.signature), Refusal::BadSignature)?;
            self.remember(entry);
        }
        Ok(())
    }

    pub fn consensus(&self, message: &ConsensusMessage) -> Result<(), Refusal> {
        match message {
            ConsensusMessage::Proposal(proposed) => self.proposal(proposed),
            ConsensusMessage::Vote(ballot) => self.ballot(ballot),
            ConsensusMessage::Polka(polka) => self.polka(polka),
        }
    }

    /// Whether the round's assembler really proposed this value; not whether the value is valid.
    fn proposal(&self, Proposed { proposal, value }: &Proposed) -> Result<(), Refusal> {
        let validators = self.genesis.validators_at(proposal.height);
        let assembler = validators.assembler(proposal.height, proposal.round);
        require(proposal.assembler == assembler, Refusal::WrongAssembler)?;
        require(proposal.value == value.id(), Refusal::Malformed)?;
        require(proposal.valid_round.is_none_or(|it| it < proposal.round), Refusal::Malformed)?;
        self.signature(assembler, proposal)
    }

    /// A vote, and its extension (Algorithm 1, VerifyVoteExtension).
    pub fn ballot(&self, ballot: &Ballot) -> Result<(), Refusal> {
        self.signature(ballot.vote.validator, &ballot.vote)?;
        match (ballot.attestation(), ballot.vote.is_extended()) {
            (Some(attestation), true) => self.valid_extension(&attestation),
            (None, false) => Ok(()),
            _ => Err(Refusal::InvalidExtension),
        }
    }

    /// The paper's validExtension. An id listed twice would count twice, so the ids are a set.
    fn valid_extension(&self, attestation: &Signed<Attestation>) -> Result<(), Refusal> {
        let ids = &attestation.ids;
        let is_set = ids.len() <= limits::EXTENSION_IDS && ids.is_sorted_by(|a, b| a < b);
        require(is_set, Refusal::InvalidExtension)?;
        self.signature(attestation.vote.validator, attestation).or(Err(Refusal::InvalidExtension))
    }

    fn polka(&self, polka: &Polka) -> Result<(), Refusal> {
        self.quorum(polka.height, polka.signatures.iter().map(|(validator, _)| *validator))?;
        polka.votes().try_for_each(|vote| self.signature(vote.validator, &vote))
    }

    /// A quorum of distinct validators, each with a valid precommit and extension.
    pub fn certificate(&self, certificate: &Certificate) -> Result<(), Refusal> {
        self.quorum(certificate.height, certificate.votes.iter().map(|vote| vote.validator))?;
        certificate.ballots().try_for_each(|ballot| self.ballot(&ballot))
    }

    /// Enough to know that the value was decided, for a node that has no use for the extensions.
    pub fn precommits(&self, certificate: &Certificate) -> Result<(), Refusal> {
        self.quorum(certificate.height, certificate.votes.iter().map(|vote| vote.validator))?;
        certificate.ballots().try_for_each(|it| self.signature(it.vote.validator, &it.vote))
    }

    fn quorum(&self, at: Height, ids: impl Iterator<Item = ValidatorId>) -> Result<(), Refusal> {
        let validators = self.genesis.validators_at(at);
        let mut signers = NodeSet::default();
        for id in ids {
            require(validators.get(id).is_some(), Refusal::UnknownSigner)?;
            require(signers.insert(id.0), Refusal::RepeatedSigner)?;
        }
        require(validators.is_quorum(signers), Refusal::ShortQuorum)
    }

    fn header(&self, header: &Signed<Header>) -> Result<(), Refusal> {
        require(self.genesis.admits(header.proposer.into(), &header.key), Refusal::UnknownSigner)?;
        require(header.fifo == self.genesis.fifo, Refusal::Malformed)?;
        let (chain, guests) = (&self.genesis.chain_id, OnceLock::new());
        let key = self.proposer_keys.get(usize::from(header.proposer.0)).unwrap_or(&guests);
        let key = key.get_or_init(|| ExpandedKey::new(&header.key)).as_ref();
        let is_signed =
            key.is_some_and(|key| key.verifies(&header.digest(chain), &header.signature));
        require(is_signed, Refusal::BadSignature)
    }

    /// Whether the proposer really signed these bytes; not whether the application accepts them.
    pub fn payload(&self, payload: &Payload) -> Result<(), Refusal> {
        require(payload.body.len() <= limits::PAYLOAD_BYTES, Refusal::TooLarge)?;
        self.header(&payload.header)?;
        require(payload.header.body_hash == Payload::hash_body(&payload.body), Refusal::Malformed)
    }

    /// Two different statements by one signer, where one is allowed.
    pub fn evidence(&self, evidence: &Evidence) -> Result<(), Refusal> {
        let conflict = |holds: bool| require(holds, Refusal::FalseEvidence);
        match evidence {
            Evidence::Proposals(both @ [a, b]) => {
                let step = |it: &Proposal| (it.height, it.round, it.assembler);
                conflict(step(a) == step(b) && a.statement != b.statement)?;
                both.iter().try_for_each(|it| self.signature(it.assembler, it))
            }
            Evidence::Votes(both @ [a, b]) => {
                conflict(a.value != b.value && a.statement == Vote { value: a.value, ..**b })?;
                both.iter().try_for_each(|it| self.signature(it.validator, it))
            }
            Evidence::Extensions(both @ [a, b]) => {
                conflict(a.vote == b.vote && a.ids != b.ids)?;
                both.iter().try_for_each(|it| self.valid_extension(it))
            }
            Evidence::Payloads(both @ [a, b]) => {
                conflict((a.key, a.sequence) == (b.key, b.sequence) && a.statement != b.statement)?;
                both.iter().try_for_each(|it| self.header(it))
            }
        }
    }
}

/// A validator's key. What it signs goes into the verifier's cache, so it is never checked.
#[derive(Clone)]
pub struct Signer {
    pub id: ValidatorId,
    key: SecretKey,
    pub verifier: Verifier,
}

impl Signer {
    /// `key` must be the one that the genesis lists for `id`.
    pub fn new(id: ValidatorId, key: SecretKey, verifier: Verifier) -> Self {
        Self { id, key, verifier }
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        self.verifier.genesis()
    }

    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        let digest = statement.digest(&self.genesis().chain_id);
        let signature = self.key.sign_digest(&digest);
        self.verifier.remember((digest, self.id, signature));
        Signed { statement, signature }
    }

    pub fn extension(&self, vote: Vote, ids: Arc<[PayloadId]>) -> Extension {
        let Signed { statement, signature } = self.sign(Attestation { vote, ids });
        Extension { ids: statement.ids, signature }
    }

    /// Signs `vote`, and `ids` with it if it is the kind of vote that has an extension.
    pub fn ballot(&self, vote: Vote, ids: Arc<[PayloadId]>) -> Ballot {
        let extension = vote.is_extended().then(|| self.extension(vote, ids));
        Ballot { vote: self.sign(vote), extension }
    }
}

#[cfg(test)]
mod tests;
