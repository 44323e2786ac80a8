use std::{cell::Cell, collections::BTreeSet, sync::Arc};

use amp::{
    crypto::{Hash, PayloadId, SecretKey},
    effect::Refusal,
    epochs::Epochs,
    gossip::Summary,
    types::{
        Ballot, Certificate, ConsensusMessage, Decision, Endorsement, Genesis, Header, Member,
        Payload, Proposal, Proposed, ProposerId, Protocol, Transaction, ValidatorId, ValidatorSet,
        Value, Vote, VoteKind,
    },
    verifier::Verifier,
};
use borsh::{BorshDeserialize, BorshSerialize};
use rand_chacha::{ChaCha8Rng, rand_core::SeedableRng};
use strum::VariantArray;

use super::*;
use crate::{adversary::CpuTime, identity::Identity};

fn key(index: u8) -> SecretKey {
    SecretKey::from_seed([index; 32])
}

/// v0 to v3 have keys 0 to 3, and p0 has key 4.
fn identity(index: u8) -> Identity {
    let member =
        |index: u8| Member { id: ValidatorId(index.into()), key: key(index).public(), power: 1 };
    let members = (0..4).map(member).collect();
    let genesis = Genesis {
        app_config: None,
        payload_lifetime: None,
        snapshot_interval: None,
        format: amp::types::Format::LATEST,
        operator: Some(key(5).public()),
        time_ms: Some(0),
        chain_id: Hash::ZERO,
        app: String::new(),
        validators: ValidatorSet { faulty_power: 1, members },
        proposers: vec![key(4).public()],
        permissioned: true,
        fifo: false,
        sealing: None,
        protocol: Protocol::Amp,
    };
    let (name, verifier) = (ValidatorId(index.into()).into(), Verifier::new(Arc::new(genesis)));
    Identity {
        name,
        key: key(index),
        enrolment: None,
        verifier,
        app: amp::app::bundled().remove(0),
    }
}

/// The messages of some heights of a healthy chain, in order.
fn traffic() -> Vec<Message> {
    let mut messages: Vec<Message> = Vec::new();
    let mut value = Value::new(amp::types::Content::Genesis);
    for height in 1..=8 {
        let body = Transaction::join_all(&[Transaction::new(height, 1, 9, "body")]);
        let header = Header {
            proposer: ProposerId(0),
            key: key(4).public(),
            sequence: height as u32,
            fifo: false,
            expiry: None,
            body_hash: Payload::hash_body(&body),
        };
        let ids: Arc<[PayloadId]> = [header.id()].into();
        messages.push(Message::Payload(Payload { header: key(4).sign(&Hash::ZERO, header), body }));
        let (round, id, assembler) = (0, value.id(), ValidatorId(height as u16 % 4));
        let proposal = Proposal { height, round, assembler, value: id, valid_round: None };
        let proposal = key(assembler.0 as u8).sign(&Hash::ZERO, proposal);
        let proposed = Proposed { proposal, value: value.clone() };
        messages.push(ConsensusMessage::Proposal(proposed).into());
        let ballot = |kind: VoteKind, index: u8| {
            let validator = ValidatorId(index.into());
            let vote = Vote { height, round, kind, validator, value: Some(id) };
            identity(index).signer().ballot(vote, ids.clone(), Some(Default::default()))
        };
        let ballots: Vec<Ballot> = [VoteKind::Prevote, VoteKind::Precommit]
            .into_iter()
            .flat_map(|kind| [0, 1, 2, 3].map(|index| ballot(kind, index)))
            .collect();
        let votes = ballots.iter().filter_map(Endorsement::of).collect();
        messages.extend(ballots.into_iter().map(|it| ConsensusMessage::Vote(it).into()));
        let commit = Certificate { height, round, value: id, votes };
        messages.push(Message::Decisions(vec![Decision { value, commit: commit.clone() }]));
        messages.push(Message::Summary(Summary { decided: height, ..Summary::default() }));
        value = commit.into();
    }
    messages
}

