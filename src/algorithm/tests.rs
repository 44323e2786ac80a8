use super::*;
use crate::{
    fixtures::{Chain, Store, first_value, id},
    types::Endorsement,
};

/// Height 1 was decided in round 0.
fn at_height_two(chain: &Chain) -> Algorithm {
    let mut algorithm = Algorithm::new(chain.verifier.clone());
    algorithm.decided(&chain.history(&[&[]])[0]);
    algorithm
}

fn certifying(chain: &Chain, votes: &[(u16, &[PayloadId])]) -> Certificate {
    chain.certificate((1, 0), first_value().id(), votes)
}

#[test]
fn a_height_that_orders_nothing_is_ready_once_it_is_decided() {
    let chain = Chain::new();
    assert_eq!(Algorithm::new(chain.verifier.clone()).finalize_next(|_| true), None);
    let ordered = at_height_two(&chain).finalize_next(|_| false).unwrap();
    assert_eq!((ordered.height, ordered.payloads), (1, vec![]));
}

#[test]
fn a_missing_payload_holds_back_its_height_and_the_later_ones() {
    let chain = Chain::new();
    let mut algorithm = Algorithm::new(chain.verifier.clone());
    let ordered: Vec<_> =
        chain.history(&[&[id(1)], &[], &[]]).iter().map(|it| algorithm.decided(it)).collect();
    assert_eq!(ordered, [vec![], vec![id(1)], vec![]]);
    let mut next = |is_held: bool| algorithm.finalize_next(|_| is_held).map(|it| it.height);
    assert_eq!(
        [next(false), next(false), next(true), next(false)],
        [Some(1), None, Some(2), Some(3)]
    );
}

#[test]
fn one_validator_cannot_make_an_id_sound_by_repeating_it() {
    let chain = Chain::new();
    let certificate =
        certifying(&chain, &[(0, &[id(1), id(1), id(2)]), (0, &[id(1)]), (1, &[id(2)])]);
    assert_eq!(sound_ids(&certificate, &chain.genesis().validators), [id(2)]);
}

#[test]
fn soundness_goes_by_power_above_f() {
    let chain = Chain::with(|it, _| it.validators = Chain::validators(&[4, 3, 1, 1, 1], 3));
    let votes: [(u16, &[PayloadId]); 5] =
        [(0, &[id(1)]), (1, &[id(2), id(4)]), (2, &[id(3), id(4)]), (3, &[id(3)]), (4, &[id(3)])];
    assert_eq!(sound_ids(&certifying(&chain, &votes), &chain.genesis().validators), [id(1), id(4)]);
}

#[test]
fn a_quorum_is_more_than_two_thirds_of_the_power_rather_than_2f_plus_1() {
    let chain = Chain::with(|it, _| it.validators = Chain::validators(&[1; 6], 1));
    let verdict = |count: u16| {
        let votes: Vec<(u16, &[PayloadId])> = (0..count).map(|by| (by, &[][..])).collect();
        at_height_two(&chain).received_proposal(&certifying(&chain, &votes).into())
    };
    assert_eq!(
        [3, 4, 5].map(verdict),
        [Err(Refusal::ShortQuorum), Err(Refusal::ShortQuorum), Ok(())]
    );
    assert!(ValidatorSet::check_powers(&[1; 6], 2).is_err());
    assert!(ValidatorSet::check_powers(&[1; 7], 2).is_ok());
}

#[test]
fn a_proposal_must_certify_the_last_decision_in_some_one_round() {
    let chain = Chain::new();
    let (value, quorum) = (first_value().id(), [0, 1, 2].map(|by| (by, &[][..])));
    let other = Value::from(certifying(&chain, &quorum)).id();
    let with_third = |third: Endorsement| {
        let mut certificate = certifying(&chain, &quorum);
        certificate.votes[2] = third;
        certificate
    };
    let third = certifying(&chain, &quorum).votes.remove(2);
    let later = chain.certificate((1, 5), value, &quorum);
    let borrowed = Endorsement { extension: later.votes[2].extension.clone(), ..third };
    let cases = [
        (certifying(&chain, &quorum), Ok(())),
        (later.clone(), Ok(())),
        (chain.certificate((2, 0), value, &quorum), Err(Refusal::WrongHeight)),
        (chain.certificate((1, 0), other, &quorum), Err(Refusal::WrongValue)),
        (certifying(&chain, &quorum[..2]), Err(Refusal::ShortQuorum)),
        (certifying(&chain, &[quorum[0], quorum[1], quorum[1]]), Err(Refusal::RepeatedSigner)),
        (certifying(&chain, &[quorum[0], quorum[1], (4, &[])]), Err(Refusal::UnknownSigner)),
        (with_third(later.votes[2].clone()), Err(Refusal::BadSignature)),
        (with_third(borrowed), Err(Refusal::InvalidExtension)),
    ];
    let algorithm = at_height_two(&chain);
    for (certificate, verdict) in cases {
        assert_eq!(algorithm.received_proposal(&certificate.into()), verdict);
    }
    assert_eq!(algorithm.received_proposal(&first_value()), Err(Refusal::WrongHeight));
}

#[test]
fn an_extension_leaves_out_what_the_value_orders_and_keeps_what_it_only_mentions() {
    let chain = Chain::new();
    let mut algorithm = at_height_two(&chain);
    assert!([3, 1, 2].into_iter().all(|it| algorithm.deliver(id(it), &Store::default())));
    let value = certifying(&chain, &[(0, &[id(1), id(2)]), (1, &[id(1)]), (2, &[])]).into();
    assert_eq!(algorithm.extend_vote(&value), [id(2), id(3)]);
}

#[test]
fn an_ordered_payload_is_never_pending_again() {
    let chain = Chain::new();
    let (mut algorithm, mut store) = (at_height_two(&chain), Store::default());
    assert!(algorithm.deliver(id(1), &store));
    let decision = chain.history(&[&[id(1)], &[]]).remove(1);
    store.decisions.push((decision.clone(), algorithm.decided(&decision)));
    assert!(!algorithm.deliver(id(1), &store));
    assert!(algorithm.pending().is_empty());
}
