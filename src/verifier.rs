//! Signing, and the checks that decide whether a message is authentic and well formed.
//!
//! Nothing reaches consensus or a log before it has passed here. A precommit is seen alone and
//! again in the next proposal, so signatures that passed are remembered. Where there are several,
//! [`Verifier::together`] verifies them in one batch.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use foldhash::HashSet;

use crate::{
    crypto::{
        Claim, ExpandedKey, Hash, PayloadId, PublicKey, SecretKey, Signature, SignatureRule,
        Signed, Statement,
    },
    effect::Refusal,
    epochs::Epochs,
    limits, stripes,
    types::{
        Attestation, Ballot, Certificate, ConsensusMessage, Decision, Evidence, Extension, Genesis,
        Header, Height, NodeSet, Payload, Polka, Proposal, Proposed, Report, SnapshotOffer, Stripe,
        ValidatorId, Vote,
    },
};

/// Two generations: when the young one fills, the old one is forgotten.
#[derive(Default)]
struct Cache {
    young: HashSet<(Hash, PublicKey, Signature)>,
    old: HashSet<(Hash, PublicKey, Signature)>,
}

/// Checks messages against one genesis, and the epochs that the caller knows. Clones share their
/// cache.
#[derive(Clone)]
pub struct Verifier {
    genesis: Arc<Genesis>,
    /// The listed proposers' keys, each expanded when it is first needed.
    proposer_keys: Arc<[OnceLock<Option<ExpandedKey>>]>,
    cache: Arc<Mutex<Cache>>,
    /// Within [`Self::together`], the signatures that have been taken on trust so far.
    batch: Option<Arc<Mutex<Vec<Claim>>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn require(condition: bool, refusal: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(refusal) }
}

fn quorum(
    ids: impl Iterator<Item = ValidatorId>,
    height: Height,
    epochs: &Epochs,
) -> Result<(), Refusal> {
    let (validators, mut signers) = (&epochs.at(height).validators, NodeSet::default());
    for id in ids {
        require(validators.get(id).is_some(), Refusal::UnknownSigner)?;
        require(signers.insert(id.0), Refusal::RepeatedSigner)?;
    }
    require(validators.is_quorum(signers), Refusal::ShortQuorum)
}

impl Verifier {
    pub fn new(genesis: Arc<Genesis>) -> Self {
        let proposer_keys = genesis.proposers.iter().map(|_| OnceLock::new()).collect();
        Self { genesis, proposer_keys, cache: Arc::default(), batch: None }
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.genesis
    }

    fn remember(&self, entry: (Hash, PublicKey, Signature)) {
        let cache = &mut *lock(&self.cache);
        if cache.young.len() >= limits::CACHED_SIGNATURES {
            std::mem::swap(&mut cache.young, &mut cache.old);
            cache.young.clear();
        }
        cache.young.insert(entry);
    }

    /// What `checks` says, with all the signatures that it meets verified in one batch. If that
    /// fails, they are verified one by one, to find the cause.
    pub fn together(&self, checks: impl Fn(&Self) -> Result<(), Refusal>) -> Result<(), Refusal> {
        let rule = self.genesis.format.signature_rule();
        if rule == SignatureRule::Strict || self.batch.is_some() {
            return checks(self);
        }
        let batch: Arc<Mutex<Vec<Claim>>> = Arc::default();
        checks(&Self { batch: Some(batch.clone()), ..self.clone() })?;
        let claims = lock(&batch);
        if !rule.all_hold(&claims) {
            return checks(self);
        }
        claims.iter().for_each(|it| self.remember((it.digest, it.key.public(), it.signature)));
        Ok(())
    }

