//! The auditor's own rules for what is authentic and well formed. Each error names the flaw.

use std::{collections::BTreeSet, panic, panic::AssertUnwindSafe};

use amp::{
    crypto::{Hash, PublicKey, Signature, Signed, Statement, ValueId},
    limits,
    types::{
        Attestation, Ballot, Certificate, ConsensusMessage, Content, Header, Height, Payload,
        Proposed, ProposerId, Protocol, Round, ValidatorId, Value, VoteKind,
    },
};
use amp_nodes::store::StoreError;
use ed25519_dalek::VerifyingKey;

use super::{
    index::{Table, key_of},
    ledger,
    reader::ChainReader,
};

fn require(holds: bool, flaw: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(flaw.into()) }
}

pub fn expand(key: &PublicKey) -> Option<VerifyingKey> {
    VerifyingKey::from_bytes(key.as_bytes()).ok()
}

pub fn verifies(key: &VerifyingKey, digest: &Hash, signature: &Signature) -> bool {
    let signature = ed25519_dalek::Signature::from_bytes(signature.as_bytes());
    key.verify_strict(digest.as_bytes(), &signature).is_ok()
}

/// Calls the application, which is the user's code. A panic becomes an error with its message.
pub fn call_application<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    panic::catch_unwind(AssertUnwindSafe(call)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        format!("the application panicked: {text}")
    })
}

pub fn assembler(height: Height, round: Round, reader: &ChainReader) -> ValidatorId {
    let count = reader.input.genesis.validators.members.len() as u128;
    ValidatorId(((u128::from(height) + u128::from(round)) % count) as u16)
}

pub fn is_listed(proposer: ProposerId, reader: &ChainReader) -> bool {
    usize::from(proposer.0) < reader.input.genesis.proposers.len()
}

fn quorum(listed: impl Iterator<Item = ValidatorId>, reader: &ChainReader) -> Result<(), String> {
    let mut signers: BTreeSet<ValidatorId> = BTreeSet::new();
    for signer in listed {
        if !signers.insert(signer) {
            return Err(format!("it lists {signer} twice"));
        }
    }
    let (power, total) = (reader.power(signers), reader.total_power);
    if reader.is_quorum(power) {
        Ok(())
    } else {
        Err(format!("its signers have power {power} of {total}, which is no quorum"))
    }
}

pub fn extension(attestation: &Signed<Attestation>, reader: &ChainReader) -> Result<(), String> {
    let (ids, signer) = (&attestation.ids, attestation.vote.validator);
    require(ids.len() <= limits::EXTENSION_IDS, "the extension has too many ids")?;
    require(ids.windows(2).all(|pair| pair[0] < pair[1]), "the extension is no sorted set")?;
    require(reader.is_signed_by(signer, attestation), "the extension's signature is forged")
}

fn ballot(ballot: &Ballot, reader: &ChainReader) -> Result<(), String> {
    let vote = &ballot.vote;
    require(reader.is_signed_by(vote.validator, vote), "the vote's signature is forged")?;
    match (ballot.attestation(), vote.kind == VoteKind::Precommit && vote.value.is_some()) {
        (Some(attestation), true) => extension(&attestation, reader),
        (None, false) => Ok(()),
        (None, true) => Err("the precommit has no extension".into()),
        (Some(_), false) => Err("only a precommit for a value has an extension".into()),
    }
}

/// Whether a message is what its signers said. A proposal's value may still be invalid.
pub fn message(message: &ConsensusMessage, reader: &ChainReader) -> Result<(), String> {
    match message {
        ConsensusMessage::Vote(it) => ballot(it, reader),
        ConsensusMessage::Proposal(Proposed { proposal, value }) => {
            let due = assembler(proposal.height, proposal.round, reader);
            require(proposal.assembler == due, "it is not from the round's assembler")?;
            require(proposal.value == value.id(), "its value is not the one that was signed")?;
            let is_earlier = proposal.valid_round.is_none_or(|it| it < proposal.round);
            require(is_earlier, "its valid round is not an earlier round")?;
            require(reader.is_signed_by(due, proposal), "the proposal's signature is forged")
        }
        ConsensusMessage::Polka(polka) => {
            quorum(polka.signatures.iter().map(|(signer, _)| *signer), reader)?;
            let are_real = polka.votes().all(|vote| reader.is_signed_by(vote.validator, &vote));
            require(are_real, "one of its prevotes is forged")
        }
    }
}

