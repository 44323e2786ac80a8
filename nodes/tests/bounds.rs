//! The bounds that no run can show: no log holds what they limit, or no run starts beyond them.

use std::sync::Arc;

use amp::{
    crypto::{PayloadId, SecretKey},
    effect::{Archive, Effect, Refusal, Time},
    gossip::{Message, Part, Phase, Support},
    limits,
    types::{
        Broadcast, Certificate, ConsensusMessage, Decision, Header, Height, Manifest, NodeName,
        Payload, ProposerId, Protocol, SnapshotId, Tuning, ValidatorId, ValidatorSet, Vote,
        VoteKind,
    },
    validator::{Input, Validator},
    verifier::{Signer, Verifier},
};
use amp_nodes::home::Home;

struct Empty;

impl Archive for Empty {
    fn oldest(&self) -> Height {
        1
    }

    fn snapshot(&self, _: Height) -> Option<(Manifest, Certificate)> {
        None
    }

    fn chunk(&self, _: SnapshotId, _: u32) -> Option<amp::app::Bytes> {
        None
    }
    fn decision(&self, _: Height) -> Option<Decision> {
        None
    }

    fn payload(&self, _: &PayloadId) -> Option<Payload> {
        None
    }

    fn holds(&self, _: &PayloadId) -> bool {
        false
    }

    fn is_ordered(&self, _: &PayloadId) -> bool {
        false
    }

    fn opening(&self, _: amp::types::BatchId) -> Option<amp::types::Opening> {
        None
    }
}

#[test]
fn a_peer_can_make_a_validator_keep_only_so_much() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../orchestrator/tests/fixtures/format-1");
    let mut genesis = Home(fixture.into()).genesis().unwrap();
    let keys = [0, 1].map(|seed| SecretKey::from_seed([seed; 32]));
    genesis.validators.members.iter_mut().zip(&keys).for_each(|(it, key)| it.key = key.public());
    genesis.protocol = Protocol::Tendermint;
    let verifier = Verifier::new(Arc::new(genesis));
    let [own, peer] =
        [0, 1].map(|at| Signer::new(ValidatorId(at as u16), keys[at].clone(), verifier.clone()));
    let tuning = Tuning { broadcast: Broadcast::Reliable, ..Tuning::for_size(4) };
    let mut validator = Validator::new(own.id.into(), own, Arc::new(tuning));
    let from: NodeName = peer.id.into();
    validator.handle(Input::Connected(from), Time::ZERO, &Empty);

    // How many messages of a series are taken before the first is refused for `reason`.
    let mut taken = |reason: Refusal, message: &dyn Fn(u32) -> Message| {
        (0..3 * limits::EXTENSION_IDS as u32).position(|serial| {
            let input = Input::Message(from, message(serial));
            validator.handle(input, Time::ZERO, &Empty).contains(&Effect::Refused(from, reason))
        })
    };
    let vote = |round: u32| {
        let (kind, validator) = (VoteKind::Prevote, peer.id);
        let vote = Vote { height: 1, round, kind, validator, value: None };
        ConsensusMessage::Vote(peer.ballot(vote, [].into(), None)).into()
    };
    assert_eq!(taken(Refusal::TooFarAhead, &vote), Some(limits::FUTURE_ROUNDS as usize + 1));

    let (proposer, key) = (ProposerId(0), keys[1].public());
    let support = |sequence: u32| {
        let (phase, validator, id) = (Phase::Echo, peer.id, PayloadId::from_bytes([0; 32]));
        Message::Support(peer.sign(Support { phase, validator, proposer, key, sequence, id }))
    };
    assert_eq!(taken(Refusal::OverQuota, &support), Some(2 * limits::EXTENSION_IDS));

    let part = |sequence: u32| {
        let body_hash = Payload::hash_body(&[]);
        let header =
            peer.sign(Header { proposer, key, sequence, fifo: false, expiry: None, body_hash });
        let payload = Payload { header, body: Default::default() };
        Message::Part(Part { height: 1, is_to_relay: false, payload })
    };
    assert_eq!(taken(Refusal::OverQuota, &part), Some(limits::BLOCK_PARTS));
}

#[test]
fn the_total_power_must_be_above_3f() {
    assert!(ValidatorSet::check_powers(&[1; 6], 2).is_err());
    assert!(ValidatorSet::check_powers(&[1; 7], 2).is_ok());
}
