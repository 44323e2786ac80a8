//! What an adversary has to work with, and the helpers that several of them share.

use std::{collections::BTreeSet, time::Duration};

use amp::{
    app::{self, SealKey},
    crypto::{Hash, PayloadId, ValueId},
    effect::{Archive, Time},
    epochs::Epochs,
    gossip::{Author, Message},
    types::{
        Attestation, Ballot, Certificate, ConsensusMessage, Genesis, Header, Height, NodeName,
        NodeSet, Payload, Proposal, Proposed, Report, Round, SealMode, Transaction, ValidatorId,
        ValidatorSet, Value, Vote,
    },
    verifier::Signer,
};
use rand_chacha::ChaCha8Rng;

use crate::identity::Identity;

/// Reads how long the node's thread has worked. In the simulator work takes no time, so it is 0.
pub type CpuTime = fn() -> Duration;

pub struct Outgoing {
    pub to: Vec<NodeName>,
    pub message: Message,
}

pub struct AdversaryContext<'a> {
    pub identity: &'a Identity,
    /// A proposer has none.
    pub archive: Option<&'a dyn Archive>,
    pub epochs: &'a Epochs,
    /// What the honest machine last said of itself, if the chain's format has reports.
    pub report: Option<&'a Report>,
    pub now: Time,
    pub cpu_time: CpuTime,
    /// The height and round that the honest machine is in.
    pub position: (Height, Round),
    /// The validators that are connected.
    pub peers: &'a [NodeName],
    /// Those, and the proposers that are connected.
    pub all_peers: &'a BTreeSet<NodeName>,
    pub allies: &'a [NodeName],
    /// Drawn from the run's seed.
    pub rng: &'a mut ChaCha8Rng,
    pub sent: Vec<Outgoing>,
    /// Messages for the honest machine to hear, so that it can follow where its rewritten
    /// proposals lead.
    pub injected: Vec<Message>,
    /// Transactions for a proposer's machine to accept, unchecked.
    pub submitted: Vec<Transaction>,
    pub hits: u64,
}

