//! What the tests share: a chain whose keys are all known, and hosts that keep everything in
//! memory.

mod history;
pub mod hostile;
mod network;
mod node;
mod store;

use std::{sync::Arc, time::Duration};

pub use history::History;
pub use network::{Network, ProposerNode};
pub use node::Node;
use proptest::test_runner::{Config, RngSeed};
pub use store::Store;

use crate::{
    app::{self, Application, SealKey},
    crypto::{Hash, PayloadId, SecretKey, ValueId},
    effect::{Effect, Note, Refusal},
    epochs::Epochs,
    gossip::Message,
    sealing::Dealer,
    stripes,
    types::{
        Ballot, Certificate, ConsensusMessage, Content, Decision, Endorsement, Format, Genesis,
        Header, Height, Layout, Member, NodeName, Payload, Proposal, Proposed, ProposerId, Report,
        Round, SealMode, Sealing, Stripe, Transaction, Tuning, ValidatorId, ValidatorSet, Value,
        Vote, VoteKind,
    },
    verifier::{Signer, Verifier},
};

pub fn v(index: u16) -> NodeName {
    NodeName::validator(index)
}

pub fn p(index: u16) -> NodeName {
    NodeName::proposer(index)
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn key(name: NodeName) -> SecretKey {
    SecretKey::from_seed(*Hash::of("test/key", &name).as_bytes())
}

pub fn operator() -> SecretKey {
    SecretKey::from_seed([7; 32])
}

/// The id of no payload. Ids ascend with `number`.
pub fn id(number: u32) -> PayloadId {
    let mut bytes = [0; 32];
    bytes[..4].copy_from_slice(&number.to_be_bytes());
    PayloadId::from_bytes(bytes)
}

pub fn sorted(payloads: &[Payload]) -> Vec<PayloadId> {
    let mut ids: Vec<PayloadId> = payloads.iter().map(Payload::id).collect();
    ids.sort();
    ids
}

pub fn transaction(tag: u32) -> Transaction {
    Transaction::new(0, 1, 5000, tag.to_le_bytes().to_vec())
}

pub fn application(name: &str) -> Arc<dyn Application> {
    app::bundled().into_iter().find(|app| app.name() == name).unwrap()
}

/// The value of height 1.
pub fn first_value() -> Value {
    Value::new(Content::Genesis)
}

/// The same cases on every run, and no files left behind.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

/// Four validators of equal power and two listed proposers, unless a test says otherwise.
#[derive(Clone)]
pub struct Chain {
    pub verifier: Verifier,
    pub tuning: Arc<Tuning>,
}

impl Chain {
    pub fn new() -> Self {
        Self::with(|_, _| {})
    }

    pub fn with(adjust: impl FnOnce(&mut Genesis, &mut Tuning)) -> Self {
        let mut genesis = Genesis {
            app_config: None,
            payload_lifetime: None,
            snapshot_interval: None,
            protocol: crate::types::Protocol::Amp,
            format: Format::LATEST,
            operator: Some(operator().public()),
            time_ms: Some(0),
            chain_id: Hash::of("test/chain", &0_u8),
            app: "bytes".into(),
            validators: Self::validators(&[1; 4], 1),
            proposers: (0..2).map(|index| key(p(index)).public()).collect(),
            permissioned: false,
            fifo: false,
            sealing: None,
        };
        let mut tuning = Tuning::for_size(4);
        adjust(&mut genesis, &mut tuning);
        assert_eq!((genesis.validate(), tuning.check()), (Ok(()), Ok(())));
        Self { verifier: Verifier::new(Arc::new(genesis)), tuning: Arc::new(tuning) }
    }

    pub fn format_1() -> Self {
        Self::with(|it, _| (it.format, it.operator, it.time_ms) = (Format::ONE, None, None))
    }

    pub fn sealed() -> Self {
        Self::with(|genesis, _| Self::add_sealing(genesis))
    }

    pub fn add_sealing(genesis: &mut Genesis) {
        let dealer = Dealer::new(&operator(), &genesis.chain_id);
        let dealing = dealer.deal(0, &genesis.validators).unwrap();
        genesis.sealing =
            Some(Sealing { mode: SealMode::Optional, key: dealer.public_key(), dealing });
    }

    pub fn seal(&self, transaction: &Transaction) -> Transaction {
        app::seal(transaction, &SealKey::of(self.genesis()).unwrap(), [1; 32]).unwrap()
    }

    pub fn fifo() -> Self {
        Self::with(|genesis, _| (genesis.fifo, genesis.permissioned) = (true, true))
    }

    pub fn validators(powers: &[u64], faulty_power: u64) -> ValidatorSet {
        let member =
            |(index, &power)| Member { id: ValidatorId(index), key: key(v(index)).public(), power };
        ValidatorSet { faulty_power, members: (0..).zip(powers).map(member).collect() }
    }

    pub fn genesis(&self) -> &Genesis {
        self.verifier.genesis()
    }

    /// As they are before any change.
    pub fn epochs(&self) -> Epochs {
        Epochs::new(self.verifier.genesis().clone())
    }

    /// One that says nothing, if the chain's format needs one.
    pub fn report(&self) -> Option<Report> {
        self.genesis().format.has_epochs().then(Report::default)
    }

    pub fn signer(&self, index: u16) -> Signer {
        Signer::new(ValidatorId(index), key(v(index)), self.verifier.clone())
    }

    pub fn payload(&self, proposer: u16, sequence: u32) -> Payload {
        self.payload_of(proposer, sequence, &[transaction(u32::from(proposer) << 16 | sequence)])
    }

    /// Another payload for the place of [`Self::payload`].
    pub fn rival(&self, proposer: u16, sequence: u32) -> Payload {
        self.payload_of(proposer, sequence, &[transaction(u32::MAX - sequence)])
    }

    /// The first payload of `p0`, as it would be cut after `decided` heights.
    pub fn payload_after(&self, decided: Height) -> Payload {
        let Payload { header, body } = self.payload(0, 0);
        let header = Header { expiry: self.genesis().payload_expiry(decided), ..header.statement };
        Payload { header: key(p(0)).sign(&self.genesis().chain_id, header), body }
    }

    pub fn payload_of(&self, proposer: u16, sequence: u32, members: &[Transaction]) -> Payload {
        self.signed_body(proposer, sequence, Transaction::join_all(members))
    }

    /// A payload of `p0`'s with a body of this size, which is no list of transactions.
    pub fn payload_with(&self, sequence: u32, bytes: usize) -> Payload {
        self.signed_body(0, sequence, (0..bytes).map(|it| (it % 251) as u8).collect())
    }

    pub fn stripes(&self, payload: &Payload, stripe_bytes: u32) -> Vec<Stripe> {
        let layout =
            Layout { id: payload.id(), body_bytes: payload.body.len() as u32, stripe_bytes };
        let key = key(payload.header.proposer.into());
        stripes::cut(payload, &key.sign(&self.genesis().chain_id, layout))
    }

    fn signed_body(&self, proposer: u16, sequence: u32, body: bytes::Bytes) -> Payload {
        let key = key(p(proposer));
        let header = Header {
            proposer: ProposerId(proposer),
            key: key.public(),
            sequence,
            fifo: self.genesis().fifo,
            expiry: self.genesis().payload_expiry(0),
            body_hash: Payload::hash_body(&body),
        };
        Payload { header: key.sign(&self.genesis().chain_id, header), body }
    }

    pub fn prevote(&self, by: u16, (height, round): (Height, Round), value: &Value) -> Ballot {
        let (kind, validator, value) = (VoteKind::Prevote, ValidatorId(by), Some(value.id()));
        self.signer(by).ballot(Vote { height, round, kind, validator, value }, Arc::default(), None)
    }

    pub fn precommit(
        &self,
        by: u16,
        (height, round): (Height, Round),
        value: ValueId,
        ids: &[PayloadId],
    ) -> Ballot {
        let (kind, validator, value) = (VoteKind::Precommit, ValidatorId(by), Some(value));
        self.signer(by).ballot(
            Vote { height, round, kind, validator, value },
            ids.into(),
            self.report(),
        )
    }

    /// Signed by the round's assembler.
    pub fn proposal(&self, (height, round): (Height, Round), value: &Value) -> Message {
        let assembler = self.epochs().at(height).assembler(height, round);
        let proposal = Proposal { height, round, assembler, value: value.id(), valid_round: None };
        let proposal = self.signer(assembler.0).sign(proposal);
        ConsensusMessage::Proposal(Proposed { proposal, value: value.clone() }).into()
    }

    /// One vote for each signer, with the ids that it attests.
    pub fn certificate(
        &self,
        place @ (height, round): (Height, Round),
        value: ValueId,
        votes: &[(u16, &[PayloadId])],
    ) -> Certificate {
        let ballots = votes.iter().map(|(by, ids)| self.precommit(*by, place, value, ids));
        let votes = ballots.map(|ballot| Endorsement::of(&ballot).unwrap()).collect();
        Certificate { height, round, value, votes }
    }

    /// Decisions from height 1, by v1 to v3, who all attest `attested[h - 1]` at height `h`.
    pub fn history(&self, attested: &[&[PayloadId]]) -> Vec<Decision> {
        let mut value = first_value();
        let decide = |(height, ids): (Height, &&[PayloadId])| {
            let commit = self.certificate((height, 0), value.id(), &[(1, ids), (2, ids), (3, ids)]);
            Decision { value: std::mem::replace(&mut value, commit.clone().into()), commit }
        };
        (1..).zip(attested).map(decide).collect()
    }
}

impl From<Ballot> for Message {
    fn from(ballot: Ballot) -> Self {
        ConsensusMessage::Vote(ballot).into()
    }
}

impl From<Payload> for Message {
    fn from(payload: Payload) -> Self {
        Self::Payload(payload)
    }
}

pub fn sent<R, L, J>(effects: &[Effect<R, L, J>]) -> impl Iterator<Item = &Message> {
    effects.iter().filter_map(|effect| match effect {
        Effect::Send { message, .. } => Some(message),
        _ => None,
    })
}

pub fn refusals<R, L, J>(effects: &[Effect<R, L, J>]) -> Vec<Refusal> {
    let refusal = |effect: &Effect<R, L, J>| match effect {
        Effect::Refused(_, refusal) => Some(*refusal),
        _ => None,
    };
    effects.iter().filter_map(refusal).collect()
}

pub fn noted<R, L, J>(effects: &[Effect<R, L, J>], note: Note) -> usize {
    effects.iter().filter(|effect| matches!(effect, Effect::Note(it) if *it == note)).count()
}
