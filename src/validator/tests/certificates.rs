//! What may enter a certificate, and which certificates get a prevote.

use super::*;
use crate::crypto::PayloadId;

#[test]
fn a_late_precommit_enters_the_next_certificate_only_if_its_extension_is_valid() {
    let chain = Chain::new();
    let precommit = |ids: &[PayloadId]| chain.precommit(1, (1, 0), first_value().id(), ids);
    let forged = Ballot {
        extension: chain.precommit(1, (1, 1), first_value().id(), &[]).extension,
        ..precommit(&[])
    };
    let cases = [
        (precommit(&[id(1), id(2)]), true),
        (precommit(&[id(1), id(1)]), false),
        (precommit(&[id(2), id(1)]), false),
        (Ballot { extension: None, ..precommit(&[]) }, false),
        (forged, false),
    ];
    for (late, is_valid) in cases {
        let mut node = Node::connected(&chain, 2);
        node.decide(1, &first_value());
        node.hear(v(1), late);
        let refused = refusals(&node.wait(chain.tuning.block_time));
        assert_eq!(refused, Vec::from_iter((!is_valid).then_some(Refusal::InvalidExtension)));
        let value = node.proposed(2);
        assert_eq!(value.certificate().unwrap().votes.len(), 3 + usize::from(is_valid));
        assert_eq!(
            chain.verifier.certificate(value.certificate().unwrap(), &chain.epochs()),
            Ok(())
        );
    }
}

#[test]
fn a_certificate_that_lists_one_signer_three_times_is_rejected_and_a_later_round_decides() {
    let chain = Chain::new();
    let mut net = Network::new(&chain);
    net.frozen.insert(v(2));
    net.reach(1);
    let forged = chain.certificate((1, 0), first_value().id(), &[(2, &[id(1)][..]); 3]);
    net.inject(v(2), &[0, 1, 3], chain.proposal((2, 0), &forged.into()));
    net.reach(3);
    for node in net.live() {
        assert!(node.effects.contains(&Effect::Refused(v(2), Refusal::RepeatedSigner)));
        assert_eq!(node.first_vote(2, Step::Prevote).vote.value, None);
        assert_eq!(node.store.decisions[1].0.commit.round, 1);
        assert!(!node.store.is_ordered(&id(1)));
    }
}

#[test]
fn a_second_extension_of_one_vote_leaves_a_proposal_valid_and_convicts_its_signer() {
    let chain = Chain::new();
    let (mut node, payload) = (Node::connected(&chain, 0), chain.payload(0, 0));
    let (value, ids) = (first_value().id(), [payload.id()]);
    node.hear(p(0), payload);
    node.polka(1, &first_value());
    for by in [1, 2] {
        node.hear(v(by), chain.precommit(by, (1, 0), value, &ids));
    }
    node.wait(chain.tuning.block_time);
    // This validator saw three attestations, yet the assembler can show a quorum with only one.
    let without = Value::from(chain.certificate((1, 0), value, &[(1, &ids), (2, &[]), (3, &[])]));
    node.hear(v(2), chain.proposal((2, 0), &without));
    assert_eq!(node.first_vote(2, Step::Prevote).vote.value, Some(without.id()));
    let [evidence] = &node.store.evidence[..] else { panic!("{:?}", node.store.evidence) };
    assert_eq!((evidence.accused(), evidence.kind()), (v(2), "extensions"));
    assert_eq!(chain.verifier.evidence(evidence, &chain.epochs()), Ok(()));
}

#[test]
fn extensions_up_to_the_limit_replay_and_larger_ones_are_refused() {
    let chain = Chain::new();
    let most = limits::EXTENSION_IDS as u32;
    for (count, is_legal) in [(most - 1, true), (most, true), (most + 1, false)] {
        let ids: Vec<PayloadId> = (0..count).map(id).collect();
        let mut node = Node::connected(&chain, 0);
        node.hear(v(1), chain.precommit(1, (1, 0), first_value().id(), &ids));
        assert_eq!(refusals(&node.wait(chain.tuning.repair_interval)).is_empty(), is_legal);
        node.polka(1, &first_value());
        node.restart();
        node.connect();
        node.hear(v(2), chain.precommit(2, (1, 0), first_value().id(), &[]));
        assert_eq!(node.decided(), u64::from(is_legal), "{count} ids");
    }
}

#[test]
fn evidence_is_checked_kept_once_and_bounded() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let other = Value::from(chain.history(&[&[]])[0].commit.clone());
    let vote = |round: Round, value: &Value| chain.prevote(3, (1, round), value).vote;
    let accusation = |votes| Message::Evidence(Box::new(Evidence::Votes(votes)));
    let framed = accusation([vote(0, &first_value()), vote(1, &other)]);
    assert_eq!(refusals(&node.hear(v(1), framed)), [Refusal::FalseEvidence]);
    for round in 0..10 {
        node.hear(v(1), accusation([vote(round, &first_value()), vote(round, &other)]));
        node.hear(v(2), accusation([vote(round, &other), vote(round, &first_value())]));
        assert_eq!(node.store.evidence.len(), limits::EVIDENCE_PER_KIND.min(round as usize + 1));
    }
}