    fn signed_by<T: Statement>(&self, key: &ExpandedKey, it: &Signed<T>) -> Result<(), Refusal> {
        let entry = (it.digest(&self.genesis.chain_id), key.public(), it.signature);
        let known = {
            let cache = lock(&self.cache);
            cache.young.contains(&entry) || cache.old.contains(&entry)
        };
        if known {
            return Ok(());
        }
        let claim = Claim { key: key.clone(), digest: entry.0, signature: it.signature };
        if let Some(batch) = &self.batch {
            lock(batch).push(claim);
        } else {
            require(self.genesis.format.signature_rule().holds(&claim), Refusal::BadSignature)?;
            self.remember(entry);
        }
        Ok(())
    }

    /// Whether `by` votes at `height`, and signed `it`.
    pub fn signature<T: Statement>(
        &self,
        (by, height): (ValidatorId, Height),
        it: &Signed<T>,
        epochs: &Epochs,
    ) -> Result<(), Refusal> {
        self.signed_by(epochs.key_at(height, by).ok_or(Refusal::UnknownSigner)?, it)
    }

    fn vote(&self, vote: &Signed<Vote>, epochs: &Epochs) -> Result<(), Refusal> {
        self.signature((vote.validator, vote.height), vote, epochs)
    }

    pub fn consensus(&self, message: &ConsensusMessage, epochs: &Epochs) -> Result<(), Refusal> {
        match message {
            ConsensusMessage::Proposal(proposed) => self.proposal(proposed, epochs),
            ConsensusMessage::Vote(ballot) => self.together(|this| this.ballot(ballot, epochs)),
            ConsensusMessage::Polka(polka) => self.polka(polka, epochs),
        }
    }

    /// Whether the round's assembler really proposed this value; not whether the value is valid.
    fn proposal(&self, proposed: &Proposed, epochs: &Epochs) -> Result<(), Refusal> {
        let Proposed { proposal, value } = proposed;
        let assembler = epochs.at(proposal.height).assembler(proposal.height, proposal.round);
        require(proposal.assembler == assembler, Refusal::WrongAssembler)?;
        require(proposal.value == value.id(), Refusal::Malformed)?;
        require(proposal.valid_round.is_none_or(|it| it < proposal.round), Refusal::Malformed)?;
        // Even an invalid proposal is stored and relayed, and a node of format 1 must read both.
        require(self.genesis.format.has_epochs() || !value.needs_format_2(), Refusal::Malformed)?;
        self.signature((assembler, proposal.height), proposal, epochs)
    }

    /// A vote, and its extension (Algorithm 1, VerifyVoteExtension).
    pub fn ballot(&self, ballot: &Ballot, epochs: &Epochs) -> Result<(), Refusal> {
        self.vote(&ballot.vote, epochs)?;
        match (ballot.attestation(), ballot.vote.is_extended()) {
            (Some(attestation), true) => self.valid_extension(&attestation, epochs),
            (None, false) => Ok(()),
            _ => Err(Refusal::InvalidExtension),
        }
    }

    /// The paper's validExtension. An id listed twice would count twice, so the ids are a set.
    ///
    /// What a report says is not judged here. Nothing rests on it unless more than f say the same.
    fn valid_extension(&self, it: &Signed<Attestation>, epochs: &Epochs) -> Result<(), Refusal> {
        let Attestation { vote, ids, report } = &**it;
        let is_set = ids.len() <= limits::EXTENSION_IDS && ids.is_sorted_by(|a, b| a < b);
        require(is_set, Refusal::InvalidExtension)?;
        require(report.is_some() == self.genesis.format.has_epochs(), Refusal::InvalidExtension)?;
        let change = report.as_ref().and_then(|report| report.change.as_ref());
        let fits = change.is_none_or(|it| it.validators.members.len() <= limits::VALIDATORS);
        require(fits, Refusal::InvalidExtension)?;
        let key_shares = change.map_or(0, |it| it.key_shares().len());
        require(key_shares <= limits::KEY_SHARES, Refusal::InvalidExtension)?;
        self.signature((vote.validator, vote.height), it, epochs).or(Err(Refusal::InvalidExtension))
    }

