//! The auditor's own rules for what is authentic and well formed. Each error names the flaw.

use std::{
    cell::RefCell,
    collections::{BTreeSet, HashSet},
};

use amp::{
    crypto::{Hash, PayloadId, Signature, Signed, Statement, ValueId},
    limits,
    types::{
        Attestation, Ballot, Certificate, ConsensusMessage, Content, Header, Height, Payload,
        Proposed, ProposerId, Protocol, ValidatorId, Value, VoteKind,
    },
};
use amp_nodes::store::StoreError;

use super::{
    assumptions::Assumptions,
    contents::{self, require},
    epochs::Epochs,
    index::{ScratchIndex, Table, key_of},
    input::AuditInput,
    signatures::{Claim, NodeKey},
};

/// "v2's prevote of height 7, round 1".
pub fn describe(message: &ConsensusMessage) -> String {
    let what: String = match (message, message.author()) {
        (ConsensusMessage::Proposal(_), Some((by, _))) => format!("{by}'s proposal"),
        (_, Some((by, step))) => format!("{by}'s {step}"),
        (_, None) => "a polka".into(),
    };
    format!("{what} of height {}, round {}", message.height(), message.round())
}

/// Checks signatures, quorums and messages against the genesis and the epochs so far.
pub struct Checker<'a> {
    pub input: &'a AuditInput,
    pub epochs: Epochs<'a>,
    /// Signatures that passed at this height and at the one before.
    verified: RefCell<[HashSet<(Hash, ValidatorId, Signature)>; 2]>,
    /// Without it, each costly check is made at once.
    assumptions: Option<&'a Assumptions<'a>>,
}

impl<'a> Checker<'a> {
    pub fn new(input: &'a AuditInput, assumptions: Option<&'a Assumptions<'a>>) -> Self {
        Self {
            input,
            epochs: Epochs::new(&input.genesis),
            verified: RefCell::default(),
            assumptions,
        }
    }

    fn holds(&self, claim: Claim) -> bool {
        let Some(assumptions) = self.assumptions else {
            return claim.holds(self.input.genesis.format);
        };
        assumptions.signed(claim);
        true
    }

    fn contents(&self, payload: &Payload) -> Result<(), String> {
        let Some(assumptions) = self.assumptions else {
            return contents::check(payload, self.input);
        };
        assumptions.valid_contents(payload);
        Ok(())
    }

    /// Forgets the signatures of the height before this one, which bounds what is remembered.
    pub fn next_height(&mut self) {
        let verified = self.verified.get_mut();
        verified.swap(0, 1);
        verified[0].clear();
    }

    pub fn is_signed_by<T: Statement>(&self, validator: ValidatorId, signed: &Signed<T>) -> bool {
        let entry = (signed.digest(&self.input.genesis.chain_id), validator, signed.signature);
        let mut verified = self.verified.borrow_mut();
        let key = self.epochs.key(validator);
        if verified[0].contains(&entry) {
            return true;
        }
        let is_valid = verified[1].contains(&entry)
            || key
                .is_some_and(|key| self.holds(Claim { key, digest: entry.0, signature: entry.2 }));
        if is_valid {
            verified[0].insert(entry);
        }
        is_valid
    }

    pub fn is_listed(&self, proposer: ProposerId) -> bool {
        usize::from(proposer.0) < self.input.genesis.proposers.len()
    }

    /// Whether it is too late to attest `id` at the height after `decided`.
    pub fn has_expired(&self, id: &PayloadId, decided: Height) -> bool {
        self.input.genesis.payload_lifetime.is_some() && id.expiry() <= decided.saturating_add(1)
    }

    /// Why a validator that has decided `decided` must not help to order `id`, if it must not.
    pub fn lifetime_flaw(&self, id: &PayloadId, decided: Height) -> Option<String> {
        let latest = decided + self.input.genesis.payload_lifetime? + limits::BACKLOG_HEIGHTS;
        match id.expiry() {
            expiry if self.has_expired(id, decided) => {
                Some(format!("it expires at height {expiry}"))
            }
            expiry => (expiry > latest).then(|| "its expiry is too far off".into()),
        }
    }