/// What v3 sends besides the traffic, if it passes all of that on `laps` times, a message every 10
/// ms.
fn forgeries(options: &Options, seed: u64, laps: usize) -> Vec<Message> {
    timed_forgeries(options, seed, laps, || Duration::ZERO)
}

fn timed_forgeries(options: &Options, seed: u64, laps: usize, cpu_time: CpuTime) -> Vec<Message> {
    let (identity, peers) = (identity(3), [NodeName::from(ValidatorId(0))]);
    let (traffic, mut tamper) = (traffic(), Tamper::new(options));
    let mut context = AdversaryContext {
        identity: &identity,
        archive: None,
        epochs: &Epochs::new(identity.verifier.genesis().clone()),
        report: None,
        now: Time::ZERO,
        cpu_time,
        position: (1, 0),
        peers: &peers,
        all_peers: &peers.into(),
        allies: &[],
        rng: &mut ChaCha8Rng::seed_from_u64(seed),
        sent: Vec::new(),
        injected: Vec::new(),
        submitted: Vec::new(),
        hits: 0,
    };
    for message in traffic.iter().cycle().take(laps * traffic.len()) {
        context.now += Duration::from_millis(10);
        tamper.observe(message, &context);
        tamper.send(Outgoing { to: peers.to_vec(), message: message.clone() }, &mut context);
    }
    context.sent.into_iter().map(|it| it.message).filter(|it| !traffic.contains(it)).collect()
}

fn at_rate(rate: u32) -> Options {
    Options { rate: Some(rate), ..Options::default() }
}

#[test]
fn it_forges_every_kind_and_gives_every_check_of_the_verifier_a_message_to_refuse() {
    let (forgeries, verifier) = (forgeries(&at_rate(1000), 0, 40), identity(0).verifier);
    let kinds: BTreeSet<Kind> = forgeries.iter().map(Message::kind).collect();
    assert_eq!(Vec::from_iter(kinds), <Kind as VariantArray>::VARIANTS);

    let epochs = &Epochs::new(verifier.genesis().clone());
    let verdict = |message: &Message| match message {
        Message::Consensus(it) => verifier.consensus(it, epochs).and_then(|()| match it {
            ConsensusMessage::Proposal(it) => {
                it.value.certificate().map_or(Ok(()), |it| verifier.certificate(it, epochs))
            }
            _ => Ok(()),
        }),
        Message::Payload(it) => verifier.payload(it),
        Message::Evidence(it) => verifier.evidence(it, epochs),
        Message::Decisions(all) => {
            all.iter().try_for_each(|it| verifier.certificate(&it.commit, epochs))
        }
        _ => Ok(()),
    };
    let verdicts: Vec<_> = forgeries.iter().map(|it| (it.kind(), verdict(it))).collect();
    use Refusal::*;
    let expected: [(Kind, &[Refusal]); 7] = [
        (Kind::Proposal, &[WrongAssembler, Malformed, BadSignature, ShortQuorum, RepeatedSigner]),
        (Kind::Prevote, &[BadSignature, UnknownSigner, InvalidExtension]),
        (Kind::Precommit, &[BadSignature, InvalidExtension]),
        (Kind::Polka, &[ShortQuorum, RepeatedSigner, BadSignature]),
        (Kind::Payload, &[Malformed, BadSignature, UnknownSigner, TooLarge]),
        (Kind::Evidence, &[FalseEvidence, BadSignature, InvalidExtension]),
        (Kind::Decisions, &[ShortQuorum, RepeatedSigner, BadSignature, InvalidExtension]),
    ];
    for (kind, refusals) in expected {
        for refusal in refusals {
            assert!(verdicts.contains(&(kind, Err(*refusal))), "no {kind} is {refusal:?}");
        }
    }
    // These pass only if they are put together, or signed again, without a flaw.
    for kind in [Kind::Proposal, Kind::Precommit, Kind::Polka, Kind::Evidence] {
        assert!(verdicts.contains(&(kind, Ok(()))), "no {kind} passes");
    }
}