    fn polka(&self, polka: &Polka, epochs: &Epochs) -> Result<(), Refusal> {
        quorum(polka.signatures.iter().map(|(validator, _)| *validator), polka.height, epochs)?;
        self.together(|this| polka.votes().try_for_each(|vote| this.vote(&vote, epochs)))
    }

    /// A quorum of distinct validators, each with a valid precommit and extension.
    pub fn certificate(&self, it: &Certificate, epochs: &Epochs) -> Result<(), Refusal> {
        quorum(it.votes.iter().map(|vote| vote.validator), it.height, epochs)?;
        self.together(|this| it.ballots().try_for_each(|ballot| this.ballot(&ballot, epochs)))
    }

    /// Enough to know that the value was decided, for a node that has no use for the extensions.
    pub fn precommits(&self, commit: &Certificate, epochs: &Epochs) -> Result<(), Refusal> {
        quorum(commit.votes.iter().map(|vote| vote.validator), commit.height, epochs)?;
        self.together(|this| commit.ballots().try_for_each(|it| this.vote(&it.vote, epochs)))
    }

    /// Whether a quorum of the set that `epochs` has for its height decided `value`.
    pub fn decision(
        &self,
        Decision { value, commit }: &Decision,
        epochs: &Epochs,
    ) -> Result<(), Refusal> {
        if commit.value != value.id() {
            return Err(Refusal::InvalidDecision);
        }
        self.precommits(commit, epochs).or(Err(Refusal::InvalidDecision))
    }

    /// Whether no unknown epoch was adopted in the heights that are skipped to get to `commit`.
    ///
    /// A later set may share enough members with the known one for its commit to pass as theirs.
    /// But more than f of any quorum are correct, and their reports name the latest epoch.
    pub fn skip_to(&self, commit: &Certificate, epochs: &Epochs) -> Result<(), Refusal> {
        if !self.genesis.format.has_epochs() {
            return Ok(());
        }
        self.certificate(commit, epochs).or(Err(Refusal::InvalidDecision))?;
        let known = epochs.latest().number;
        let ahead = commit.reports().filter(|(_, report)| report.latest_epoch > known);
        let validators = &epochs.at(commit.height).validators;
        match validators.has_correct(ahead.map(|(by, _)| by).collect()) {
            true => Err(Refusal::MissingEpoch),
            false => Ok(()),
        }
    }

    /// Whether a decided certificate shows power above f to have signed the snapshot's digest.
    ///
    /// The signatures alone would not do: more than f of a set that has left could sign anything.
    pub fn snapshot(&self, offer: &SnapshotOffer, epochs: &Epochs) -> Result<(), Refusal> {
        let SnapshotOffer { manifest, commit, proof } = offer;
        self.decision(proof, epochs).or(Err(Refusal::FalseSnapshot))?;
        self.skip_to(&proof.commit, epochs)?;
        require(epochs.vouched_by(&proof.value) == Some(manifest.id()), Refusal::FalseSnapshot)?;
        require(commit.height == manifest.height, Refusal::FalseSnapshot)?;
        self.certificate(commit, epochs).or(Err(Refusal::FalseSnapshot))
    }

    fn header(&self, header: &Signed<Header>) -> Result<(), Refusal> {
        let is_admitted = self.genesis.admits(header.proposer.into(), &header.key, None);
        require(is_admitted, Refusal::UnknownSigner)?;
        require(header.fifo == self.genesis.fifo, Refusal::Malformed)?;
        let spelled = self.genesis.payload_lifetime.map(|_| header.id().expiry());
        require(header.expiry == spelled, Refusal::Malformed)?;
        self.signed_by_proposer(header, header)
    }

    /// Whether the key in `header`, which the genesis admits, has signed `it`.
    fn signed_by_proposer<T: Statement>(
        &self,
        header: &Header,
        it: &Signed<T>,
    ) -> Result<(), Refusal> {
        let guests = OnceLock::new();
        let key = self.proposer_keys.get(usize::from(header.proposer.0)).unwrap_or(&guests);
        let key = key.get_or_init(|| ExpandedKey::new(&header.key)).as_ref();
        self.signed_by(key.ok_or(Refusal::BadSignature)?, it)
    }