    fn quorum(
        &self,
        height: Height,
        listed: impl Iterator<Item = ValidatorId>,
    ) -> Result<(), String> {
        let mut signers: BTreeSet<ValidatorId> = BTreeSet::new();
        for signer in listed {
            if !signers.insert(signer) {
                return Err(format!("it lists {signer} twice"));
            }
        }
        let epoch = self.epochs.at(height);
        if let Some(stranger) = signers.iter().find(|signer| !epoch.has(**signer)) {
            return Err(format!("it lists {stranger}, which is not in the set of height {height}"));
        }
        let (power, total) = (epoch.power(signers), epoch.total_power);
        if epoch.is_quorum(power) {
            Ok(())
        } else {
            Err(format!("its signers have power {power} of {total}, which is no quorum"))
        }
    }

    pub fn extension(&self, attestation: &Signed<Attestation>) -> Result<(), String> {
        let (ids, signer) = (&attestation.ids, attestation.vote.validator);
        require(ids.len() <= limits::EXTENSION_IDS, "the extension has too many ids")?;
        require(ids.windows(2).all(|pair| pair[0] < pair[1]), "the extension is no sorted set")?;
        let is_of_format = attestation.report.is_some() == self.input.genesis.format.has_epochs();
        require(is_of_format, "the extension is of another format")?;
        let change = attestation.report.as_ref().and_then(|it| it.change.as_ref());
        let members: usize = change.map_or(0, |it| it.validators.members.len());
        require(members <= limits::VALIDATORS, "the extension's change has too many validators")?;
        let key_shares: usize = change.map_or(0, |it| it.key_shares().len());
        require(
            key_shares <= limits::KEY_SHARES,
            "the extension's change has too many key shares",
        )?;
        require(self.is_signed_by(signer, attestation), "the extension's signature is forged")
    }

    fn ballot(&self, ballot: &Ballot) -> Result<(), String> {
        let vote = &ballot.vote;
        require(self.is_signed_by(vote.validator, vote), "the vote's signature is forged")?;
        match (ballot.attestation(), vote.kind == VoteKind::Precommit && vote.value.is_some()) {
            (Some(attestation), true) => self.extension(&attestation),
            (None, false) => Ok(()),
            (None, true) => Err("the precommit has no extension".into()),
            (Some(_), false) => Err("only a precommit for a value has an extension".into()),
        }
    }

    /// Whether a message is what its signers said. A proposal's value may still be invalid.
    pub fn message(&self, message: &ConsensusMessage) -> Result<(), String> {
        match message {
            ConsensusMessage::Vote(it) => {
                let is_member = self.epochs.at(it.vote.height).has(it.vote.validator);
                require(is_member, "its signer is not in the set of that height")?;
                self.ballot(it)
            }
            ConsensusMessage::Proposal(Proposed { proposal, value }) => {
                let due =
                    self.epochs.at(proposal.height).assembler(proposal.height, proposal.round);
                require(proposal.assembler == due, "it is not from the round's assembler")?;
                require(proposal.value == value.id(), "its value is not the one that was signed")?;
                let is_earlier = proposal.valid_round.is_none_or(|it| it < proposal.round);
                require(is_earlier, "its valid round is not an earlier round")?;
                let is_of_format =
                    self.input.genesis.format.has_epochs() || !value.needs_format_2();
                require(is_of_format, "its value is of another format")?;
                require(self.is_signed_by(due, proposal), "the proposal's signature is forged")
            }
            ConsensusMessage::Polka(polka) => {
                self.quorum(polka.height, polka.signatures.iter().map(|(signer, _)| *signer))?;
                let are_real = polka.votes().all(|vote| self.is_signed_by(vote.validator, &vote));
                require(are_real, "one of its prevotes is forged")
            }
        }
    }

