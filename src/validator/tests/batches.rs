//! Votes that wait to be verified together.

use super::*;
use crate::crypto::Signature;

/// A node that has seen none of the signatures that `chain` makes.
fn stranger(index: u16) -> Node {
    Node::connected(&Chain::new(), index)
}

fn spoiled(mut ballot: Ballot) -> Ballot {
    ballot.vote.signature = Signature::from_bytes([1; 64]);
    ballot
}

fn heard_votes(effects: &[Effect]) -> usize {
    let is_heard = |it: &&Effect| match it {
        Effect::Append(Record::Wal(entry)) => {
            matches!(entry.event, WalEvent::Heard(ConsensusMessage::Vote(_)))
        }
        _ => false,
    };
    effects.iter().filter(is_heard).count()
}

#[test]
fn prevotes_wait_until_they_make_a_quorum_and_a_later_one_is_never_verified() {
    let (chain, mut node) = (Chain::new(), stranger(0));
    let prevote = |by: u16| chain.prevote(by, (1, 0), &first_value());
    node.hear(v(1), chain.proposal((1, 0), &first_value()));
    assert_eq!(heard_votes(&node.hear(v(1), prevote(1))), 0);
    assert_eq!(heard_votes(&node.hear(v(2), prevote(2))), 2);
    node.hear(v(3), spoiled(prevote(3)));
    for by in [1, 2] {
        node.hear(v(by), chain.precommit(by, (1, 0), first_value().id(), &[]));
    }
    node.wait(2 * chain.tuning.block_time);
    assert_eq!((node.decided(), refusals(&node.effects)), (1, vec![]));
}

#[test]
fn a_bad_signature_costs_its_sender_the_right_to_wait_and_the_others_nothing() {
    let (chain, mut node) = (Chain::new(), stranger(0));
    let prevote = |by: u16| chain.prevote(by, (1, 0), &first_value());
    node.hear(v(1), chain.proposal((1, 0), &first_value()));
    node.hear(v(3), spoiled(prevote(3)));
    let effects = node.hear(v(1), prevote(1));
    assert!(effects.contains(&Effect::Refused(v(3), Refusal::BadSignature)));
    assert_eq!((heard_votes(&effects), node.signed(1, Step::Precommit).len()), (1, 0));
    // It completes no quorum, so a trusted peer's would wait.
    let precommit = spoiled(chain.precommit(3, (1, 0), first_value().id(), &[]));
    assert_eq!(refusals(&node.hear(v(3), precommit)), [Refusal::BadSignature]);
    node.hear(v(2), prevote(2));
    assert_eq!(node.signed(1, Step::Precommit).len(), 1);
}

#[test]
fn a_vote_in_anothers_name_does_not_wait_and_takes_nobodys_place() {
    let (chain, mut node) = (Chain::new(), stranger(0));
    for height in [1, 2] {
        let forged = spoiled(chain.prevote(1, (height, 0), &first_value()));
        assert_eq!(refusals(&node.hear(v(3), forged)), [Refusal::BadSignature]);
    }
}

#[test]
fn a_vote_that_waited_for_its_height_is_verified_all_the_same() {
    let (chain, mut node) = (Chain::new(), stranger(0));
    node.hear(v(3), spoiled(chain.prevote(3, (2, 0), &first_value())));
    node.decide(1, &first_value());
    assert_eq!(refusals(&node.wait(3 * chain.tuning.block_time)), [Refusal::BadSignature]);
}

#[test]
fn two_prevotes_convict_their_signer_even_after_the_polka() {
    let chain = Chain::new();
    let other = Value::from(chain.history(&[&[]])[0].commit.clone());
    for second_from in [3, 2] {
        let mut node = stranger(0);
        node.polka(1, &first_value());
        node.hear(v(3), chain.prevote(3, (1, 0), &first_value()));
        node.hear(v(second_from), chain.prevote(3, (1, 0), &other));
        assert_eq!(Vec::from_iter(node.store.evidence.iter().map(Evidence::accused)), [v(3)]);
    }
}