    /// Whether the proposer really signed these bytes; not whether the application accepts them.
    pub fn payload(&self, payload: &Payload) -> Result<(), Refusal> {
        require(payload.body.len() <= limits::PAYLOAD_BYTES, Refusal::TooLarge)?;
        self.header(&payload.header)?;
        require(payload.header.body_hash == Payload::hash_body(&payload.body), Refusal::Malformed)
    }

    /// Whether the proposer signed the header and the layout, and the stripe leads to that header.
    pub fn stripe(&self, stripe: &Stripe) -> Result<(), Refusal> {
        let Stripe { header, layout, .. } = stripe;
        require(self.genesis.format.has_stripes(), Refusal::Malformed)?;
        require(layout.id == header.id(), Refusal::FalseStripe)?;
        self.together(|this| {
            this.header(header)?;
            this.signed_by_proposer(header, layout).or(Err(Refusal::FalseStripe))
        })?;
        require(stripes::body_hash(stripe) == Some(header.body_hash), Refusal::FalseStripe)
    }

    /// Two different statements by one signer, where one is allowed, or shares that are false. A
    /// validator answers for the heights at which it voted, even once it has left.
    pub fn evidence(&self, evidence: &Evidence, epochs: &Epochs) -> Result<(), Refusal> {
        let conflict = |holds: bool| require(holds, Refusal::FalseEvidence);
        match evidence {
            Evidence::Proposals(both @ [a, b]) => {
                let step = |it: &Proposal| (it.height, it.round, it.assembler);
                conflict(step(a) == step(b) && a.statement != b.statement)?;
                both.iter().try_for_each(|it| self.signature((it.assembler, it.height), it, epochs))
            }
            Evidence::Votes(both @ [a, b]) => {
                conflict(a.value != b.value && a.statement == Vote { value: a.value, ..**b })?;
                both.iter().try_for_each(|it| self.vote(it, epochs))
            }
            Evidence::Extensions(both @ [a, b]) => {
                conflict(a.vote == b.vote && a.statement != b.statement)?;
                both.iter().try_for_each(|it| self.valid_extension(it, epochs))
            }
            Evidence::Payloads(both @ [a, b]) => {
                conflict((a.key, a.sequence) == (b.key, b.sequence) && a.statement != b.statement)?;
                both.iter().try_for_each(|it| self.header(it))
            }
            Evidence::Shares(it) => {
                let epoch = epochs.get(it.epoch).ok_or(Refusal::TooFarAhead)?;
                let committee = epoch.committee.as_ref().ok_or(Refusal::Malformed)?;
                require(committee.has_form(it), Refusal::Malformed)?;
                self.signature((it.validator, epoch.from_height), it, epochs)?;
                conflict(committee.verify(it).is_none())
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
    pub fn new(id: ValidatorId, key: SecretKey, verifier: Verifier) -> Self {
        Self { id, key, verifier }
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        self.verifier.genesis()
    }

    pub fn public_key(&self) -> PublicKey {
        self.key.public()
    }

    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        let digest = statement.digest(&self.genesis().chain_id);
        let signature = self.key.sign_digest(&digest);
        self.verifier.remember((digest, self.key.public(), signature));
        Signed { statement, signature }
    }

    /// Signs `vote`, with `ids` and `report` if it is the kind of vote that has an extension.
    pub fn ballot(&self, vote: Vote, ids: Arc<[PayloadId]>, report: Option<Report>) -> Ballot {
        let attestation = vote.is_extended().then_some(Attestation { vote, ids, report });
        let extension = attestation.map(|it| Extension::from(self.sign(it)));
        Ballot { vote: self.sign(vote), extension }
    }
}

#[cfg(test)]
mod tests;