#[test]
fn it_keeps_to_its_seed_its_kinds_and_its_rate() {
    let forged = forgeries(&at_rate(5), 1, 2);
    assert_eq!(forged, forgeries(&at_rate(5), 1, 2));
    assert_ne!(forged, forgeries(&at_rate(5), 2, 2));
    // Six kinds go out, for under two seconds.
    assert!((20..=6 * (2 * 5 + 1 + BURST as usize)).contains(&forged.len()), "{}", forged.len());

    let polkas = forgeries(&Options { kinds: vec![Kind::Polka], ..at_rate(1000) }, 1, 2);
    assert!(!polkas.is_empty() && polkas.iter().all(|it| it.kind() == Kind::Polka));
}

#[test]
fn on_a_slow_processor_it_leaves_the_node_most_of_its_time() {
    const COST: Duration = Duration::from_millis(20);
    thread_local!(static READINGS: Cell<u32> = const { Cell::new(0) });
    // It is read before and after each burst, which so takes longer than a message takes to come.
    let slow = || COST * READINGS.replace(READINGS.get() + 1);
    let laps = 20;
    let forged = timed_forgeries(&Options::default(), 0, laps, slow);

    let worked = COST * READINGS.get() / 2;
    let elapsed = Duration::from_millis(10) * (laps * traffic().len()) as u32;
    assert!((elapsed / 8..elapsed / 3).contains(&worked), "{worked:?} of {elapsed:?}");
    for kind in [Kind::Proposal, Kind::Prevote, Kind::Precommit, Kind::Payload] {
        assert!(forged.iter().any(|it| it.kind() == kind), "no {kind}");
    }
}

/// A protocol that the mutator has never heard of.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
enum Novel {
    Bid { bidder: u16, amounts: Vec<u64>, note: Option<[u8; 20]> },
    Tally(Vec<(u16, [u8; 20])>),
}

#[test]
fn a_new_type_of_message_needs_no_new_code() {
    let bid = |bidder: u16, amounts: &[u64], note: Option<u8>| Novel::Bid {
        bidder,
        amounts: amounts.to_vec(),
        note: note.map(|it| [it; 20]),
    };
    let (own, other) = (bid(0, &[10, 20], Some(7)), bid(1, &[30], Some(8)));
    let (mut mutator, rng) = (Mutator::<Novel>::new(0, 3), &mut ChaCha8Rng::seed_from_u64(0));
    mutator.memory.keep(0, split(&other));
    mutator.memory.keep(0, split(&own));
    let expected = [
        (Mutation::Field, bid(0, &[10, 21], Some(7))),
        (Mutation::Field, bid(0, &[10, 20], None)),
        (Mutation::Swap, bid(0, &[30], Some(8))),
        (Mutation::List, bid(0, &[20], Some(7))),
        (Mutation::List, bid(0, &[10, 10, 20], Some(7))),
        (Mutation::Inflate, bid(0, &[10, 10 + (1 << 56), 10 + (2 << 56)], Some(7))),
        (Mutation::Replay, other),
        (Mutation::Impersonate, bid(2, &[10, 20], Some(7))),
        (Mutation::Compose, Novel::Tally(vec![(0, [7; 20]), (1, [8; 20])])),
    ];
    for (mutation, mutant) in expected {
        let is_made = |_| mutator.mutate(mutation, 0, &split(&own), rng).as_ref() == Some(&mutant);
        assert!((0..500).any(is_made), "{mutation:?} never made {mutant:?}");
    }
}

#[test]
fn its_memory_is_bounded_and_keeps_some_old_messages() {
    let mut memory = memory::Memory::default();
    (0..10_000_u64).for_each(|serial| memory.keep(0, split(&serial)));
    memory.keep(0, split(&vec![0_u8; 1 << 20]));
    let kept: Vec<u64> = memory.of(0).map(|it| fields::number(&it[0])).collect();
    assert_eq!((kept.len(), kept[0]), (56, 9_999));
    assert!(kept.iter().any(|serial| *serial < 9_900), "{kept:?}");
}