pub fn certificate(
    certificate: &Certificate,
    height: Height,
    value: Option<ValueId>,
    reader: &ChainReader,
) -> Result<(), String> {
    if (certificate.height, Some(certificate.value)) != (height, value) {
        return Err(format!("it is not for the value decided at height {height}"));
    }
    if let Some(forged) = certificate.ballots().find(|it| ballot(it, reader).is_err()) {
        let signer = forged.vote.validator;
        return Err(format!("{signer} did not sign the precommit or the extension that it shows"));
    }
    quorum(certificate.votes.iter().map(|vote| vote.validator), reader)
}

/// Whether `value` may be decided at `height`, after `parent`.
pub fn value(
    value: &Value,
    height: Height,
    parent: Option<ValueId>,
    reader: &ChainReader,
) -> Result<(), String> {
    let is_baseline = reader.input.genesis.protocol == Protocol::Tendermint;
    match value.content() {
        Content::Block { parent: named, parts } if is_baseline => {
            require(*named == parent.map(|it| (height - 1, it)), "the value has another parent")?;
            require(parts.len() <= limits::BLOCK_PARTS, "the value has too many parts")
        }
        _ if is_baseline => Err("the value is no block".into()),
        Content::Genesis if height == 1 => Ok(()),
        Content::Genesis | Content::Block { .. } => Err("the value is no certificate".into()),
        Content::Certificate(it) => certificate(it, height - 1, parent, reader)
            .map_err(|cause| format!("the value is no valid certificate: {cause}")),
    }
}

pub fn header(header: &Signed<Header>, reader: &ChainReader) -> Result<(), String> {
    let (genesis, number) = (&reader.input.genesis, usize::from(header.proposer.0));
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
    let digest = header.digest(&genesis.chain_id);
    let is_signed = expand(&header.key).is_some_and(|it| verifies(&it, &digest, &header.signature));
    require(is_signed, "its proposer did not sign it")
}

/// The paper's validPayload. An application other than the ledger is its own authority.
fn contents(payload: &Payload, reader: &ChainReader) -> Result<(), String> {
    let transactions = payload.transactions().unwrap_or_default();
    require(!transactions.is_empty(), "it is not a list of one or more transactions")?;
    for transaction in &transactions {
        require(transaction.gas > 0, "a transaction has no gas")?;
        require(transaction.body.len() <= limits::TRANSACTION_BYTES, "a transaction is too large")?;
    }
    let (app, chain) = (&reader.input.app, &reader.input.genesis.chain_id);
    if app.name() == ledger::NAME {
        return ledger::validate(chain, &transactions);
    }
    call_application(|| app.validate(chain, &transactions))?.map_err(|cause| cause.to_string())
}

/// What is wrong with a payload whose body matches its header. One that passes is checked once.
///
/// A validator stores what is ordered on its attesters' word, so beyond the fault budget the caller
/// leaves the contents out.
pub fn payload_flaw(
    payload: &Payload,
    with_contents: bool,
    reader: &ChainReader,
) -> Result<Option<String>, StoreError> {
    let key = key_of(&payload.header);
    if reader.recall(Table::Valid, &key)?.is_some() {
        return Ok(None);
    }
    let outcome = require(payload.body.len() <= limits::PAYLOAD_BYTES, "it is too large")
        .and_then(|()| header(&payload.header, reader))
        .and_then(|()| if with_contents { contents(payload, reader) } else { Ok(()) });
    if outcome.is_ok() && with_contents {
        reader.note(Table::Valid, &key, 1)?;
    }
    Ok(outcome.err())
}

/// "v2's prevote of height 7, round 1".
pub fn describe(message: &ConsensusMessage) -> String {
    let what: String = match (message, message.author()) {
        (ConsensusMessage::Proposal(_), Some((by, _))) => format!("{by}'s proposal"),
        (_, Some((by, step))) => format!("{by}'s {step}"),
        (_, None) => "a polka".into(),
    };
    format!("{what} of height {}, round {}", message.height(), message.round())
}