    pub fn certificate(
        &self,
        certificate: &Certificate,
        height: Height,
        value: Option<ValueId>,
    ) -> Result<(), String> {
        if (certificate.height, Some(certificate.value)) != (height, value) {
            return Err(format!("it is not for the value decided at height {height}"));
        }
        if let Some(forged) = certificate.ballots().find(|it| self.ballot(it).is_err()) {
            let signer = forged.vote.validator;
            return Err(format!(
                "{signer} did not sign the precommit or the extension that it shows"
            ));
        }
        self.quorum(height, certificate.votes.iter().map(|vote| vote.validator))
    }

    /// Whether `value` may be decided at `height`, after `parent`.
    pub fn value(
        &self,
        value: &Value,
        height: Height,
        parent: Option<ValueId>,
    ) -> Result<(), String> {
        let genesis = &self.input.genesis;
        let is_baseline = genesis.protocol == Protocol::Tendermint;
        require(value.parts().len() <= limits::BLOCK_PARTS, "the value has too many parts")?;
        match value.content() {
            Content::Block { parent: named, .. } if is_baseline => {
                require(height == 1 || !genesis.format.has_epochs(), "the value has no commit")?;
                require(*named == parent.map(|it| (height - 1, it)), "the value has another parent")
            }
            Content::BlockWithCommit { last_commit, .. } if is_baseline => {
                require(genesis.format.has_epochs(), "the value is of another format")?;
                let outcome = self.certificate(last_commit, height - 1, parent);
                outcome.map_err(|cause| format!("the value's commit is not valid: {cause}"))
            }
            _ if is_baseline => Err("the value is no block".into()),
            Content::Genesis if height == 1 => Ok(()),
            Content::Certificate(it) => self
                .certificate(it, height - 1, parent)
                .map_err(|cause| format!("the value is no valid certificate: {cause}")),
            _ => Err("the value is no certificate".into()),
        }
    }

    pub fn header(&self, header: &Signed<Header>) -> Result<(), String> {
        let (genesis, number) = (&self.input.genesis, usize::from(header.proposer.0));
        let is_admitted = match genesis.proposers.get(number) {
            Some(listed) => *listed == header.key,
            None => {
                !genesis.permissioned
                    && number < limits::LISTED_PROPOSERS + limits::GUEST_PROPOSERS
                    && !genesis.proposers.contains(&header.key)
            }
        };
        require(is_admitted, "the genesis does not admit its key under that number")?;
        require(header.fifo == genesis.fifo, "its fifo flag is not the chain's")?;
        let has_expiry = header.expiry.is_some_and(|it| it >> 48 == 0);
        require(has_expiry || header.expiry.is_none(), "its expiry does not fit an id")?;
        require(
            has_expiry == genesis.payload_lifetime.is_some(),
            "it differs from the chain in having an expiry",
        )?;
        let key = NodeKey::new(&header.key);
        let is_signed = key.is_some_and(|key| self.holds(Claim::of(header, key, genesis)));
        require(is_signed, "its proposer did not sign it")
    }

    /// What is wrong with a payload whose body matches its header. One that passes is checked once.
    ///
    /// A validator stores what is ordered on its attesters' word, so beyond the fault budget the
    /// caller leaves the contents out.
    pub fn payload_flaw(
        &self,
        payload: &Payload,
        with_contents: bool,
        index: &ScratchIndex,
    ) -> Result<Option<String>, StoreError> {
        let key = key_of(&payload.header);
        if index.get(Table::Valid, &key)?.is_some() {
            return Ok(None);
        }
        let outcome = require(payload.body.len() <= limits::PAYLOAD_BYTES, "it is too large")
            .and_then(|()| self.header(&payload.header))
            .and_then(|()| if with_contents { self.contents(payload) } else { Ok(()) });
        if outcome.is_ok() && with_contents {
            index.set(Table::Valid, &key, 1)?;
        }
        Ok(outcome.err())
    }
}