impl AdversaryContext<'_> {
    /// Counts a departure from the protocol that sends nothing of its own.
    pub fn record_hit(&mut self) {
        self.hits += 1;
    }

    /// Sends a message of the honest machine's as it is.
    pub fn forward(&mut self, outgoing: Outgoing) {
        self.sent.push(outgoing);
    }

    /// Keeps a message of the honest machine's from all but the `chosen`.
    pub fn forward_only_to(&mut self, chosen: &[NodeName], mut outgoing: Outgoing) {
        if outgoing.to.extract_if(.., |peer| !chosen.contains(peer)).count() > 0 {
            self.record_hit();
        }
        self.forward(outgoing);
    }

    pub fn send(&mut self, to: Vec<NodeName>, message: impl Into<Message>) {
        self.forward(Outgoing { to, message: message.into() });
    }

    /// Sends `message` as a departure from the protocol.
    pub fn send_byzantine(&mut self, to: Vec<NodeName>, message: impl Into<Message>) {
        self.hits += u64::from(!to.is_empty());
        self.send(to, message);
    }

    /// Tells peers of even index one thing and those of odd index another. Allies split alike.
    pub fn send_split(
        &mut self,
        to: Vec<NodeName>,
        even: impl Into<Message>,
        odd: impl Into<Message>,
    ) {
        let (evens, odds) = to.into_iter().partition(|peer| peer.index % 2 == 0);
        self.send(evens, even);
        self.send_byzantine(odds, odd);
    }

    pub fn genesis(&self) -> &Genesis {
        self.identity.verifier.genesis()
    }

    pub fn me(&self) -> ValidatorId {
        ValidatorId(self.identity.name.index)
    }

    pub fn validators_at(&self, height: Height) -> &ValidatorSet {
        &self.epochs.at(height).validators
    }

    /// Those of the height that the honest machine is in.
    pub fn validators(&self) -> &ValidatorSet {
        self.validators_at(self.position.0)
    }

    fn signer(&self) -> Signer {
        self.identity.signer()
    }

    pub fn author(&self) -> Author<'_> {
        let Identity { name, key, verifier, .. } = self.identity;
        Author { key, chain: verifier.genesis().chain_id, validator: name.as_validator() }
    }

    pub fn own_proposal(&self, message: &Message) -> Option<Proposed> {
        match message {
            Message::Consensus(ConsensusMessage::Proposal(it))
                if it.proposal.assembler == self.me() =>
            {
                Some(it.clone())
            }
            _ => None,
        }
    }

    pub fn own_ballot(&self, message: &Message) -> Option<Ballot> {
        match message {
            Message::Consensus(ConsensusMessage::Vote(it)) if it.vote.validator == self.me() => {
                Some(it.clone())
            }
            _ => None,
        }
    }

    /// Our precommit for a value, and the ids that it attests.
    pub fn own_attestation(&self, message: &Message) -> Option<(Vote, Vec<PayloadId>)> {
        let ballot = self.own_ballot(message)?;
        Some((*ballot.vote, ballot.extension?.ids.to_vec()))
    }

    /// Signs `vote`, with `ids` exactly as given if it takes an extension.
    pub fn ballot(&self, vote: Vote, ids: Vec<PayloadId>) -> Ballot {
        self.signer().ballot(vote, ids.into(), self.report.cloned())
    }

    /// Sends `outgoing`. If it is our precommit, its report is what `rewrite` makes of it.
    pub fn rewrite_report(
        &mut self,
        outgoing: Outgoing,
        rewrite: impl FnOnce(Height, Report) -> Report,
    ) {
        let own = self.own_ballot(&outgoing.message).and_then(|it| it.attestation());
        let Some(Attestation { vote, ids, report: Some(honest) }) = own.map(|it| it.statement)
        else {
            return self.forward(outgoing);
        };
        let ballot = self.signer().ballot(vote, ids, Some(rewrite(vote.height, honest)));
        self.send_byzantine(outgoing.to, ConsensusMessage::Vote(ballot));
    }

    pub fn vote(&self, vote: Vote, ids: Vec<PayloadId>) -> ConsensusMessage {
        ConsensusMessage::Vote(self.ballot(vote, ids))
    }

    /// `ballot`, but for `value`.
    pub fn revote(&self, ballot: &Ballot, value: Option<ValueId>) -> ConsensusMessage {
        let ids = ballot.extension.as_ref().map(|it| it.ids.to_vec()).unwrap_or_default();
        self.vote(Vote { value, ..*ballot.vote }, ids)
    }

    /// A fresh proposal of `value`, for the round of `like`.
    pub fn propose(&self, like: &Proposed, value: impl Into<Value>) -> ConsensusMessage {
        let value: Value = value.into();
        let proposal = Proposal { value: value.id(), valid_round: None, ..*like.proposal };
        ConsensusMessage::Proposal(Proposed { proposal: self.signer().sign(proposal), value })
    }

    /// Proposes a valid `value` in place of the machine's, and lets the machine know.
    pub fn replace_proposal(
        &mut self,
        to: Vec<NodeName>,
        like: &Proposed,
        value: impl Into<Value>,
    ) {
        let proposal = self.propose(like, value);
        self.injected.push(proposal.clone().into());
        self.send_byzantine(to, proposal);
    }

    /// Keeps the first votes of `certificate`, as few as make a quorum. The sum is the adversary's
    /// own, so that one vote less is too few even if the validators' threshold is wrong.
    pub fn keep_bare_quorum(&self, certificate: &mut Certificate) {
        let (validators, mut signers) =
            (self.validators_at(certificate.height), NodeSet::default());
        certificate.votes.retain(|vote| {
            3 * validators.power_of(signers) <= 2 * validators.total_power()
                && signers.insert(vote.validator.0)
        });
    }

    /// A signed payload of this proposer's.
    pub fn payload(&self, sequence: u32, transactions: &[Transaction]) -> Payload {
        let Identity { name, key, verifier, .. } = self.identity;
        let (genesis, body) = (verifier.genesis(), Transaction::join_all(transactions));
        let header = Header {
            proposer: amp::types::ProposerId(name.index),
            key: key.public(),
            sequence,
            fifo: genesis.fifo,
            expiry: genesis.payload_expiry(self.position.0.saturating_sub(1)),
            body_hash: Payload::hash_body(&body),
        };
        Payload { header: key.sign(&genesis.chain_id, header), body }
    }

    /// A valid transaction that no client sent, in the clear.
    pub fn transaction(&self, nonce: u64, expiry: Height) -> Transaction {
        self.identity.app.sample(&app::Draft::new(self.genesis().chain_id, expiry, nonce))
    }

    /// `transaction`, sealed if the chain requires that. An adversary keeps no secrets.
    pub fn as_chain_takes(&self, transaction: Transaction) -> Transaction {
        let is_required = self.genesis().seal_mode() == Some(SealMode::Required);
        let key = SealKey::of(self.genesis()).filter(|_| is_required);
        key.and_then(|key| app::seal(&transaction, &key, [0; 32]).ok()).unwrap_or(transaction)
    }
}

/// Ids of payloads that do not exist, ascending. Allies that give the same `salt` get the same ids.
pub fn phantom_ids(salt: u64, count: usize) -> Vec<PayloadId> {
    let id =
        |n: usize| PayloadId::from_bytes(*Hash::of("amp/phantom", &(salt, n as u64)).as_bytes());
    let mut ids: Vec<PayloadId> = (0..count).map(id).collect();
    ids.sort();
    ids
}

/// The same votes in the opposite order: just as valid, and a different value.
pub fn with_votes_reversed(value: &Value) -> Option<Certificate> {
    let mut certificate = value.certificate().filter(|it| it.votes.len() > 1)?.clone();
    certificate.votes.reverse();
    Some(certificate)
}
